"""A report's panels as one picture."""

import io
import math
import textwrap

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from simsync_ros.experiments.framework.report import Column, Panel, Report, Row, grouped
from simsync_ros.experiments.framework.tables import setting_text

_PANEL_INCHES = (4.4, 3.2)
_LEGEND_INCHES = 1.6
_NOTE_INCHES = 0.16
_NOTE_CHARACTERS_PER_PANEL = 70
_MARKERS = "osD^vPX*"


def png(report: Report) -> bytes:
    """The figure. It carries the notes, so that it says what its data is wherever it is copied."""
    count = len(report.panels)
    across = 2 if count == 4 else min(count, 3)
    down = math.ceil(count / across)
    notes = textwrap.wrap(" ".join(report.notes), _NOTE_CHARACTERS_PER_PANEL * across)
    width = across * _PANEL_INCHES[0] + _LEGEND_INCHES
    height = down * _PANEL_INCHES[1] + (len(notes) + 2) * _NOTE_INCHES
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(_literal(report.title))
    figure.supxlabel(_literal("\n".join(notes)), fontsize=8, color="0.3")
    styles: dict[str, int] = {}
    handles: dict[str, Artist] = {}
    for index, panel in enumerate(report.panels):
        axes = figure.add_subplot(down, across, index + 1)
        _draw(axes, report, panel, styles)
        if panel.series:
            handles |= {
                label: mark for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)
            }
    if handles:
        names = dict.fromkeys(report.settings[p.series] for p in report.panels if p.series)
        figure.axes[across - 1].legend(
            list(handles.values()),
            list(handles),
            title=_literal(" or ".join(names)),
            loc="upper left",
            bbox_to_anchor=(1.02, 1.0),
            fontsize=8,
            title_fontsize=8,
        )
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    return picture.getvalue()


def _draw(axes: Axes, report: Report, panel: Panel, styles: dict[str, int]) -> None:
    """Draw one panel. `styles` keeps a series in one colour throughout the figure."""
    column = next(column for column in report.columns if column.key == panel.y)
    rows = [
        row
        for row in report.rows
        if column.values([row]) and all(row.get(k) == v for k, v in panel.where.items())
    ]
    places = list(dict.fromkeys(row[panel.x] for row in rows))
    as_bars = any(isinstance(place, str) for place in places)
    series = grouped(rows, [panel.series or ""])
    for rank, ((name,), members) in enumerate(series.items()):
        label = _literal(setting_text(name))
        style = styles.setdefault(label, len(styles))
        groups = {place: group for (place,), group in grouped(members, [panel.x]).items()}
        if as_bars:
            width = 0.8 / len(series)
            centres = [places.index(place) - 0.4 + (rank + 0.5) * width for place in groups]
            heights = np.ma.masked_invalid([column.summary(group) for group in groups.values()])
            axes.bar(centres, heights.filled(np.nan), width, color=f"C{style}", label=label)
        else:
            _curve(axes, column, dict(sorted(groups.items())), style, label)
    if as_bars:
        axes.set_xticks(range(len(places)), [_literal(textwrap.fill(str(p), 14)) for p in places])
        axes.tick_params(axis="x", labelsize=8)
    _decorate(axes, report, panel, column)


def _curve(
    axes: Axes, column: Column, groups: dict[float, list[Row]], style: int, label: str
) -> None:
    """A line through the statistic; a median also gets the band between the quartiles."""
    colour, marker = f"C{style}", _MARKERS[style % len(_MARKERS)]
    heights = [column.summary(group) for group in groups.values()]
    axes.plot(list(groups), heights, color=colour, marker=marker, mfc="none", label=label)
    if column.statistic == "median":
        # Interpolating between ranks would turn the infinite error of a failure into NaN.
        low, high = np.transpose(
            [np.quantile(column.values(g), [0.25, 0.75], method="nearest") for g in groups.values()]
        )
        axes.fill_between(list(groups), low, high, color=colour, alpha=0.12, linewidth=0)


def _decorate(axes: Axes, report: Report, panel: Panel, column: Column) -> None:
    chosen = [
        v if isinstance(v, str) else f"{report.settings[k]} = {setting_text(v)}"
        for k, v in panel.where.items()
    ]
    statistic = "share" if column.statistic == "count" else column.statistic
    axes.set_title(_literal(", ".join(chosen)), fontsize=10)
    axes.set_xlabel(_literal(report.settings[panel.x]))
    axes.set_ylabel(_literal(f"{column.label}, {statistic}"))
    if panel.log_x:
        axes.set_xscale("log")
    if panel.log_y and 0 < axes.dataLim.y1 < math.inf:
        axes.set_yscale("log")
    if column.statistic == "count":
        axes.set_ylim(-0.05, 1.05)
    axes.set_axisbelow(True)
    axes.grid(alpha=0.3)


def _literal(text: str) -> str:
    """Keep Matplotlib from reading a file name with dollar signs as a formula."""
    return text.replace("$", r"\$")
