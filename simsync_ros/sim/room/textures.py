"""Random surface patterns. Sizes are in metres, and no pattern repeats."""

from dataclasses import dataclass

import cv2
import numpy as np

from simsync_ros.arrays import Array

_SUBPIXEL_BITS = 4
_WOOD = np.array([150, 105, 65])


@dataclass(frozen=True)
class Painter:
    """Paints (h, w, 3) uint8 RGB textures. A contrast of 0 leaves each in its mean colour."""

    rng: np.random.Generator
    texels_per_metre: float
    contrast: float = 1.0

    def wall(self, width: float, height: float) -> Array:
        """Pale wallpaper above a darker dado."""
        base = self.rng.uniform(165, 215, 3)
        canvas = self._canvas(width, height, base)
        self._scatter(canvas, base, spread=38, per_area=55, radii=(0.025, 0.12))
        dado = self._texels(0.8)
        canvas[-dado:] = cv2.convertScaleAbs(canvas[-dado:], alpha=0.72)
        canvas[-dado : -self._texels(0.75)] = 235
        canvas[-self._texels(0.1) :] = 235
        return self._finish(canvas)

    def ceiling(self, width: float, height: float) -> Array:
        """Mottled white plaster."""
        base = np.full(3, 228.0)
        canvas = self._canvas(width, height, base)
        self._scatter(canvas, base, spread=14, per_area=14, radii=(0.04, 0.16))
        return self._finish(canvas)

    def floor(self, width: float, height: float) -> Array:
        """Planks of random length and tone, with knots."""
        base = _WOOD * self.rng.uniform(0.85, 1.15)
        canvas = self._canvas(width, height, base)
        self._courses(canvas, base, spread=(22, 4), course=0.16, lengths=(0.3, 0.9), gap=0.008)
        self._scatter(canvas, base * 0.6, spread=10, per_area=16, radii=(0.012, 0.04))
        return self._finish(canvas)

    def picture(self, width: float, height: float) -> Array:
        """A bold abstract picture in a dark frame."""
        base = self.rng.uniform(90, 170, 3)
        canvas = self._canvas(width, height, base)
        self._scatter(canvas, base, spread=75, per_area=170, radii=(0.018, 0.25))
        frame = self._texels(0.03)
        canvas[:frame] = canvas[-frame:] = canvas[:, :frame] = canvas[:, -frame:] = 35
        return self._finish(canvas)

    def books(self, width: float, height: float) -> Array:
        """Shelves of labelled spines."""
        base = np.array([125.0, 110.0, 105.0])
        canvas = self._canvas(width, height, base)
        self._courses(canvas, base, spread=(45, 35), course=0.33, lengths=(0.03, 0.11), gap=0.012)
        self._scatter(canvas, base + 60, spread=45, per_area=50, radii=(0.012, 0.03))
        return self._finish(canvas)

    def panel(self, width: float, height: float, base: Array) -> Array:
        """A side of a piece of furniture."""
        canvas = self._canvas(width, height, base)
        self._scatter(canvas, base, spread=36, per_area=80, radii=(0.018, 0.09))
        return self._finish(canvas)

    def terrain(self, width: float, height: float, base: Array, grain: float) -> Array:
        """Ground or a distant building, with patches from `grain` to ten times that."""
        canvas = self._canvas(width, height, base)
        self._scatter(canvas, base, spread=30, per_area=0.05 / grain**2, radii=(grain, 10 * grain))
        return self._finish(canvas)

    def _texels(self, metres: float) -> int:
        return max(round(metres * self.texels_per_metre), 1)

    def _canvas(self, width: float, height: float, color: Array) -> Array:
        size = (self._texels(width) + 1, self._texels(height) + 1)
        return cv2.resize(color.clip(0, 255).astype(np.uint8).reshape(1, 1, 3), size)

    def _colors(self, base: Array, brightness: float, hue: float, count: int) -> list[list[float]]:
        offsets = self.rng.normal(0, brightness, (count, 1)) + self.rng.normal(0, hue, (count, 3))
        return (base + offsets).clip(0, 255).tolist()

    def _scatter(
        self, canvas: Array, base: Array, spread: float, per_area: float, radii: tuple[float, float]
    ) -> None:
        """Overlapping polygons, the many small ones over the few large ones."""
        extent = np.array(canvas.shape[1::-1]) / self.texels_per_metre
        count = round(per_area * extent.prod())
        sizes = np.sort(1 / self.rng.uniform(1 / radii[1], 1 / radii[0], count))[::-1]
        turns = np.arange(4) / 4 + self.rng.uniform(-0.11, 0.11, (count, 4))
        angles = 2 * np.pi * (turns + self.rng.random((count, 1)))
        reach = sizes[:, None, None] * self.rng.uniform(0.6, 1.5, (count, 1, 2))
        outlines = self.rng.random((count, 1, 2)) * extent
        outlines = outlines + reach * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        outlines = (outlines * self.texels_per_metre * 2**_SUBPIXEL_BITS).astype(np.int32)
        colors = self._colors(base, spread, 0.55 * spread, count)
        for outline, color in zip(outlines, colors, strict=True):
            cv2.fillConvexPoly(canvas, outline, color, cv2.LINE_AA, _SUBPIXEL_BITS)

    def _courses(
        self,
        canvas: Array,
        base: Array,
        spread: tuple[float, float],
        course: float,
        lengths: tuple[float, float],
        gap: float,
    ) -> None:
        """Rows of blocks of random length, with dark joints."""
        rows, joint = self._texels(course), self._texels(gap)
        count = int(canvas.shape[1] / self.texels_per_metre / lengths[0]) + 2
        canvas[:] = base * 0.4
        for top in range(0, canvas.shape[0], rows):
            ends = np.cumsum(self.rng.uniform(*lengths, count)) - lengths[1]
            ends = (ends * self.texels_per_metre).astype(int).tolist()
            colors = self._colors(base, *spread, count - 1)
            for left, right, color in zip(ends[:-1], ends[1:], colors, strict=True):
                if left < canvas.shape[1]:
                    corners = (left + joint, top + joint), (right - 1, top + rows - 1)
                    cv2.rectangle(canvas, *corners, color, cv2.FILLED)

    def _finish(self, canvas: Array) -> Array:
        """Add stains at two scales, so that no patch is flat, and apply the contrast."""
        height, width = canvas.shape[:2]
        stains = np.zeros((height, width), np.float32)
        for cell in (6, 48):
            grid = self.rng.standard_normal((height // cell + 2, width // cell + 2), np.float32)
            stains += 4 * cv2.resize(grid, (width, height), interpolation=cv2.INTER_CUBIC)
        stains_rgb = cv2.cvtColor(stains.astype(np.int8).view(np.uint8), cv2.COLOR_GRAY2RGB)
        canvas = cv2.add(canvas, stains_rgb.view(np.int8), dtype=cv2.CV_8U)
        flat = cv2.resize(np.array(cv2.mean(canvas)[:3], np.uint8)[None, None], (width, height))
        return cv2.addWeighted(canvas, self.contrast, flat, 1 - self.contrast, 0)
