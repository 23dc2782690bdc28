import numpy as np
import pytest
from bag_writer import STAMPS, Bag
from recordings import write_tum_folder

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.markers import Marker, read_markers


def stamps(path, **options):
    return [frame.stamp_ns for frame in open_sequence(path, **options)]


@pytest.fixture
def folder(tmp_path):
    write_tum_folder(tmp_path)
    return tmp_path


def test_start_and_end_count_from_the_first_image_and_max_frames_from_the_start(folder):
    whole = stamps(folder)
    start, end = ((whole[row] - whole[0]) / 1e9 for row in (2, 4))
    assert stamps(folder, start=start, end=end) == whole[2:5]
    assert stamps(folder, start=start, max_frames=2) == whole[2:4]
    assert len(open_sequence(folder, start=start)) == 4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": 99}, "ends after"),
        ({"start": -1}, "0 or more"),
        ({"start": 2, "end": 1}, "later than"),
        ({"end": float("nan")}, "later than"),
        ({"gnss": "auto"}, "no satellite fixes"),
        ({"gnss": "fixes.csv"}, "is no file"),
    ],
)
def test_what_the_recording_does_not_have_is_refused(folder, options, cause):
    with pytest.raises(InputError, match=cause):
        open_sequence(folder, **options)


def test_a_file_of_fixes_is_read_by_its_header_and_each_comes_with_the_next_frame(folder):
    whole = stamps(folder)
    (folder / "fixes.csv").write_text(f"time,lon,lat,alt\n{(whole[2] - 10**6) / 1e9},8.4,49,110\n")
    frames = list(open_sequence(folder, gnss=str(folder / "fixes.csv")))
    assert [len(frame.fixes) for frame in frames] == [0, 0, 1, 0, 0, 0]
    assert frames[2].fixes[0].place == (49, 8.4, 110)


def test_a_bag_gives_its_valid_fixes_with_their_deviations_and_the_antenna_from_tf(tmp_path):
    (bag := Bag("mcap")).camera()
    bag.tf("optical", "gps", Sim3(translation=np.array([0, -1.0, -2])))
    for stamp, status, latitude in zip(STAMPS, (0, -1, 0), (49.0, 49.0, np.nan), strict=False):
        values = bag.make("sensor_msgs/NavSatStatus", status, 1), latitude, 8.0, 100.0
        covariance = np.diag([9.0, 9, 25]).ravel()
        bag.add("/fix", "sensor_msgs/NavSatFix", stamp, *values, covariance, 2, frame="gps")
    bag.write(tmp_path / "bag")
    (fix,) = open_sequence(tmp_path / "bag", gnss="auto").fixes
    assert (fix.horizontal, fix.vertical, fix.antenna) == (3, 5, (0, -1, -2))


def test_markers_take_the_family_and_size_at_the_top_unless_they_have_their_own(tmp_path):
    (path := tmp_path / "m.yaml").write_text(
        "family: tag36h11\nsize: 0.2\nmarkers:\n- {id: 3, family: DICT_4X4_50, size: '0.1'}\n"
    )
    assert read_markers(path) == (
        Marker("DICT_APRILTAG_36h11", None, 0.2),
        Marker("DICT_4X4_50", 3, 0.1),
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no `family`"),
        ("family: qr\nsize: 0.1", "unknown family"),
        ("family: 4x4_50\nsize: 160", "must be metres"),
        ("family: 4x4_50\nsize: 0.1\nmarkers: [{id: 50}]", "ids 0 to 49"),
        ("family: 4x4_50\nsize: 0.1\nmarkers: [{id: 1}, {id: 1}]", "twice"),
        ("family: 4x4_50\nsize: 0.1\nmarkers: [{id: 1, pose: [1, 2, 3]}]", "seven numbers"),
        ("family: 4x4_50\nside: 0.1", "unknown key"),
    ],
)
def test_a_wrong_marker_file_is_refused(tmp_path, text, cause):
    (path := tmp_path / "m.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_markers(path)
