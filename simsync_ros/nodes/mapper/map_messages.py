"""A solved map as ROS messages. `upright` takes the solver's frame to ROS's."""

import array
import math
from collections.abc import Sequence

import numpy as np
from geometry_msgs.msg import Point, PoseStamped
from nav_msgs.msg import MapMetaData, OccupancyGrid, Path
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from simsync_ros import msg
from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL
from simsync_ros.io.formats.occupancy import Grid
from simsync_ros.mapping.result import Cloud, MapResult
from simsync_ros.nodes.common.conversions import header, pose_message, vector_message
from simsync_ros.report.palette import robot_color
from simsync_ros.report.robots import robot_label
from simsync_ros.results.robots import Share

# Each point of a marker is a Python object, so a large map is drawn thinned.
_MOST_FRUSTA, _MOST_EDGES = 300, 3000
# In median depths, since a monocular map has no other measure.
_FRUSTUM_DEPTH, _LINE_WIDTH, _TEXT_HEIGHT = 0.08, 0.004, 0.11
_WIDEST_MAP = 3  # beyond that, lines and text grow with the map, to be seen with all of it
_FRUSTUM_LINES = [0, 1, 0, 2, 0, 3, 0, 4, 1, 2, 2, 3, 3, 4, 4, 1]
_BLUE, _GREY, _ORANGE = (0.3, 0.6, 1.0), (0.6, 0.6, 0.6), (1.0, 0.6, 0.1)
_GREEN, _RED = (0.2, 0.9, 0.3), (1.0, 0.25, 0.25)


def path_message(result: MapResult, upright: Sim3, of: Header, rows: Array) -> Path:
    """Some of the certified keyframe poses: the camera's, with x forward and z up."""
    solution = result.solution
    positions = upright.apply(solution.translations[rows])
    rotations = upright.rotation @ solution.rotations[rows] @ BODY_FROM_OPTICAL.rotation.T
    quaternions = Rotation.from_matrix(rotations).as_quat()
    poses = [
        PoseStamped(header=header(stamp_ns, of.frame_id), pose=pose_message(*pose))
        for stamp_ns, *pose in zip(
            result.keyframe_stamps_ns[rows], positions, quaternions, strict=True
        )
    ]
    return Path(header=of, poses=poses)


def cloud_message(cloud: Cloud, upright: Sim3, of: Header) -> PointCloud2:
    """Points with PCL's colour: a float's four bytes hold blue, green, red and alpha."""
    rows = np.empty(len(cloud.points), [("xyz", "<f4", 3), ("bgr", "u1", 3), ("alpha", "u1")])
    rows["xyz"], rows["bgr"], rows["alpha"] = (
        upright.apply(cloud.points),
        cloud.colors[:, ::-1],
        255,
    )
    return PointCloud2(
        header=of,
        height=1,
        width=len(rows),
        fields=[
            PointField(name=name, offset=4 * place, datatype=PointField.FLOAT32, count=1)
            for place, name in enumerate(("x", "y", "z", "rgb"))
        ],
        point_step=rows.itemsize,
        row_step=rows.nbytes,
        data=array.array("B", rows.tobytes()),
        is_dense=True,
    )


def quality_message(result: MapResult, of: Header) -> msg.Quality:
    """The second verdict, under the header of the path that it speaks of."""
    return msg.Quality(
        header=of,
        trusted=bool(result.quality.trusted),
        reasons=result.quality.reasons,
        metric=bool(result.metric),
        scale_deviation=float(result.scale_deviation),
    )


def grid_message(grid: Grid, of: Header) -> OccupancyGrid:
    """A grid that is in the map's frame already."""
    height, width = grid.cells.shape
    origin = pose_message(np.array([*grid.origin, 0]), Sim3().quaternion)
    info = MapMetaData(
        map_load_time=of.stamp,
        resolution=float(grid.resolution),
        width=width,
        height=height,
        origin=origin,
    )
    return OccupancyGrid(header=of, info=info, data=array.array("b", grid.cells.tobytes()))


