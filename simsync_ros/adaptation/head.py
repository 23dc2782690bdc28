"""A small perceptron that corrects a network's inverse depth, cell by cell, from its features.

The corrected value is d exp(tanh(f)), so it stays within a factor e of the network's own d. The
loss ignores each image's scale, which is why maps in different units can teach together.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from simsync_ros.arrays import Array

_COMPONENTS = 64  # kept of each of the network's layers
_WIDTHS = 96, 48
_VIEWS, _CELLS = 16, 64  # in one step, and of each view
_RATE, _DECAY, _MOMENTA = 3e-3, 1.5, (0.9, 0.99)
_NOISE = 0.7  # added to the features, whose deviation is about one
_QUADRATIC = 0.01  # the loss is linear in errors beyond this


class Affine(NamedTuple):
    """`x @ weights + bias`."""

    weights: Array
    bias: Array


class View(NamedTuple):
    """Some cells of one image."""

    features: Array  # (n, c) float16, projected
    errors: Array  # (n,) log of the map's inverse depth over the network's


@dataclass(frozen=True, eq=False)
class Head:
    """Rectified layers over the projections of a network's layers, side by side."""

    projections: Sequence[Affine]
    layers: Sequence[Affine]


def principal_axes(cells: Array) -> Affine:
    """Onto the main components of features (n, c), scaled halfway towards equal variance."""
    cells = cells.astype(np.float32)
    mean, spread = cells.mean(axis=0), cells.std(axis=0)
    spread += 0.1 * spread.mean() + 1e-12
    standard = (cells - mean) / spread
    variances, axes = np.linalg.eigh(standard.T @ standard / len(cells))
    variances, axes = variances[-_COMPONENTS:].clip(1e-4), axes[:, -_COMPONENTS:]
    weights = axes / spread[:, None] / variances**0.25 / np.sqrt(np.sqrt(variances).mean())
    return Affine(weights, -mean @ weights)


def projected(layers: Sequence[Array], projections: Sequence[Affine]) -> Array:
    """The head's input (n, c) for the same cells (n, ...) of each layer."""
    parts = [cells @ one.weights + one.bias for cells, one in zip(layers, projections, strict=True)]
    return np.hstack(parts).astype(np.float16)


def train(
    views: Sequence[View], steps: int, rng: np.random.Generator, advance: Callable[[], object]
) -> list[Affine]:
    """AdamW from a head that changes nothing. All views have the same number of cells."""
    sizes = list(pairwise([views[0].features.shape[1], *_WIDTHS, 1]))
    layers = [
        Affine(rng.standard_normal(size, np.float32) / size[0] ** 0.5, np.zeros(size[1], "f4"))
        for size in sizes
    ]
    layers[-1].weights[:] = 0
    values = [array for layer in layers for array in layer]
    means, squares = ([np.zeros_like(array) for array in values] for _ in range(2))
    batch = _VIEWS * _CELLS
    noise = _NOISE * rng.standard_normal((4 * batch, sizes[0][0]), np.float32)
    for step in range(steps):
        chosen = [views[row] for row in rng.integers(len(views), size=_VIEWS)]
        cells = rng.integers(len(views[0].errors), size=_CELLS)
        features = np.vstack([view.features[cells] for view in chosen]).astype(np.float32)
        features += noise[rng.integers(3 * batch) :][:batch]
        errors = np.array([view.errors[cells] for view in chosen], np.float32)
        rate = _RATE * min(20 * (step + 1) / steps, 1 - step / steps)
        slopes = loss_gradients(layers, features, errors)[1]
        for array, slope, mean, square in zip(values, slopes, means, squares, strict=True):
            mean += (1 - _MOMENTA[0]) * (slope - mean)
            square += (1 - _MOMENTA[1]) * (slope**2 - square)
            array -= rate * (mean / (np.sqrt(square) + 1e-8) + _DECAY * array)
        advance()
    return layers


def loss_gradients(
    layers: Sequence[Affine], features: Array, errors: Array
) -> tuple[float, list[Array]]:
    """The loss, and its gradient in each weight and bias, for errors (views, cells)."""
    inputs = [features]
    for layer in layers[:-1]:
        inputs.append(np.maximum(inputs[-1] @ layer.weights + layer.bias, 0))
    output = np.tanh(inputs[-1] @ layers[-1].weights + layers[-1].bias)
    misses = output.reshape(errors.shape) - errors
    misses -= misses.mean(axis=1, keepdims=True)
    lengths = np.hypot(misses, _QUADRATIC)
    pulls = misses / lengths / misses.size
    slope = (pulls - pulls.mean(axis=1, keepdims=True)).reshape(-1, 1) * (1 - output**2)
    gradients: list[Array] = []
    for depth in reversed(range(len(layers))):
        gradients[:0] = inputs[depth].T @ slope, slope.sum(axis=0)
        if depth:
            slope = slope @ layers[depth].weights.T * (inputs[depth] > 0)
    return float(lengths.mean()), gradients
