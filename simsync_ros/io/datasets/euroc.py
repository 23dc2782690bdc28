"""The layout of the EuRoC MAV data set: a folder for each sensor, under `mav0/`."""

from functools import partial
from pathlib import Path

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.io.datasets.image_files import nearest_of, shots_of, stamps_of
from simsync_ros.io.datasets.recording import Layout, ReadOptions, Recording
from simsync_ros.io.formats.calibration.keyed import KeyedCalibration
from simsync_ros.io.formats.calibration.stated import Calibration, Lens, StatedImu
from simsync_ros.io.formats.imu_files import read_imu
from simsync_ros.io.formats.index import Entry, read_index
from simsync_ros.io.formats.trajectory import Trajectory, read_trajectory

_LEFT, _RIGHT, _IMU, _TRUTH = "cam0", "cam1", "imu0", "state_groundtruth_estimate0"
_MAX_TRUTH_GAP_NS = 100_000_000


class _Sensors(Calibration):
    """The folders of the sensors. Each `sensor.yaml` has its sensor's pose in the body."""

    def __init__(self, path: Path) -> None:
        self._folder = path / "mav0" if (path / "mav0").is_dir() else path

    def data(self, sensor: str) -> Path:
        return self._folder / sensor / "data.csv"

    def is_described(self, sensor: str) -> bool:
        return (self._folder / sensor / "sensor.yaml").exists()

    def images(self, camera: str) -> list[Entry]:
        return read_index(self.data(camera), self._folder / camera / "data", unit_ns=1)

    def body_from(self, sensor: str) -> Sim3:
        return self._description(sensor).transform("T_BS")

    def left(self) -> Lens:
        return self._description(_LEFT).left()

    def right(self) -> tuple[Lens, Sim3] | None:
        if not self.is_described(_RIGHT):
            return None
        return self._description(_RIGHT).left(), self._left_from(_RIGHT)

    def imu(self) -> StatedImu:
        if not self.is_described(_IMU):
            return StatedImu()
        return StatedImu(self._left_from(_IMU), self._description(_IMU).imu().noise)

    def ground_truth(self, stamps_ns: Array) -> Trajectory:
        left_from_truth = self.body_from(_LEFT).inverse()
        if self.is_described(_TRUTH):
            left_from_truth = self._left_from(_TRUTH)
        truth = read_trajectory(self.data(_TRUTH), unit_ns=1)
        return truth.at(stamps_ns, _MAX_TRUTH_GAP_NS).of_mounted(left_from_truth.inverse())

    def _left_from(self, sensor: str) -> Sim3:
        return self.body_from(_LEFT).inverse() @ self.body_from(sensor)

    def _description(self, sensor: str) -> KeyedCalibration:
        return KeyedCalibration.read(self._folder / sensor / "sensor.yaml")


def _open(path: Path, options: ReadOptions) -> Recording:
    sensors = _Sensors(path)
    images, rights = sensors.images(_LEFT), None
    has_right, is_calibrated = sensors.data(_RIGHT).exists(), sensors.is_described(_LEFT)
    if options.with_stereo and has_right:
        rights = nearest_of(images, sensors.images(_RIGHT))
    has_truth = is_calibrated and sensors.data(_TRUTH).exists()
    return Recording(
        len(images),
        shots_of(images, options, rights=rights),
        sensors if is_calibrated else None,
        has_right=has_right,
        load_ground_truth=partial(sensors.ground_truth, stamps_of(images)) if has_truth else None,
        load_imu=partial(read_imu, sensors.data(_IMU)) if sensors.data(_IMU).exists() else None,
        load_mount=lambda _: (
            sensors.body_from(_LEFT) if options.odometry and is_calibrated else None
        ),
    )


LAYOUT = Layout("an EuRoC folder (mav0/)", lambda path: _Sensors(path).data(_LEFT).exists(), _open)
