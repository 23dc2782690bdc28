import cv2
import numpy as np
import pytest
from recordings import solved_room
from scipy.spatial.transform import Rotation

from simsync_ros.geometry import Sim3
from simsync_ros.report.picture import draw_picture
from simsync_ros.report.saved_run import read_run
from simsync_ros.report.scene import build_scene
from simsync_ros.results.folder import write_results

ASKEW = Sim3(1.0, Rotation.from_rotvec([1.0, -0.5, 2.0]).as_matrix(), np.array([900.0, 0, -40]))


@pytest.mark.parametrize("map_from_room", [Sim3(), ASKEW])
def test_the_floor_is_level_and_below_in_any_map_frame(tmp_path, map_from_room):
    write_results(tmp_path, *solved_room(map_from_room=map_from_room))
    scene = build_scene(read_run(tmp_path), 10_000)
    floor = scene.points[scene.colors[:, 0] == 255, 2]
    assert len(scene.points) == 10_000
    assert np.ptp(floor) < 0.01
    assert floor.max() < scene.tracks[0].path[:, 2].min() - 0.2


def test_the_picture_looks_through_the_ceiling_at_the_floor_and_the_path(tmp_path):
    *run, truth = solved_room()
    write_results(tmp_path, *run, name=r"$\broken{ math$")
    draw_picture(read_run(tmp_path, truth), tmp_path / "map.png", (640, 400))
    rgb = cv2.imread(str(tmp_path / "map.png"))[..., ::-1].astype(int)

    def where(color):
        return np.argwhere(np.abs(rgb[:360] - color).max(axis=2) < 40)

    floor, walls, ceiling = (where(color) for color in 255 * np.eye(3))
    assert rgb.shape == (400, 640, 3)
    assert len(floor) > 15_000 > 5 * len(ceiling)
    assert floor[:, 0].mean() > walls[:, 0].mean()
    assert len(where((255, 178, 36))) > 200

    draw_picture(read_run(tmp_path), tmp_path / "map.png", (640, 400), view_deg=(0, -60))
    rgb = cv2.imread(str(tmp_path / "map.png"))[..., ::-1].astype(int)
    assert len(where((0, 0, 255))) > 5 * len(where((255, 0, 0)))
