import shutil
import struct

import cv2
import numpy as np
import pytest
from recordings import (
    CAMERA,
    PERIOD_NS,
    START_NS,
    TABLE_SAVED_AS,
    image,
    index_of,
    read_calibration,
    write_tum_folder,
)

from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.datasets.tum import tum_camera
from simsync_ros.io.formats.calibration import write_calibration

EXPECTED = [(START_NS + k * PERIOD_NS, k, None if k % 3 else k + 1) for k in range(6)]
INDEX_SAVED_AS = TABLE_SAVED_AS | {
    "backslashes": lambda text: text.replace("/", "\\").encode(),
    "header": lambda text: ("timestamp filename\n" + text).encode(),
    "reversed": lambda text: "\n".join(text.splitlines()[::-1]).encode(),
    "another-machine": lambda text: text.replace(" ", " C:/My Data/").replace("/", "\\").encode(),
}


@pytest.fixture
def folder(tmp_path):
    return write_tum_folder(tmp_path / "my walk")


def digest(sequence):
    return [(f.stamp_ns, index_of(f), None if f.depth is None else f.depth[0, 0]) for f in sequence]


@pytest.mark.parametrize("form", INDEX_SAVED_AS)
def test_index_files_read_alike_however_saved(folder, form):
    for index in (folder / "rgb.txt", folder / "depth.txt"):
        index.write_bytes(INDEX_SAVED_AS[form](index.read_text()))
    assert digest(open_sequence(folder, with_depth=True)) == EXPECTED


def test_frames_are_rgb_and_carry_depth_only_on_request(folder):
    sequence = open_sequence(folder, max_frames=4)
    assert (len(sequence), sequence.camera, sequence.name) == (4, CAMERA, "my walk")
    assert [frame.depth for frame in sequence] == [None] * 4
    np.testing.assert_array_equal(list(sequence)[3].image, image(3))
    assert digest(open_sequence(folder, with_depth=True, depth_scale=1000))[0][2] == 5


def test_options_come_before_the_folders_file_and_that_before_its_name(folder, tmp_path, caplog):
    folder = folder.rename(tmp_path / "rgbd_dataset_freiburg2_desk")
    assert open_sequence(folder).camera == CAMERA
    assert open_sequence(folder, intrinsics=(70, 71, 30, 20)).camera.fy == 71
    write_calibration(tmp_path / "other.yaml", CAMERA.resized(128, 96))
    assert open_sequence(folder, calibration=tmp_path / "other.yaml").camera == CAMERA
    assert "scaled the calibration from 128x96" in caplog.text
    (folder / "camera.yaml").unlink()
    assert open_sequence(folder).camera.fx == pytest.approx(52.09, abs=0.01)


@pytest.mark.parametrize(
    ("remove", "options", "cause"),
    [
        ("camera.yaml", {}, "no calibration.*--calibration"),
        ("depth.txt", {"with_depth": True}, "no depth.txt"),
        ("rgb/1305031102.340304.png", {}, r"340304.png' is listed in the index"),
        (None, {"max_frames": 0}, "--max-frames must be positive"),
        (None, {"depth_scale": float("nan")}, "--depth-scale must be positive"),
        (None, {"intrinsics": (0.8, 1.0, 0.5, 0.5)}, "in pixels"),
        (None, {"intrinsics": (50, 50, 32, 24), "calibration": "a.yaml"}, "not both"),
        (
            None,
            {"intrinsics": (4.2, 4.2, 32, 24)},
            "focal length of 4.2 is impossible.*millimetres",
        ),
        (None, {"with_stereo": True}, "no second camera"),
        (None, {"with_imu": True}, "no IMU"),
        (None, {"odometry": "/odom"}, "is not a file, and .* has no topics"),
        (None, {"image_topic": "/image"}, "not a bag"),
    ],
)
def test_what_is_wrong_is_said_on_opening(folder, remove, options, cause):
    if remove:
        (folder / remove).unlink()
    with pytest.raises(InputError, match=cause):
        open_sequence(folder, **options)


@pytest.mark.parametrize(
    ("file", "text", "cause"),
    [
        ("rgb.txt", "# nothing\n", "lists no images"),
        ("rgb.txt", "1,5 rgb/a.png\n", "line 1: '1,5' has a comma"),
        ("rgb.txt", "rgb/a.png\n", "line 1: expected `timestamp filename`"),
        ("depth.txt", "5 depth/1305031102.180304.png\n", "within 20 ms"),
        ("depth/1305031102.180304.png", "text", r"180304\.png: .*damaged"),
        ("rgb/1305031102.175304.png", "text", r"175304\.png: .*damaged"),
        ("groundtruth.txt", "1 2 3\n", r"groundtruth\.txt, line 1"),
    ],
)
def test_a_bad_file_is_named_on_opening(folder, file, text, cause):
    (folder / file).write_text(text)
    with pytest.raises(InputError, match=cause):
        open_sequence(folder, with_depth=True)


