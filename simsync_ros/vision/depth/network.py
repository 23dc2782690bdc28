"""Inverse depth from one image through an ONNX network."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import DepthConfig
from simsync_ros.errors import InputError
from simsync_ros.vision.networks import Network
from simsync_ros.vision.records import DepthKind

# The metadata of a file. That of an adapted one also says how its input was made in training.
PRESET, ADAPTED = "simsync.preset", "adapted"
BASE_PRESET, BASE_SIZE = "simsync.base_preset", "simsync.base_size"

_Color = tuple[float, float, float]
_IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_UNIT_RANGE = (0.0, 0.0, 0.0), (1.0, 1.0, 1.0)
_BYTE_RANGE = (0.0, 0.0, 0.0), (1 / 255, 1 / 255, 1 / 255)
_PADDING = tuple(round(255 * level) for level in _IMAGENET[0])
_USUAL_ASPECT = 3 / 4  # of an image whose longer side `depth.size` gives
_METRIC3D_SIZES = ([616, 1064], [544, 1216])
# Beside `predicted_depth`, a name that it shares with Depth Anything, in onnx-community's Metric3D.
_NORMALS = {"predicted_normal", "normal_confidence"}
_POINTS = "pts_3d"  # UniDepth's output, whose third channel is depth
_LIKE_DEPTH = re.compile("depth|disp", re.IGNORECASE)
_NOT_DEPTH = re.compile("conf|uncert|mask|sky|normal(?!i[sz])|intrinsic|extrinsic", re.IGNORECASE)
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
    is_padded: bool = False  # to a fixed size, since stretching would change the metres
    canonical_focal: float | None = None  # the output is in metres for this focal length only


_PRESETS = {
    "depth_anything_v2": _Preset(*_IMAGENET, 14, DepthKind.RELATIVE),
    "midas": _Preset((0.5, 0.5, 0.5), (0.5, 0.5, 0.5), 32, DepthKind.RELATIVE),
    "midas_small": _Preset(*_IMAGENET, 32, DepthKind.RELATIVE),
    # MiDaS's own export script puts the normalisation inside the graph.
    "midas_raw": _Preset(*_UNIT_RANGE, 32, DepthKind.RELATIVE),
    "metric": _Preset(*_IMAGENET, 14, DepthKind.METRIC),
    "metric_raw": _Preset(*_UNIT_RANGE, 32, DepthKind.METRIC),
    # Metric3D's export normalises inside the graph, and leaves the camera to its user.
    "metric3d": _Preset(*_BYTE_RANGE, 28, DepthKind.METRIC, is_padded=True, canonical_focal=1000.0),
    "unidepth": _Preset(*_IMAGENET, 14, DepthKind.METRIC, is_padded=True),
}


class Feed(NamedTuple):
    """An image as a network takes it."""

    tensor: Array
    window: Array  # (2, 2) the image's first and last corner, as shares of the height and width
    shrink: float  # the factor by which the image's width was resized

    def crop(self, output: Array) -> Array:
        """The part of an output (h, w, ...) that lies over the image."""
        (top, left), (bottom, right) = np.rint(self.window * output.shape[:2]).astype(int)
        return output[top:bottom, left:right]


class DepthNetwork:
    """A depth model whose tensor names, layout and size are read from its file."""

    def __init__(self, config: DepthConfig) -> None:
        self._network = Network(config.source, config.provider, config.threads)
        self.metadata = metadata = self._network.metadata
        self.is_adapted = metadata.get(PRESET) == ADAPTED
        name, self.size = config.preset, config.size
        if self.is_adapted:
            name, size = metadata.get(BASE_PRESET, ""), metadata.get(BASE_SIZE, "")
            self.size = int(size) if size.isdecimal() else config.size
        elif name == "auto":
            name = metadata.get(PRESET) or _recognised(self._network)
        if name not in _PRESETS:
            raise InputError(f"{config.source} asks for the unknown depth preset {name!r}")
        self.preset_name, self._preset = name, _PRESETS[name]
        if self.is_adapted:
            self._preset = replace(self._preset, kind=DepthKind.RELATIVE, canonical_focal=None)
        self.kind = self._preset.kind

        self.input = tensor = self._network.input
        shape = list(tensor.shape)[-3:]
        self.channels_last = len(shape) == 3 and shape[2] == 3 and shape[0] != 3
        open_or_rgb = len(shape) == 3 and (shape[0] == 3 or not isinstance(shape[0], int))
        if not (self.channels_last or open_or_rgb) or tensor.type not in _INPUT_TYPES:
            raise InputError(
                f"{config.source} is not a depth network: its input {tensor.name!r} is "
                f"{tensor.type} {tensor.shape}, not an RGB image"
            )
        sides = shape[:2] if self.channels_last else shape[1:]
        self._fixed_sides = np.array([side if isinstance(side, int) else 0 for side in sides])
        # One run on a small image, so that a wrong model fails at start-up.
        probe = self._feed(np.zeros((3, 4, 3), np.uint8), 4 * self._preset.stride)
        self.output, self.channel = self._depth_among(self._network.run(probe.tensor))

    def predict(self, image: Array, focal: float | None = None) -> Array:
        """Inverse depth (h, w) over an RGB image, at the network's resolution; NaN is unknown.

        A relative network's output is divided by its median, which leaves a shift open. `focal`
        is the image's focal length in pixels, which only Metric3D needs.
        """
        feed = self.feed(image)
        output = np.squeeze(self._network.run(feed.tensor)[self.output])
        output = feed.crop(output if self.channel is None else output[self.channel])
        output = output.astype(np.float32)
        if canonical := self._preset.canonical_focal:
            if focal is None:
                raise InputError(f"{self._network.path} gives metres only for a known focal length")
            output *= focal * feed.shrink / canonical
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

    def feed(self, image: Array) -> Feed:
        """An RGB image, resized, padded and normalised for this network."""
        return self._feed(image, self.size)

    def _feed(self, image: Array, size: int) -> Feed:
        stride, sides = self._preset.stride, np.array(image.shape[:2])
        # `size` is a budget of pixels, so that a wide image does not end up a few patches high.
        budgeted = sides * size * np.sqrt(_USUAL_ASPECT / sides.prod())
        strided = stride * np.rint(budgeted / stride).astype(int).clip(1)
        whole = inner = np.where(self._fixed_sides > 0, self._fixed_sides, strided)
        if self._preset.is_padded:
            inner = np.rint(sides * (whole / sides).min()).astype(int).clip(1)
        interpolation = cv2.INTER_AREA if inner[1] < sides[1] else cv2.INTER_CUBIC
        start = (whole - inner) // 2
        padded = np.full((*whole, 3), _PADDING, np.uint8)
        resized = cv2.resize(image, inner[::-1].tolist(), interpolation=interpolation)
        padded[start[0] : start[0] + inner[0], start[1] : start[1] + inner[1]] = resized
        return Feed(self._tensor(padded), [start, start + inner] / whole, inner[1] / sides[1])

    def _depth_among(self, outputs: dict[str, Array]) -> tuple[str, int | None]:
        """The name of the output that holds depth, and its channel if it has several."""
        maps = {name: np.squeeze(value) for name, value in outputs.items()}
        if self._preset is _PRESETS["unidepth"] and np.shape(maps.get(_POINTS, ()))[:-2] == (3,):
            return _POINTS, 2
        names = [n for n, value in maps.items() if value.ndim == 2 and not _NOT_DEPTH.search(n)]
        names = [name for name in names if _LIKE_DEPTH.search(name)] or names
        if len(names) == 1:
            return names[0], None
        shapes = ", ".join(f"{name} {np.shape(value)}" for name, value in outputs.items())
        if names:
            raise InputError(
                f"{self._network.path} has several outputs that could be depth ({shapes}); export "
                "it with one, or with `depth` in the name of just one"
            )
        raise InputError(
            f"{self._network.path} gives no depth map; check depth.preset. Its outputs are {shapes}"
        )

    def _tensor(self, tensor: Array) -> Array:
        dtype = _INPUT_TYPES[self._network.input.type]
        if dtype is not np.uint8:
            tensor = (tensor / 255 - self._preset.mean) / self._preset.deviation
        if not self.channels_last:
            tensor = tensor.transpose(2, 0, 1)
        batch = (1,) * (len(self._network.input.shape) - 3)
        return np.ascontiguousarray(tensor, dtype).reshape(batch + tensor.shape)


def _recognised(network: Network) -> str:
    """The preset of a file without our metadata, by the names that export scripts give."""
    if _POINTS in network.outputs:
        return "unidepth"
    has_its_size = list(network.input.shape)[-2:] in _METRIC3D_SIZES
    if (has_its_size and "pred_depth" in network.outputs) or _NORMALS.issubset(network.outputs):
        return "metric3d"
    return "depth_anything_v2"
