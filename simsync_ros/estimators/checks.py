"""Turning what a caller passes into arrays that the solvers can trust."""

import numpy as np
from numpy.typing import ArrayLike

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import DegenerateError

# Costs hold fourth powers of such numbers, which must not overflow.
_LARGEST = 1e50


def checked_rows(
    name: str, values: ArrayLike, widths: tuple[int, ...], count: int | None = None
) -> Array:
    """A finite copy (count, width) of the values, with one of the widths."""
    rows = _numbers(name, values)
    if rows.ndim != 2 or rows.shape[1] not in widths or count not in (None, len(rows)):
        shapes = " or ".join(f"({'n' if count is None else count}, {width})" for width in widths)
        raise InputError(f"{name} must have the shape {shapes}, got {rows.shape}")
    return rows


def checked_weights(weights: ArrayLike | None, count: int, needed: int) -> Array:
    """Weights (count,), by default all one, of which at least `needed` are positive."""
    checked = np.ones(count) if weights is None else _numbers("weights", weights)
    if checked.shape != (count,):
        raise InputError(f"weights must have the shape ({count},), got {checked.shape}")
    if (checked < 0).any():
        raise InputError(f"weights must not be negative, got {checked.min():g}")
    if np.count_nonzero(checked) < needed:
        raise DegenerateError(
            f"at least {needed} matches with weight are needed, got {np.count_nonzero(checked)}"
        )
    return checked


def unit_rows(name: str, rows: Array) -> Array:
    """The rows scaled to unit length."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    if not lengths.all():
        raise DegenerateError(f"{name} must not be zero")
    return rows / lengths


def _numbers(name: str, values: ArrayLike) -> Array:
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if not (np.abs(numbers) < _LARGEST).all():
        raise InputError(f"{name} must not hold NaN, infinity or values beyond {_LARGEST:g}")
    return numbers
