"""A COLMAP model in its binary format, with undistorted keyframe images.

Splatting and NeRF tools take only pinholes. So the lens error and the rolling shutter that the map
has measured are taken out of the images, and the refined focal length goes into the cameras.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera
from simsync_ros.io.formats.calibration.colmap import PIXEL_CENTRE
from simsync_ros.mapping.linking.edges import decode_image
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.depth.depth_maps import cell_rays

_PINHOLE = 1  # COLMAP's number for the model
_LARGEST_ERROR_PX = 2.0
_FARTHEST = 30.0  # median depths
_WARP_CELL_PX = 4
_WARP_ITERATIONS = 4
_JPEG_QUALITY = 95
_IMAGE_NAME = "keyframe_{:06d}.jpg"
_MODEL_FILES = "cameras.bin", "images.bin", "points3D.bin"
_OBSERVATION = np.dtype([("pixel", "<f8", 2), ("point", "<i8")])


@dataclass(frozen=True, eq=False)
class _View:
    """A keyframe as the exported pinhole sees it."""

    id: int  # from 1
    vertex: Vertex
    camera: Camera
    observations: list[tuple[Array, int]]  # pixel and point id

    def pixels(self, straight: Array) -> Array:
        """Where pixels (n, 2) of the keyframe's ideal camera lie in the exported image."""
        return self.camera.project(self.vertex.camera.rays(straight))

    def errors(self, points: Array, pixels: Array) -> Array:
        """Reprojection errors (n,) of points of the map; infinite where they are out of view."""
        camera, local = self.camera, self.vertex.map_from_camera.inverse().apply(points)
        inside = (pixels >= 0) & (pixels <= (camera.width - 1, camera.height - 1))
        seen = inside.all(axis=1) & (local[:, 2] > 0)
        errors = np.full(len(points), np.inf)
        errors[seen] = np.linalg.norm(camera.project(local[seen]) - pixels[seen], axis=1)
        return errors


def write_colmap(folder: Path, graph: Graph, vertices: Sequence[Vertex]) -> int:
    """Write `images/` and `sparse/0/` for a segment, and return the number of points."""
    views = {v.id: _View(k + 1, v, _pinhole(v), []) for k, v in enumerate(vertices)}
    cameras = {c: k + 1 for k, c in enumerate(dict.fromkeys(v.camera for v in views.values()))}
    images, model = folder / "images", folder / "sparse" / "0"
    for part in (images, model):
        part.mkdir(parents=True, exist_ok=True)
    points: list[bytes] = []
    for view in views.values():
        image = decode_image(view.vertex.keyframe, cv2.IMREAD_COLOR)
        (images / _IMAGE_NAME.format(view.id)).write_bytes(_undistorted(view, image))
        points += _hosted_points(graph, views, view, image, len(points) + 1)
    tables = (
        [_camera_record(number, camera) for camera, number in cameras.items()],
        [_image_record(view, cameras[view.camera]) for view in views.values()],
        points,
    )
    for name, records in zip(_MODEL_FILES, tables, strict=True):
        (model / name).write_bytes(struct.pack("<Q", len(records)) + b"".join(records))
    return len(points)


def _pinhole(vertex: Vertex) -> Camera:
    """The widest pinhole that the lens fills."""
    camera = vertex.camera
    right, bottom, centre = camera.width - 1, camera.height - 1, (camera.cx, camera.cy)
    border = np.array([(x, y) for x in (0, camera.cx, right) for y in (0, camera.cy, bottom)])
    border = border[(border != centre).any(axis=1)]
    straight = replace(vertex, velocity=np.zeros(6)).straight(border, np.zeros(len(border)))
    stretch = float((np.hypot(*(straight - centre).T) / np.hypot(*(border - centre).T)).min())
    return replace(camera, fx=camera.fx / stretch, fy=camera.fy / stretch)


def _undistorted(view: _View, image: Array) -> bytes:
    vertex, camera = view.vertex, view.camera
    if not vertex.calibration.any():
        return vertex.keyframe.jpeg
    shape = camera.height // _WARP_CELL_PX, camera.width // _WARP_CELL_PX
    rays = cell_rays(camera, shape)
    cells, wanted = camera.project(rays), vertex.camera.project(rays)
    # The shear depends little on depth, and a depth map's jumps would tear the image.
    inverse_depths, sources = np.full(len(cells), 1 / vertex.median_depth), cells
    for _ in range(_WARP_ITERATIONS):
        sources = sources - view.pixels(vertex.straight(sources, inverse_depths))
        sources += view.pixels(wanted)
    size = camera.width, camera.height
    shifts = cv2.resize((sources - cells).reshape(*shape, 2), size)
    lookup = (np.dstack(np.meshgrid(*map(np.arange, size))) + shifts).astype(np.float32)
    image = cv2.remap(image, lookup, np.empty(0), cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
    return cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1].tobytes()


def _hosted_points(
    graph: Graph, views: dict[int, _View], host: _View, image: Array, first_id: int
) -> list[bytes]:
    """Records of the host's points that two views agree on. The views learn of each one."""
    vertex = host.vertex
    own = vertex.straight_points()
    points = vertex.map_from_camera.apply(vertex.camera.rays(own) / vertex.inverse_depths[:, None])
    sightings = [(host, np.arange(len(own)), own)]
    for other, edge in graph.adjacent[vertex.id].items():
        matches = edge.hosted_by(vertex.id)
        straight = matches.straight_pixels(vertex, graph.vertices[other])
        sightings.append((views[other], matches.sightings.indices, straight))
    tracks: list[list[tuple[_View, Array, float]]] = [[] for _ in points]
    for view, rows, straight in sightings:
        pixels = view.pixels(straight)
        errors = view.errors(points[rows], pixels)
        for k in np.flatnonzero(errors <= _LARGEST_ERROR_PX):
            tracks[rows[k]].append((view, pixels[k], errors[k]))

    x, y = np.minimum(vertex.keyframe.points.round(), np.array(image.shape[1::-1]) - 1).T
    colors = image[y.astype(int), x.astype(int), ::-1].tolist()
    near = vertex.inverse_depths * vertex.median_depth > 1 / _FARTHEST
    records = list[bytes]()
    for row in np.flatnonzero(near & [len(track) > 1 for track in tracks]):
        track, number = tracks[row], first_id + len(records)
        error = sum(error for _, _, error in track) / len(track)
        record = struct.pack("<Q3d3BdQ", number, *points[row], *colors[row], error, len(track))
        for view, pixel, _ in track:
            record += struct.pack("<II", view.id, len(view.observations))
            view.observations.append((pixel + PIXEL_CENTRE, number))
        records.append(record)
    return records


def _camera_record(number: int, camera: Camera) -> bytes:
    intrinsics = camera.fx, camera.fy, camera.cx + PIXEL_CENTRE, camera.cy + PIXEL_CENTRE
    return struct.pack("<IiQQ4d", number, _PINHOLE, camera.width, camera.height, *intrinsics)


def _image_record(view: _View, camera: int) -> bytes:
    camera_from_map = view.vertex.map_from_camera.inverse()
    pose = *np.roll(camera_from_map.quaternion, 1), *camera_from_map.translation
    return (
        struct.pack("<I7dI", view.id, *pose, camera)
        + _IMAGE_NAME.format(view.id).encode()
        + struct.pack("<xQ", len(view.observations))
        + np.array(view.observations, _OBSERVATION).tobytes()
    )
