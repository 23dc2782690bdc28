"""The public Python API: arrays in, poses out."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from simsync_ros.arrays import Array
from simsync_ros.config import SENSOR, STEREO, Config
from simsync_ros.errors import InputError
from simsync_ros.frontend.frontend import Report
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.calibration.stated import size_of
from simsync_ros.io.sensors.brightness import Window
from simsync_ros.io.sensors.depth import check_shape
from simsync_ros.io.sensors.faults import warn_once
from simsync_ros.io.sensors.imu import ImuStream
from simsync_ros.io.sensors.rig import fit_mask
from simsync_ros.io.text.tables import stamp_text
from simsync_ros.mapping.layers.occupancy import check_band
from simsync_ros.parameters import flatten, override
from simsync_ros.results.folder import prepare_output
from simsync_ros.results.run import Run
from simsync_ros.slam import arrays
from simsync_ros.slam.core import SlamCore
from simsync_ros.slam.rigging import Rigging
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Rig


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """What is known at an image's stamp. Poses are 4x4, of the camera with optical axes."""

    stamp: float
    map_from_camera: Array | None  # takes the mapper's corrections, and so can jump
    odom_from_camera: Array | None  # never jumps, and so drifts
    velocity: Array | None  # (3,) along the axes of odom
    angular_velocity: Array | None  # (3,) likewise, in rad/s
    metric: bool  # whether lengths are in metres
    usable: bool  # whether `map_from_camera` may be steered by
    position_bound: float  # three standard deviations of its error within the map
    heading_bound: float  # likewise, in radians
    reason: str  # why it is not usable