def test_damage_further_on_costs_only_those_frames(folder, caplog):
    images, depths = (sorted((folder / kind).iterdir()) for kind in ("rgb", "depth"))
    images[1].write_bytes(b"")
    depths[1].write_bytes(b"")
    cv2.imwrite(str(images[4]), image(4)[:20])
    index = (folder / "rgb.txt").read_text()
    (folder / "rgb.txt").write_text(index + index.splitlines()[-1])
    found = digest(open_sequence(folder, with_depth=True))
    assert [entry[1:] for entry in found] == [(0, 1), (2, None), (3, None), (5, None)]
    for cause in (images[1].name, depths[1].name, "it is 64x20", "stamp is not later"):
        assert cause in caplog.text


def test_a_wrong_depth_unit_draws_a_warning(folder, caplog):
    open_sequence(folder, with_depth=True, depth_scale=0.001)
    assert "check --depth-scale" in caplog.text


def test_images_named_by_time_need_no_index(folder):
    (folder / "rgb.txt").unlink()
    assert digest(open_sequence(folder, with_depth=True, depth_scale=5000)) == EXPECTED
    with pytest.raises(InputError, match="give --depth-scale"):
        open_sequence(folder, with_depth=True)


def test_numbered_images_are_taken_in_counting_order(tmp_path):
    (tmp_path / "depth").mkdir()
    with pytest.raises(InputError, match="no images"):
        open_sequence(tmp_path)
    for index in (8, 9, 10, 11):
        cv2.imwrite(str(tmp_path / f"frame {index}.PNG"), image(index)[..., ::-1])
    shutil.copy(tmp_path / "frame 8.PNG", tmp_path / "._frame 8.PNG")
    cv2.imwrite(str(tmp_path / "depth/d0010.tiff"), np.full((48, 64), 2.5, np.float32))
    found = digest(open_sequence(tmp_path, intrinsics=(50, 50, 32, 24), fps=10, with_depth=True))
    assert found == [(k * 10**8, 8 + k, 2.5 if k == 2 else None) for k in range(4)]


def test_the_real_sequence_opens(fr1_xyz):
    sequence = open_sequence(fr1_xyz, with_depth=True)
    assert (len(sequence), len(sequence.ground_truth)) == (798, 3000)
    assert tum_camera(fr1_xyz.name) == read_calibration(fr1_xyz / "camera.yaml")
    depth = next(frame.depth for frame in sequence if frame.depth is not None)
    assert 0.7 < np.median(depth[depth > 0]) < 1.5


def tagged(pixels, orientation):
    jpeg = cv2.imencode(".jpg", pixels)[1].tobytes()
    tag = b"Exif\0\0II*\0" + struct.pack("<IHHHIHHI", 8, 1, 0x112, 3, 1, orientation, 0, 0)
    return jpeg[:2] + b"\xff\xe1" + struct.pack(">H", len(tag) + 2) + tag + jpeg[2:]


@pytest.mark.parametrize(
    ("camera", "corner"), [(CAMERA, (4, 4)), (Camera(48, 64, 50.0, 50.0, 24.0, 32.0), (4, 43))]
)
def test_a_changing_orientation_tag_never_turns_one_image_against_another(tmp_path, camera, corner):
    pixels = np.zeros((48, 64), np.uint8)
    pixels[:16, :16] = 255
    for index, orientation in enumerate((6, 1, 3, 8, 2, 0)):  # 6 is a quarter turn clockwise
        (tmp_path / f"{index}.jpg").write_bytes(tagged(pixels, orientation))
    write_calibration(tmp_path / "camera.yaml", camera)
    assert [frame.image[corner][0] for frame in open_sequence(tmp_path)] == [255] * 6


