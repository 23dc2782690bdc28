"""Inverse depth from one image through an ONNX network."""

from dataclasses import dataclass

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import DepthConfig
from simsync_ros.errors import InputError
from simsync_ros.vision.networks import Network
from simsync_ros.vision.records import DepthKind

_Color = tuple[float, float, float]
_IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_UNIT_RANGE = (0.0, 0.0, 0.0), (1.0, 1.0, 1.0)
_INPUT_TYPES = {
    "tensor(float)": np.float32,
    "tensor(float16)": np.float16,
    "tensor(uint8)": np.uint8,
}


@dataclass(frozen=True)
class _Preset:
    mean: _Color
    deviation: _Color
    stride: int  # the input's sides are multiples of this
    kind: DepthKind


_PRESETS = {
    "depth_anything_v2": _Preset(*_IMAGENET, 14, DepthKind.RELATIVE),
    "midas": _Preset((0.5, 0.5, 0.5), (0.5, 0.5, 0.5), 32, DepthKind.RELATIVE),
    "midas_small": _Preset(*_IMAGENET, 32, DepthKind.RELATIVE),
    # MiDaS's own export script puts the normalisation inside the graph.
    "midas_raw": _Preset(*_UNIT_RANGE, 32, DepthKind.RELATIVE),
    "metric": _Preset(*_IMAGENET, 14, DepthKind.METRIC),
    "metric_raw": _Preset(*_UNIT_RANGE, 32, DepthKind.METRIC),
}


class DepthNetwork:
    """A depth model whose tensor names, layout and size are read from its file."""

    def __init__(self, config: DepthConfig) -> None:
        self._network = Network(config.source, config.provider, config.threads)
        name = config.preset
        if name == "auto":
            name = self._network.metadata.get("simsync.preset", "depth_anything_v2")
        if name not in _PRESETS:
            raise InputError(f"{config.source} asks for the unknown depth preset {name!r}")
        self._preset = _PRESETS[name]
        self._longer_side = config.size
        self.kind = self._preset.kind

        tensor = self._network.input
        shape = list(tensor.shape)[-3:]
        self._channels_last = len(shape) == 3 and shape[2] == 3 and shape[0] != 3
        open_or_rgb = len(shape) == 3 and (shape[0] == 3 or not isinstance(shape[0], int))
        if not (self._channels_last or open_or_rgb) or tensor.type not in _INPUT_TYPES:
            raise InputError(
                f"{config.source} is not a depth network: its input {tensor.name!r} is "
                f"{tensor.type} {tensor.shape}, not an RGB image"
            )
        self._height, self._width = shape[:2] if self._channels_last else shape[1:]
        self._probe()

    def predict(self, image: Array) -> Array:
        """Inverse depth (h, w) over an RGB image, at the network's resolution; NaN is unknown.

        A relative network's output is divided by its median, which leaves a shift open.
        """
        output = self._run(image, self._longer_side)
        known = np.isfinite(output)
        if self.kind is DepthKind.METRIC:
            return 1 / np.where(known & (output > 0), output, np.float32(np.nan))
        if not known.any():
            return np.full_like(output, np.nan)
        output = np.where(known, output, np.float32(np.nan))
        # No visible surface lies beyond infinity, so a negative value bounds the shift.
        output = output - min(float(np.nanmin(output)), 0.0)
        level = np.nanmedian(output[output > 0]) if (output > 0).any() else np.nan
        return (output / level).astype(np.float32)

    def _probe(self) -> None:
        """Run once on a small image, so that a wrong model fails at start-up."""
        self._run(np.zeros((3, 4, 3), np.uint8), 4 * self._preset.stride)

    def _run(self, image: Array, longer_side: int) -> Array:
        outputs = self._network.run(self._tensor(image, longer_side))
        names = sorted(outputs, key=lambda name: "depth" not in name and "disp" not in name)
        for name in names:
            if np.squeeze(outputs[name]).ndim == 2:
                return np.squeeze(outputs[name]).astype(np.float32)
        shapes = ", ".join(f"{name} {np.shape(value)}" for name, value in outputs.items())
        raise InputError(f"{self._network.path} gives no depth map; its outputs are {shapes}")

    def _tensor(self, image: Array, longer_side: int) -> Array:
        stride, shrink = self._preset.stride, longer_side / max(image.shape[:2])
        height, width = (
            fixed
            if isinstance(fixed, int) and fixed > 0
            else stride * max(1, round(side * shrink / stride))
            for fixed, side in zip((self._height, self._width), image.shape[:2], strict=True)
        )
        interpolation = cv2.INTER_AREA if width < image.shape[1] else cv2.INTER_CUBIC
        tensor: Array = cv2.resize(image, (width, height), interpolation=interpolation)
        dtype = _INPUT_TYPES[self._network.input.type]
        if dtype is not np.uint8:
            tensor = (tensor / 255 - self._preset.mean) / self._preset.deviation
        if not self._channels_last:
            tensor = tensor.transpose(2, 0, 1)
        batch = (1,) * (len(self._network.input.shape) - 3)
        return np.ascontiguousarray(tensor, dtype).reshape(batch + tensor.shape)