def graph_message(
    result: MapResult, upright: Sim3, of: Header, robots: Sequence[Share] = ()
) -> MarkerArray:
    """Frusta, plain, loop and doubtful edges and the verdicts, each in its own namespace.

    Named robots each have a namespace and a colour for their frusta, path and name.
    """
    positions = upright.apply(result.solution.translations)
    edges, loops = result.problem.edges, result.loop_edges
    unit = float(max(result.median_depth, np.ptp(positions, axis=0).max() / _WIDEST_MAP))
    width, height = _LINE_WIDTH * unit, _TEXT_HEIGHT * unit
    doubtful, trusted = result.quality.doubtful_edges, result.quality.trusted
    # Behind and below the cameras, where our view in RViz has no cloud in front or at the back.
    low, high = positions.min(axis=0), positions.max(axis=0)
    place = [low[0] - 7 * height, (low[1] + high[1]) / 2, min(low[2] - 4 * height, 0)]
    light = _GREEN if result.certificate.certified and trusted else _RED
    verdict = _text(of, "certificate", light, height, np.array(place))
    # RViz draws a space in a marker very wide.
    verdict.text = "\n".join(
        [
            "certified" if result.certificate.certified else "NOT_CERTIFIED",
            f"gap={result.certificate.suboptimality:.1e}",
            "scale=metric" if result.metric else "scale=arbitrary",
            "trusted" if trusted else "NOT_TRUSTED",
        ]
    )

    def links(name: str, color: tuple[float, ...], thickness: float, chosen: Array) -> Marker:
        ends = positions[_thinned(edges[chosen], _MOST_EDGES)]
        return _lines(of, name, color, thickness * width, ends)

    def cameras(name: str, color: tuple[float, ...], rows: Array) -> Marker:
        shown = rows[:: math.ceil(len(positions) / _MOST_FRUSTA)]
        return _lines(of, name, color, width, upright.apply(_frusta(result, shown)))

    def robot_markers(robot: Share) -> list[Marker]:
        label, rows = robot_label(robot.name), robot.keyframes
        space = f"robots/{label}"
        color = tuple(value / 255 for value in bytes.fromhex(robot_color(robot.number)[1:]))
        corners = positions[[*rows[:: math.ceil(len(positions) / _MOST_EDGES)], rows[-1]]]
        path = _lines(of, space, color, 3 * width, corners)
        path.id, path.type = 1, Marker.LINE_STRIP
        name = _text(of, space, color, height, corners[-1] + (0, 0, 2 * height))
        name.id, name.text = 2, label
        return [cameras(space, color, rows), path, name]

    # A robot that has left the main segment must not stay on show.
    owned = [*no_graph_message(of).markers, *(m for robot in robots for m in robot_markers(robot))]
    return MarkerArray(
        markers=[
            *(owned if robots else [cameras("frusta", _BLUE, np.arange(len(positions)))]),
            links("edges", _GREY, 0.5, ~loops & ~doubtful),
            links("loops", _ORANGE, 1, loops & ~doubtful),
            links("doubtful", _RED, 2, doubtful),
            verdict,
        ]
    )


def no_graph_message(of: Header) -> MarkerArray:
    """Wipes the markers of an earlier map."""
    return MarkerArray(markers=[Marker(header=of, action=Marker.DELETEALL)])


def _frusta(result: MapResult, shown: Array) -> Array:
    camera, solution = result.camera, result.solution
    pixels = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * (camera.width, camera.height)
    corners = np.r_[np.zeros((1, 3)), camera.rays(pixels) * _FRUSTUM_DEPTH * result.median_depth]
    turned = corners[_FRUSTUM_LINES] @ solution.rotations[shown].transpose(0, 2, 1)
    return turned + solution.translations[shown, None]


def _thinned(rows: Array, most: int) -> Array:
    return rows[:: max(math.ceil(len(rows) / most), 1)]


def _lines(of: Header, name: str, color: tuple[float, ...], width: float, ends: Array) -> Marker:
    marker = _marker(of, name, color)
    marker.type, marker.scale.x = Marker.LINE_LIST, width
    marker.points = [Point(x=x, y=y, z=z) for x, y, z in ends.reshape(-1, 3).tolist()]
    if not marker.points:
        marker.action = Marker.DELETE  # RViz takes an empty list for an error
    return marker


def _text(of: Header, name: str, color: tuple[float, ...], height: float, place: Array) -> Marker:
    marker = _marker(of, name, color)
    marker.type, marker.scale.z = Marker.TEXT_VIEW_FACING, height
    marker.pose.position = vector_message(place, Point)
    return marker


def _marker(of: Header, name: str, color: tuple[float, ...]) -> Marker:
    red, green, blue = color
    return Marker(header=of, ns=name, color=ColorRGBA(r=red, g=green, b=blue, a=1.0))
