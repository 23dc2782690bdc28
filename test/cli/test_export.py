import json
import shutil
import sys
from dataclasses import replace

import cv2
import numpy as np
import pycolmap
import pytest
import trimesh
from driving import CAMERA, WITH_SENSOR, film, scene
from evo.tools import file_interface
from saved_maps import VERSION_1, save_map

from simsync_ros.cli.main import main
from simsync_ros.geometry import Camera
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.parameters import override
from simsync_ros.sim.room import loop

POSES = loop(40, laps=0.3)
# The images have barrel distortion, and the tracker is told of none and of too long a lens.
LENS = np.array([-0.03, 0, 0, 0])
TOLD = replace(CAMERA, fx=1.015 * CAMERA.fx, fy=1.015 * CAMERA.fy)


def export(source, out):
    return main(["export", str(source), "--out", str(out)])


def through_the_lens(footage):
    pixels = np.dstack(np.meshgrid(np.arange(320.0), np.arange(240.0))).reshape(-1, 1, 2)
    lookup = cv2.undistortPoints(pixels, CAMERA.matrix, LENS, P=CAMERA.matrix)
    lookup = lookup.reshape(240, 320, 2).astype(np.float32)
    for frame in footage:
        image, depth = (
            cv2.remap(layer, lookup, None, how, borderMode=cv2.BORDER_REPLICATE)
            for layer, how in ((frame.image, cv2.INTER_CUBIC), (frame.depth, cv2.INTER_NEAREST))
        )
        yield replace(frame, image=image, depth=depth)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    mount = {"base_from_camera": json.dumps([*POSES[0].quaternion, *POSES[0].translation])}
    path = save_map(folder / "room.db", through_the_lens(film(POSES)), camera=TOLD, notes=mount)
    before = path.read_bytes()
    assert export(path, folder / "out") == 0
    assert path.read_bytes() == before
    return folder / "out"


def test_the_usual_results_are_written_and_verify(out):
    assert main(["verify", str(out)]) == 0
    assert {"report.html", "cloud.ply", "map.pgm", "map.yaml"} <= {f.name for f in out.iterdir()}


def test_evo_reads_the_same_poses_in_all_three_formats(out):
    tum = file_interface.read_tum_trajectory_file(out / "trajectory.txt")
    kitti = file_interface.read_kitti_poses_file(out / "trajectory_kitti.txt")
    euroc = file_interface.read_euroc_csv_trajectory(out / "trajectory_euroc.csv")
    assert tum.num_poses == len(POSES)
    assert np.allclose(euroc.timestamps, tum.timestamps, rtol=0, atol=1e-6)
    for other in (kitti, euroc):
        assert other.check()[0]
        assert np.allclose(other.poses_se3, tum.poses_se3, atol=1e-7)


def test_pycolmap_reads_a_model_that_reprojects_with_the_refined_focal_length(out):
    model = pycolmap.Reconstruction(out / "colmap/sparse/0")
    stated = model.compute_mean_reprojection_error()
    model.update_point_3d_errors()
    assert model.compute_mean_reprojection_error() == pytest.approx(stated, abs=1e-6)
    assert stated < 0.15
    assert model.compute_mean_track_length() > 3
    keyframes = file_interface.read_tum_trajectory_file(out / "keyframes.txt")
    centres = [model.images[k + 1].projection_center() for k in range(keyframes.num_poses)]
    assert np.allclose(centres, keyframes.positions_xyz, atol=1e-6)
    assert model.num_points3D() > 100 * len(centres)
    for number, point in model.points3D.items():
        for seen in point.track.elements:
            assert model.images[seen.image_id].points2D[seen.point2D_idx].point3D_id == number
    (camera,) = model.cameras.values()
    assert camera.model.name == "PINHOLE"
    assert abs(camera.focal_length_x - CAMERA.fx) < 0.6 * (TOLD.fx - CAMERA.fx)


