"""A rendered robot that knows the nodes only by their topics maps a floor and drives on it."""

import time

import numpy as np
import pytest
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from simsync_ros import srv
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.occupancy import read_grid
from simsync_ros.sim.room import look, pinhole
from simsync_ros.sim.room.floors import Floor, drive, on_floor

FLOOR = Floor([(-0.8, -0.8), (3.6, -0.8), (3.6, 3.0), (2.0, 3.0), (2.0, 0.8), (-0.8, 0.8)])
CAMERA, MOUNT = pinhole(320, 240, 80), look((0.1, 0, 0.5), 0, -8)
GOAL = np.array([2.7, 1.9])  # round the corner, with a wall on the straight line to it
RADIUS, STEP, TURN = 0.2, 0.12, np.radians(8)


class Robot:
    """`truth` is the simulator's. It starts at the world's origin, so the map's frame is that."""

    def __init__(self, ros, rig):
        from nav_msgs.msg import OccupancyGrid

        self.ros, self.rig, self.scene, self.truth = ros, rig, FLOOR.scene(), Sim3()
        self.grids = rig.record("/map", OccupancyGrid, ros.LATCHED)
        static = rig.publisher("/tf_static", ros.TFMessage, ros.LATCHED, heard=False)
        static.publish(ros.transform("base_link", "camera_optical", MOUNT))

    def move_to(self, truth):
        assert FLOOR.clearance(truth.translation[None, :2]) > RADIUS, "the robot touched a wall"
        self.truth, self.rig.stamp_ns = truth, time.time_ns()
        image, depth = self.scene.render(CAMERA, truth @ MOUNT)
        self.rig.show(image, depth, stamp_ns=self.rig.stamp_ns, settle=True)

    def believed(self):
        """`map_from_base` by TF."""
        rig = self.rig
        odom_from_base = rig.until(lambda: rig.edges("odom", "base_link").get(rig.stamp_ns))
        stamp_ns, map_from_odom = rig.next_edge("map", "odom")
        assert stamp_ns > rig.stamp_ns
        return map_from_odom @ odom_from_base


def cells_of(message):
    return np.array(message.data, np.int8).reshape(message.info.height, message.info.width)


def plan(message, start, goal):
    """The cheapest way over free cells, which keeps clear of obstacles and of the unknown."""
    info = message.info
    room = ndimage.distance_transform_edt(cells_of(message) == 0) * info.resolution
    cells = np.argwhere(room > RADIUS)
    origin = info.origin.position.x, info.origin.position.y
    places = (cells[:, ::-1] + 0.5) * info.resolution + origin
    first, second = KDTree(cells).query_pairs(1.5, output_type="ndarray").T
    lengths = np.linalg.norm(cells[first] - cells[second], axis=1)
    costs = lengths * (1 + 0.2 / room[tuple(cells[first].T)] ** 2)
    graph = coo_array((costs, (first, second)), shape=(len(cells),) * 2).tocsr()
    gaps, (here, there) = KDTree(places).query([start, goal])
    assert gaps.max() < info.resolution, "the start or the goal is not free"
    onward = dijkstra(graph, directed=False, indices=there, return_predecessors=True)[1]
    way = [here]
    while way[-1] != there:
        way.append(onward[way[-1]])
        assert way[-1] >= 0, "the grid has no way to the goal"
    return np.vstack([places[way], goal])


def steer(believed, way):
    """One step of pure pursuit, as motion in the base's frame."""
    nearest = np.linalg.norm(way - believed.translation[:2], axis=1).argmin()
    x, y, _ = believed.inverse().apply(np.r_[way[min(nearest + 7, len(way) - 1)], 0])
    bearing = np.arctan2(y, x)
    turn = np.clip(bearing, -TURN, TURN)
    ahead = min(STEP, np.hypot(x, y)) * (abs(bearing) < 3 * TURN)
    return on_floor(ahead * np.cos(turn), ahead * np.sin(turn), turn)


@pytest.fixture(scope="module")
def robot(make_rig, ros):
    with make_rig() as rig:
        robot = Robot(ros, rig)
        rig.start_both(CAMERA)
        rig.until(lambda: rig.publisher("/tf_static", ros.TFMessage).get_subscription_count())
        for base in drive([(0, 0), (2.8, 0), (2.8, 2.0)], STEP, np.degrees(TURN)):
            robot.move_to(base)
        rig.settle()
        assert rig.call("export", srv.ExportMap, name="floor").success
        yield robot


