"""A scene filmed along a path, as frames in memory or as a TUM folder."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.datasets.depth_unit import TUM_UNITS_PER_METRE
from simsync_ros.io.formats.calibration import CALIBRATION_FILE, write_calibration
from simsync_ros.io.formats.trajectory import Trajectory, write_trajectory
from simsync_ros.sim.room.scene import Scene, pixel_rays
from simsync_ros.vision.records import Frame

_START_NS = 1_000 * 10**9
_JPEG_QUALITY = 95
_BLUR_SAMPLES = 9
_BAND_ROWS = 8  # that a rolling shutter is taken to read at once


def pinhole(width: int = 640, height: int = 480, fov_deg: float = 65) -> Camera:
    """A centred camera with this horizontal field of view."""
    focal = width / 2 / math.tan(math.radians(fov_deg) / 2)
    return Camera(width, height, focal, focal, (width - 1) / 2, (height - 1) / 2)


@dataclass(frozen=True, eq=False)
class Footage:
    """A sequence of Frames with exact depth, each rendered when it is asked for."""

    scene: Scene
    poses: Sequence[Sim3]  # world_from_camera
    camera: Camera = pinhole()  # noqa: RUF009 (a Camera is immutable)
    fps: float = 30.0
    blur: float = 0.0  # the share of the time between frames for which the shutter is open
    noise: float = 0.0  # standard deviation, in grey levels
    seed: int = 0  # of the noise
    readout: float = 0.0  # the share of the time between frames that a rolling shutter takes

    def __len__(self) -> int:
        return len(self.poses)

    def __iter__(self) -> Iterator[Frame]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Frame:
        index = range(len(self))[index]
        if self.readout:
            image, depth = self._rolled(index)
        else:
            image, depth = self.scene.render(self.camera, self.poses[index])
        if self.blur and index > 0:
            image = self._blurred(image, depth, self.poses[index - 1].inverse() @ self.poses[index])
        if self.noise:
            rng = np.random.default_rng([self.seed, index])
            noise = self.noise * rng.standard_normal(image.shape, np.float32)
            image = cv2.add(image, noise, dtype=cv2.CV_8U)
        return Frame(self._stamp_ns(index), image, depth)

    @property
    def ground_truth(self) -> Trajectory:
        """The pose of every frame."""
        return Trajectory(
            np.array([self._stamp_ns(index) for index in range(len(self))]),
            np.array([pose.rotation for pose in self.poses]),
            np.array([pose.translation for pose in self.poses]),
        )

    def write_tum(self, folder: Path, *, with_depth: bool = True) -> Path:
        """Write a TUM folder with `camera.yaml` and ground truth. Depth past 13.1 m is unknown."""
        index: dict[str, list[str]] = {"rgb": [], "depth": []} if with_depth else {"rgb": []}
        for kind in index:
            (folder / kind).mkdir(parents=True, exist_ok=True)
        for frame in self:
            stamp = f"{frame.stamp_ns / 1e9:.6f}"
            for kind, lines in index.items():
                suffix, data = _encode(frame, kind)
                (folder / kind / f"{stamp}{suffix}").write_bytes(data)
                lines.append(f"{stamp} {kind}/{stamp}{suffix}\n")
        for kind, lines in index.items():
            (folder / f"{kind}.txt").write_text("".join(lines))
        write_calibration(folder / CALIBRATION_FILE, self.camera)
        if with_depth:
            with open(folder / CALIBRATION_FILE, "a") as file:
                print(f"DepthMapFactor: {TUM_UNITS_PER_METRE}", file=file)
        write_trajectory(folder / "groundtruth.txt", self.ground_truth)
        return folder

    def _stamp_ns(self, index: int) -> int:
        """In whole microseconds, which TUM's files keep exactly."""
        return _START_NS + 1000 * round(index * 1e6 / self.fps)

    def _rolled(self, index: int) -> tuple[Array, Array]:
        """Image and depth with each row taken at its own time, the middle one at the frame's."""
        camera, parts = self.camera, []
        for rows in np.array_split(np.arange(camera.height), camera.height // _BAND_ROWS):
            time = index + self.readout * ((rows.mean() + 0.5) / camera.height - 0.5)
            band = replace(camera, height=len(rows), cy=camera.cy - rows[0])
            parts.append(self.scene.render(band, self._pose_at(time)))
        return np.vstack([image for image, _ in parts]), np.vstack([depth for _, depth in parts])

    def _pose_at(self, time: float) -> Sim3:
        """Between frames, on the parabola through the nearest three."""
        middle = min(max(round(time), 1), len(self) - 2)
        steps = (self.poses[middle].inverse() @ self.poses[middle + k] for k in (-1, 1))
        back, on = (np.r_[s.translation, cv2.Rodrigues(s.rotation)[0].ravel()] for s in steps)
        step = (time - middle) * (on - back) / 2 + (time - middle) ** 2 * (on + back) / 2
        return self.poses[middle] @ Sim3(1.0, cv2.Rodrigues(step[3:])[0], step[:3])

    def _blurred(self, image: Array, depth: Array, previous_from_camera: Sim3) -> Array:
        """Average the image along each pixel's motion, centred on the frame's own pose."""
        rays = pixel_rays(self.camera)[1:-1, 1:-1].astype(np.float32)
        inverse_depth = np.divide(1, depth, out=np.zeros_like(depth), where=depth > 0)
        rotation = previous_from_camera.rotation
        transform = np.c_[rotation[:, :2], previous_from_camera.translation, rotation[:, 2]]
        moved = cv2.transform(np.dstack([rays, inverse_depth]), transform)
        flow = (moved[..., :2] / moved[..., 2:].clip(0.1) - rays) * np.float32(self.camera.fx)
        pixels = np.indices(depth.shape, np.float32)[::-1].transpose(1, 2, 0).copy()
        total = np.zeros(image.shape, np.float32)
        for time in np.linspace(-0.5, 0.5, _BLUR_SAMPLES) * self.blur:
            x, y = cv2.split(pixels + np.float32(time) * flow)
            total += cv2.remap(image, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)
        return cv2.convertScaleAbs(total, alpha=1 / _BLUR_SAMPLES)


def _encode(frame: Frame, kind: str) -> tuple[str, bytes]:
    """The file suffix and content of a frame's `rgb` or `depth`."""
    if kind == "rgb":
        bgr = cv2.cvtColor(frame.image, cv2.COLOR_RGB2BGR)
        quality = [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY]
        return ".jpg", cv2.imencode(".jpg", bgr, quality)[1].tobytes()
    units = np.rint(np.asarray(frame.depth) * TUM_UNITS_PER_METRE)
    units[units >= np.iinfo(np.uint16).max] = 0
    return ".png", cv2.imencode(".png", units.astype(np.uint16))[1].tobytes()