def test_an_exported_image_is_what_its_pinhole_would_see(out):
    model = pycolmap.Reconstruction(out / "colmap/sparse/0")
    fx, fy, cx, cy = model.cameras[1].params
    ideal = scene().render(Camera(320, 240, fx, fy, cx - 0.5, cy - 0.5), POSES[0])[0]
    exported = cv2.imread(str(out / "colmap/images" / model.images[1].name))[..., ::-1]
    recorded = next(through_the_lens(film(POSES))).image

    def shift_px(image):
        first, second = (cv2.cvtColor(x, cv2.COLOR_RGB2GRAY) for x in (ideal, image))
        corners = cv2.goodFeaturesToTrack(first, 200, 0.01, 8)
        found = cv2.calcOpticalFlowPyrLK(first, second, corners, None)[0]
        return np.quantile(np.linalg.norm(found - corners, axis=2), 0.9)

    assert shift_px(exported) < 0.6 * shift_px(recorded)
    point = next(p for p in model.images[1].points2D if p.has_point3D())
    x, y = point.xy.astype(int)
    assert np.abs(model.points3D[point.point3D_id].color - ideal[y, x].astype(int)).max() < 50


def test_trimesh_reads_a_mesh_that_lies_on_the_room_in_its_colours(out):
    mesh = trimesh.load(out / "mesh.ply", process=False)
    assert mesh.is_winding_consistent
    assert max(map(len, trimesh.graph.connected_components(mesh.edges))) > 0.3 * len(mesh.vertices)
    image, depth = scene().render(CAMERA, POSES[0])
    ahead = np.flatnonzero(mesh.vertices[:, 2] > 0.1)
    x, y = CAMERA.project(mesh.vertices[ahead]).round().astype(int).T
    inside = (x >= 0) & (x < 320) & (y >= 0) & (y < 240)
    rows, x, y = ahead[inside], x[inside], y[inside]
    assert len(rows) > 2000
    assert np.median(np.abs(mesh.vertices[rows, 2] - depth[y, x])) < 0.03
    colors = mesh.visual.vertex_colors[rows, :3].astype(int)
    assert np.median(np.abs(colors - image[y, x])) < 10
    assert ((mesh.vertex_normals[rows] * mesh.vertices[rows]).sum(axis=1) < 0).mean() > 0.8


def test_a_format_1_map_replaces_an_export_and_says_what_a_mesh_needs(
    out, tmp_path, monkeypatch, capsys
):
    again = shutil.copytree(out, tmp_path / "again")
    (again / "colmap/images/mine.jpg").write_bytes(b"mine")
    monkeypatch.setitem(sys.modules, "skimage", None)
    assert export(VERSION_1, again) == 0
    assert "pip install scikit-image" in capsys.readouterr().out
    assert not (again / "mesh.ply").exists()
    assert len(np.loadtxt(again / "trajectory_kitti.txt")) == 16
    names = {
        image.name for image in pycolmap.Reconstruction(again / "colmap/sparse/0").images.values()
    }
    assert {file.name for file in (again / "colmap/images").iterdir()} == names | {"mine.jpg"}


def test_a_lens_that_was_estimated_is_not_judged_as_a_wrong_calibration(tmp_path):
    guess = replace(CAMERA, fx=1.08 * CAMERA.fx, fy=1.08 * CAMERA.fy)
    for lens_error, trusted in ((0.3, True), (0.01, False)):
        config = override(WITH_SENSOR, {"mapping.lens_error": lens_error})
        path = save_map(tmp_path / f"{lens_error}.db", film(POSES[:16]), config, guess)
        assert export(path, tmp_path) == 0
        assert json.loads((tmp_path / "quality.json").read_text())["trusted"] is trusted


def test_what_is_no_map_is_refused_before_anything_is_written(tmp_path, capsys):
    MapStore(tmp_path / "empty.db").close()
    (tmp_path / "text.db").write_text("hello")
    (tmp_path / "cut.db").write_bytes(VERSION_1.read_bytes()[:50_000])
    causes = {"empty": "is empty", "text": "not a simsync map", "cut": "damaged", "no": "No such"}
    for name, cause in causes.items():
        assert export(tmp_path / f"{name}.db", tmp_path / "out") == 2
        assert cause in capsys.readouterr().err
    assert len(list(tmp_path.iterdir())) == 3
