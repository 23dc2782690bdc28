"""The report's plots, as inline SVG."""

import math
from collections.abc import Mapping, Sequence
from html import escape

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.report.palette import COLORS

_WIDTH, _HEIGHT = 560, 230
_LEFT, _RIGHT, _TOP, _BOTTOM = 50, 548, 12, 202
_MAX_VERTICES = 2000
_SMALLEST_EXPONENT = -16
_THRESHOLD_EXPONENT = -6


def error_chart(
    seconds: Array,
    errors_m: Array,
    duration: float,
    parts: Sequence[tuple[str, slice]],
    live: tuple[Array, Array] | None = None,
) -> str:
    """Position error over time, with its root mean square as a level. Each part has a colour.

    `live` are the seconds and errors of the poses as first reported, which are drawn behind.
    """
    errors = 100 * errors_m
    highest = max(float(errors.max()), 100 * float(live[1].max()) if live else 0.0, 1e-3)
    level, top = float(np.sqrt(np.mean(errors**2))), 1.08 * highest
    marks = ""
    if live:
        marks = _curve(_across(live[0], duration), 100 * live[1] / top, COLORS["muted"])
        marks += (
            f'<text x="{_LEFT + 6}" y="{_TOP}">live, <tspan fill="{parts[0][0]}">final</tspan>'
            "</text>"
        )
    marks += "".join(
        _curve(_across(seconds[rows], duration), errors[rows] / top, color)
        for color, rows in parts
        if len(errors[rows])
    ) + _level(level / top, f"{'final ' if live else ''}RMSE {level:.2f} cm")
    ticks = {f"{tick:g}": tick / top for tick in _ticks(top)}
    return _chart("error-plot", "Position error in centimetres over time", ticks, duration, marks)


def suboptimality_chart(seconds: Array, gaps: Array, certified: Array, duration: float) -> str:
    """One dot for each solve, on a logarithmic axis. A gap of NaN is drawn at the top."""

    def height(exponent: Array | float) -> Array:
        return (np.asarray(exponent) - _SMALLEST_EXPONENT) / -_SMALLEST_EXPONENT

    gaps = np.nan_to_num(gaps, nan=1.0)
    xs, ys = (
        _across(seconds, duration),
        _down(height(np.log10(gaps.clip(10.0**_SMALLEST_EXPONENT, 1)))),
    )
    marks = _level(float(height(_THRESHOLD_EXPONENT)), "needed to certify") + "".join(
        f'<circle class="{"good" if passed else "bad"}" cx="{x:.1f}" cy="{y:.1f}" r="3">'
        f"<title>{gap:.1e}</title></circle>"
        for x, y, gap, passed in zip(xs, ys, gaps, certified, strict=True)
    )
    ticks = {
        f"1e{exponent}" if exponent else "1": float(height(exponent))
        for exponent in range(_SMALLEST_EXPONENT + 4, 1, 4)
    } | {f"&le;1e{_SMALLEST_EXPONENT}": 0.0}
    return _chart("suboptimality-plot", "Suboptimality of each solve", ticks, duration, marks)


def stage_bars(timings: Mapping[str, float]) -> str:
    """A table of seconds with a bar in each row."""
    longest = max(timings.values()) or 1.0
    rows = (
        f'<tr><th>{escape(stage)}</th><td class="bar"><i style="width:{time / longest:.1%}"></i>'
        f"</td><td>{time:.1f} s</td></tr>"
        for stage, time in sorted(timings.items(), key=lambda entry: -entry[1])
    )
    return f"<table>{''.join(rows)}</table>"


def _curve(xs: Array, heights: Array, color: str) -> str:
    """A long run is drawn by the worst of each stretch, so that no spike is lost."""
    starts = np.arange(0, len(xs), -(-len(xs) // _MAX_VERTICES))
    xs, ys = xs[starts], _down(np.maximum.reduceat(heights, starts))
    line = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))
    return (
        f'<g style="color:{color}">'
        f'<polygon class="area" points="{xs[0]:.1f},{_BOTTOM} {line} {xs[-1]:.1f},{_BOTTOM}"/>'
        f'<polyline class="curve" points="{line}"/></g>'
    )


def _across(seconds: Array | float, duration: float) -> Array:
    return _LEFT + (_RIGHT - _LEFT) * np.clip(np.asarray(seconds) / duration, 0, 1)


def _down(height: Array | float) -> Array:
    return _BOTTOM + (_TOP - _BOTTOM) * np.asarray(height)


def _ticks(top: float) -> list[float]:
    """Up to seven round numbers from zero."""
    decade = 10.0 ** math.floor(math.log10(top / 6))
    step = next(factor * decade for factor in (1, 2, 5, 10) if top / (factor * decade) < 7)
    return [count * step for count in range(int(top / step) + 1)]


def _level(height: float, label: str) -> str:
    y = _down(height)
    return (
        f'<path class="level" d="M{_LEFT} {y:.1f}H{_RIGHT}"/>'
        f'<text class="note" x="{_RIGHT - 4}" y="{y - 6:.1f}">{label}</text>'
    )


def _chart(name: str, label: str, ticks: Mapping[str, float], duration: float, marks: str) -> str:
    grid = "".join(
        f'<path class="grid" d="M{_LEFT} {_down(height):.1f}H{_RIGHT}"/>'
        f'<text class="y" x="{_LEFT - 8}" y="{_down(height) + 4:.1f}">{text}</text>'
        for text, height in ticks.items()
    )
    times = "".join(
        f'<text class="x" x="{_across(tick, duration):.1f}" y="{_BOTTOM + 19}">{tick:g} s</text>'
        for tick in _ticks(duration)
    )
    cursor = f'<path class="cursor" d="M{_LEFT} {_TOP}V{_BOTTOM}"/>'
    return (
        f'<svg id="{name}" class="chart" viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" '
        f'aria-label="{label}" data-left="{_LEFT}" data-right="{_RIGHT}">'
        f"{grid}{times}{marks}{cursor}</svg>"
    )