def test_the_export_holds_the_published_grid(robot):
    saved = read_grid(robot.rig.folder / "maps" / "floor")
    robot.rig.until(lambda: robot.grids and np.array_equal(cells_of(robot.grids[-1]), saved.cells))
    message = robot.grids[-1]
    origin = message.info.origin.position
    assert message.header.frame_id == "map" and (origin.x, origin.y) == pytest.approx(saved.origin)


def test_it_restarts_in_its_map_plans_on_the_grid_and_reaches_a_goal_by_tf(ros, robot):
    rig = robot.rig
    assert (rig.tracker.end(), rig.mapper.end()) == (0, 0)
    robot.grids.clear()
    rig.start_both(CAMERA, {"map.localize_only": True})
    rig.until(lambda: rig.status().images == 0)
    rig.until(lambda: rig.publisher("/tf_static", ros.TFMessage).get_subscription_count())
    for _ in range(2):  # the first keyframe finds the place, and the next frame is placed by it
        robot.move_to(on_floor(0.9, -0.15, 0.15))

    way = plan(rig.until(lambda: robot.grids)[-1], robot.believed().translation[:2], GOAL)
    for _ in range(120):
        believed = robot.believed()
        if np.linalg.norm(believed.translation[:2] - GOAL) < 0.02:
            break
        wheels = steer(believed, way)
        slip = on_floor(-0.1 * wheels.translation[0], 0, 0.01)  # so that only feedback gets there
        robot.move_to(robot.truth @ wheels @ slip)
    print(f"ended {np.linalg.norm(robot.truth.translation[:2] - GOAL):.3f} m from the goal")
    assert np.linalg.norm(robot.truth.translation[:2] - GOAL) < 0.1


def test_someone_who_steps_in_front_is_an_obstacle_and_the_floor_is_none(ros, robot):
    from sensor_msgs.msg import PointCloud2

    rig, (image, depth) = robot.rig, robot.scene.render(CAMERA, robot.truth @ MOUNT)
    clouds = [rig.record(f"/simsync/obstacles{end}", PointCloud2) for end in ("", "_above_floor")]
    depth[:, 140:180] = 0.4
    rig.until(lambda: rig.show(image, depth, stamp_ns=time.time_ns()) and all(clouds))
    assert {heard[0].header.frame_id for heard in clouds} == {"camera_optical"}
    seen, raised = (MOUNT.apply(np.frombuffer(c[0].data, "<f4").reshape(-1, 3)) for c in clouds)
    assert seen[:, 2].min() == pytest.approx(0, abs=0.02) and raised[:, 2].min() > 0.1
    is_person = np.linalg.norm(raised[:, :2] - (0.5, 0), axis=1) < 0.1
    assert is_person.sum() >= 6  # as many as Nav2's collision monitor asks for
    walls = robot.truth.apply(raised[~is_person])[:, :2]
    assert np.abs(FLOOR.clearance(walls)).max() < 0.05


def test_the_gate_stops_it_while_the_camera_is_covered(ros, robot):
    from geometry_msgs.msg import Twist, Vector3

    rig, (image, depth) = robot.rig, robot.scene.render(CAMERA, robot.truth @ MOUNT)
    gate, heard = rig.start("gate"), rig.record("/cmd_vel", Twist)
    commands = rig.publisher("/cmd_vel_ungated", Twist)

    def speed_with(light):
        rig.show(light * image, light * depth, stamp_ns=time.time_ns())
        commands.publish(Twist(linear=Vector3(x=0.5)))
        return heard[-1].linear.x if heard else None

    rig.until(lambda: speed_with(1) == 0.5)
    rig.until(lambda: speed_with(0) == 0 and "tracking is lost" in gate.log)
    rig.until(lambda: speed_with(1) == 0.5)


def test_a_reset_takes_back_the_grid_the_verdict_and_the_correction(robot):
    rig = robot.rig
    assert rig.call("reset").success
    rig.until(lambda: cells_of(robot.grids[-1]).tolist() == [[-1]])
    rig.until(lambda: rig.last("/simsync/quality").reasons == ["there is no map yet"])
    assert not rig.last("/simsync/quality").trusted
    rig.values("tracker", lambda values: values["correction_age_seconds"] == "inf")
