"""The layout of the EuRoC MAV data set: a folder for each sensor, under `mav0/`."""

from functools import partial
from pathlib import Path

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.datasets.image_files import shots_of, stamps_of
from simsync_ros.io.datasets.recording import Layout, ReadOptions, Recording
from simsync_ros.io.formats.calibration import numbers_under, read_calibration
from simsync_ros.io.formats.index import read_index
from simsync_ros.io.formats.trajectory import Trajectory, read_trajectory
from simsync_ros.io.formats.transforms import rigid_transform
from simsync_ros.io.text.yaml_files import read_mapping

_TRUTH = "state_groundtruth_estimate0"
_MAX_TRUTH_GAP_NS = 100_000_000


def _sensors(path: Path) -> Path:
    return path / "mav0" if (path / "mav0").is_dir() else path


def _open(path: Path, options: ReadOptions) -> Recording:
    if options.with_depth:
        raise InputError(f"{path} has no depth images; give a depth network with --depth")
    sensors = _sensors(path)
    images = read_index(sensors / "cam0/data.csv", sensors / "cam0/data", unit_ns=1)
    calibration = sensors / "cam0/sensor.yaml"
    has_truth = calibration.exists() and (sensors / _TRUTH / "data.csv").exists()
    return Recording(
        len(images),
        shots_of(images, options),
        partial(read_calibration, calibration) if calibration.exists() else None,
        partial(_ground_truth, sensors, stamps_of(images)) if has_truth else None,
    )


def _body_from(sensor: Path) -> Sim3:
    file = sensor / "sensor.yaml"
    content = read_mapping(file)
    try:
        return rigid_transform(numbers_under(content, ("T_BS",), 16), "T_BS")
    except InputError as error:
        raise InputError(f"{file}: {error}") from error


def _ground_truth(sensors: Path, stamps_ns: Array) -> Trajectory:
    truth_from_camera = _body_from(sensors / "cam0")
    if (sensors / _TRUTH / "sensor.yaml").exists():
        truth_from_camera = _body_from(sensors / _TRUTH).inverse() @ truth_from_camera
    truth = read_trajectory(sensors / _TRUTH / "data.csv", unit_ns=1)
    return truth.at(stamps_ns, _MAX_TRUTH_GAP_NS).of_mounted(truth_from_camera)


LAYOUT = Layout(
    "an EuRoC folder (mav0/)", lambda path: (_sensors(path) / "cam0/data.csv").exists(), _open
)