def store_depth(folder, nearest, step=1):
    """Values that rise from left to right, by `step` in every fourth column."""
    for file in (folder / "depth").iterdir():
        cv2.imwrite(str(file), np.tile(nearest + step * (np.arange(64, dtype="u2") // 4), (48, 1)))


@pytest.mark.parametrize(
    ("name", "nearest", "step", "is_open"),
    [
        ("desk", 1500, 1, True),
        ("hall", 7500, 1, True),  # 7.5 m in millimetres are a plausible 1.5 m in TUM's unit
        ("hall in centimetre steps", 7500, 10, True),
        ("millimetres times five", 1500, 5, False),
        ("centimetres times fifty", 1500, 50, False),
        ("fr1_desk", 3000, 1, False),
        ("fr1_desk converted to millimetres", 600, 1, True),
    ],
)
def test_depth_that_may_be_in_millimetres_needs_its_unit(folder, name, nearest, step, is_open):
    store_depth(folder := folder.rename(folder.with_name(name)), nearest, step)
    stated = digest(open_sequence(folder, with_depth=True, depth_scale=5000))
    assert stated[0][2] == pytest.approx(nearest / 5000)
    if is_open:
        with pytest.raises(InputError, match="give --depth-scale 5000 or --depth-scale 1000"):
            open_sequence(folder, with_depth=True)
    else:
        assert digest(open_sequence(folder, with_depth=True)) == stated


@pytest.mark.parametrize("units", [1000, 5003])
def test_a_kinects_steps_show_the_unit(folder, units):
    millimetres = np.round(1 / np.arange(1 / 1000, 1 / 4000, -2.85e-6))
    values = (millimetres * units / 1000).astype(np.uint16)
    for file in (folder / "depth").iterdir():
        cv2.imwrite(str(file), np.tile(values.repeat(4)[:1024], (768, 1)))
    assert digest(open_sequence(folder, with_depth=True))[0][2] == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("name", "median"),
    [("rgbd_dataset_freiburg1_xyz", 1.0), ("hololens_room", 2.2), ("bonn_crowd", 2.7)],
)
def test_real_folders_show_their_unit_under_any_name(tmp_path, shared, name, median, caplog):
    for file in shared(f"data/{name}").iterdir():
        (tmp_path / file.name).symlink_to(file)
    frames = open_sequence(tmp_path, with_depth=True, max_frames=4)
    depth = next(frame.depth for frame in frames if frame.depth is not None)
    assert 0.5 < np.median(depth[depth > 0]) / median < 2 and not caplog.text


def test_the_depths_offset_and_tolerance_apply(folder):
    def depths(**options):
        return [row[2] for row in digest(open_sequence(folder, with_depth=True, **options))]

    assert depths(depth_offset=0.03) == [None, 1, None, None, 4, None]
    assert depths(depth_tolerance=0.03) == [1, 1, None, 4, 4, None]


@pytest.mark.parametrize("has_index", [True, False])
@pytest.mark.parametrize(
    "line",
    [
        "DepthMapFactor: 1000.0",
        "RGBD.DepthMapFactor: 1000",
        "Preprocessing:\n  depthmap_factor: 1e3",
    ],
)
def test_a_calibration_that_states_the_depth_unit_is_believed(folder, caplog, line, has_index):
    def metres(**options):
        return digest(open_sequence(folder, with_depth=True, **options))[0][2]

    store_depth(folder, 1500)
    if not has_index:
        (folder / "rgb.txt").unlink()
    own, given = folder / "camera.yaml", folder / "settings.yaml"
    camera = own.read_text()
    own.write_text(f"{camera}{line}\n")
    given.write_text(f"{camera}DepthMapFactor: 3000\n")
    assert metres() == metres(intrinsics=(50, 50, 32, 24)) == 1.5
    assert (metres(calibration=given), metres(calibration=given, depth_scale=500)) == (0.5, 3)
    assert not caplog.text


@pytest.mark.parametrize("factor", ["1.0", "5000.0", "many"])
def test_a_factor_that_was_left_over_from_another_camera_hides_nothing(folder, factor):
    store_depth(folder, 1500)
    with open(folder / "camera.yaml", "a") as file:
        print(f"DepthMapFactor: {factor}", file=file)
    with pytest.raises(InputError, match="do not show their unit"):
        open_sequence(folder, with_depth=True)


def test_depth_of_another_shape_is_not_stretched(folder):
    cv2.imwrite(str(min((folder / "depth").iterdir())), np.full((48, 85), 9000, np.uint16))
    with pytest.raises(InputError, match="85x48 is not registered to the 64x48 images"):
        open_sequence(folder, with_depth=True)


def test_a_narrow_16_bit_recording_gets_its_contrast(tmp_path):
    ramp = np.tile(np.arange(64, dtype=np.uint16), (48, 1))
    cv2.imwrite(str(tmp_path / "0.png"), 29315 + 12 * ramp)
    (frame,) = open_sequence(tmp_path, intrinsics=(50, 50, 32, 24))
    assert frame.image.dtype == np.uint8 and np.ptp(frame.image) > 200


def test_a_mask_is_resampled_and_a_wrong_one_refused(folder, tmp_path):
    mask = np.ones((96, 128), np.uint8)
    mask[:, 101:] = 0
    for name, pixels in {"good": mask, "wide": mask[:70], "black": 0 * mask}.items():
        cv2.imwrite(str(tmp_path / f"{name}.png"), pixels)
    found = open_sequence(folder, mask=tmp_path / "good.png").rig.mask
    assert found.shape == (48, 64) and found[7].tolist() == [True] * 50 + [False] * 14
    for name, cause in {
        "wide": "mask is 128x70, but the images are 64x48",
        "black": "all black",
    }.items():
        with pytest.raises(InputError, match=cause):
            open_sequence(folder, mask=tmp_path / f"{name}.png")