class Result:
    """The finished map, which `Slam.finish` makes. Its frame is that of the first keyframe."""

    def __init__(self, _run: Run) -> None:
        self._run = _run

    @property
    def certified(self) -> bool:
        """Whether no other poses are proven to fit the matched points better."""
        return bool(self._run.result.certificate.certified)

    @property
    def trusted(self) -> bool:
        """Whether the evidence that the solver did not fit agrees with the map."""
        return self._run.result.quality.trusted

    @property
    def reasons(self) -> list[str]:
        """Why it is not trusted."""
        return list(self._run.result.quality.reasons)

    @property
    def metric(self) -> bool:
        """Whether lengths are in metres."""
        return bool(self._run.result.metric)

    @property
    def stamps(self) -> Array:
        """Seconds (n,) of the images that are in the map."""
        return self._run.result.frame_stamps_ns / 1e9

    @property
    def trajectory(self) -> Array:
        """`map_from_camera` (n, 4, 4) at those stamps."""
        return arrays.matrices(self._run.result.frame_rotations, self._run.result.frame_positions)

    @property
    def cloud(self) -> Array:
        """The dense map's points (m, 3)."""
        return self._run.cloud.points.copy()

    @property
    def colors(self) -> Array:
        """Their RGB colours (m, 3) as uint8."""
        return self._run.cloud.colors.copy()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the files of `simsync run`."""
        prepare_output(Path(folder))
        self._run.save(Path(folder))


class Slam:
    """Tracks images and maps them. Call it from one thread.

    Input that is refused with InputError changes nothing, so the next image can follow.
    """

    def __init__(
        self,
        camera: str | os.PathLike[str] | Sequence[float],
        depth: str | os.PathLike[str],
        *,
        depth_scale: float | None = None,
        rectified: bool = False,
        camera_from_imu: ArrayLike | None = None,
        base_from_camera: ArrayLike | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        """`camera` is a calibration file or (fx, fy, cx, cy); `depth` is as for `--depth`."""
        self._source = os.fspath(depth)
        if self._source not in (SENSOR, STEREO) and not Path(depth).expanduser().is_file():
            raise InputError(
                f"the depth model {depth} is not a file; give one, {SENSOR!r} or {STEREO!r}"
            )
        if depth_scale is not None and not 0 < depth_scale < math.inf:
            raise InputError(f"depth_scale must be positive, got {depth_scale}")
        values = flatten(dict(parameters or {})) | {"depth.source": self._source}
        check_band((config := override(Config(), values)).grid)
        warn = warn_once()
        self._rigging = Rigging(camera, rectified, camera_from_imu, base_from_camera, warn)
        if self._source == STEREO:
            self._rigging.require_pair()
        self._depth_scale = depth_scale
        self._imu, self._window = ImuStream(warn), Window()
        self._stamps_ns: dict[str, int] = {}
        self._rig: Rig | None = None
        self._result: Result | None = None
        self._closed, self._core = False, SlamCore(config)

    def __enter__(self) -> "Slam":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def add_imu(self, stamp: float, rates: ArrayLike, accelerations: ArrayLike) -> None:
        """Take a reading in rad/s and m/s^2, with gravity left in, before the images up to it."""
        stamp_ns = self._next_stamp("IMU reading", stamp)
        reading = [*arrays.vector(rates, "rates"), *arrays.vector(accelerations, "accelerations")]
        imu = self._rigging.imu
        if self._rig is not None and self._rig.imu is None:
            self._rig = replace(self._rig, imu=imu)
            self._core.frontend.equip(self._rig)
        self._imu.add(stamp_ns, reading)
        self._stamps_ns["IMU reading"] = stamp_ns

    def add_image(
        self,
        stamp: float,
        image: ArrayLike,
        depth: ArrayLike | None = None,
        *,
        right: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        odom_from_base: ArrayLike | None = None,
    ) -> State:
        """Track a grey or RGB image of 8 or 16 bits, with whatever was measured at its stamp."""
        stamp_ns = self._next_stamp("image", stamp)
        for name, given, source in (("depth", depth, SENSOR), ("right", right, STEREO)):
            if given is not None and self._source != source:
                raise InputError(f"{name} would go unused; open Slam with depth={source!r}")
        left = arrays.colour(image, "the image")
        second = None if right is None else arrays.colour(right, "the right image")
        rig = self._rig_for(left, second)
        in_metres = None if depth is None else arrays.metres(depth, self._depth_scale)
        if in_metres is not None:
            check_shape(in_metres, rig.camera)
        if odom_from_base is not None and rig.base_from_camera is None:
            raise InputError("odometry needs the camera's pose on the base; give base_from_camera")
        wheels = None if odom_from_base is None else arrays.rigid(odom_from_base, "odom_from_base")
        allowed = None if mask is None else fit_mask(arrays.allowed(mask), rig.camera)
        readings = self._imu.take(stamp_ns, self._rigging.imu_offset_ns) if rig.imu else None
        left = self._window.eight_bits(left)
        second = None if second is None else self._window.eight_bits(second)
        frame = Frame(stamp_ns, left, in_metres, second, readings, wheels, allowed)
        report = self._core.add_frame(frame, rig)
        self._rig, self._stamps_ns["image"] = rig, stamp_ns
        return self._state(float(stamp), report)

    def finish(self) -> Result:
        """Refine and certify the whole map, and close. InputError if there is no map yet."""
        if self._result is None:
            self._require_open()
            self._result = Result(self._core.finish())
            self.close()
        return self._result

    def close(self) -> None:
        """End the threads. Without `finish`, the map is dropped."""
        self._closed = True
        self._core.close()

    def _require_open(self) -> None:
        if self._closed:
            raise InputError("this Slam is closed; call finish inside the `with` block, and last")

    def _next_stamp(self, what: str, stamp: float) -> int:
        self._require_open()
        stamp_ns, last_ns = arrays.nanoseconds(stamp), self._stamps_ns.get(what)
        if last_ns is not None and stamp_ns <= last_ns:
            raise InputError(
                f"the {what}'s stamp {stamp_text(stamp_ns)} s is not later than the one before, "
                f"{stamp_text(last_ns)} s"
            )
        return stamp_ns

    def _rig_for(self, left: Array, right: Array | None) -> Rig:
        if self._rig is None and self._source == STEREO and right is None:
            raise InputError("depth is 'stereo', so the first image needs its right one")
        rig = self._rig or self._rigging.rig(
            size_of(left),
            None if right is None else size_of(right),
            "IMU reading" in self._stamps_ns,
        )
        for name, image, lens in (
            ("", left, rig.camera),
            ("right ", right, rig.right and rig.right.camera),
        ):
            if image is not None and lens and size_of(image) != (lens.width, lens.height):
                raise InputError(
                    f"the {name}image is {image.shape[1]}x{image.shape[0]}, and the first was "
                    f"{lens.width}x{lens.height}"
                )
        return rig

    def _state(self, stamp: float, report: Report) -> State:
        frontend, integrity = self._core.frontend, report.integrity
        camera = report.odometry and report.odometry.of_mounted(frontend.odom.base_from_camera)
        return State(
            stamp=stamp,
            map_from_camera=_matrix(report.pose.pose) if report.pose else None,
            odom_from_camera=_matrix(camera.pose) if camera else None,
            velocity=camera.pose.rotation @ camera.twist[:3] if camera else None,
            angular_velocity=camera.pose.rotation @ camera.twist[3:] if camera else None,
            metric=frontend.metric,
            usable=integrity.usable,
            position_bound=integrity.position_bound,
            heading_bound=integrity.heading_bound,
            reason=integrity.reason,
        )


def _matrix(pose: Sim3) -> Array:
    return arrays.matrices(pose.rotation, pose.translation)
