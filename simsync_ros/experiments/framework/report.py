"""What an experiment returns: its measurements, and how to tabulate and plot them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np

Row: TypeAlias = dict[str, Any]
Statistic: TypeAlias = Literal["median", "mean", "max", "count"]


@dataclass(frozen=True)
class Column:
    """A measurement, and the statistic that sums it up over runs. "count" counts true values."""

    key: str
    label: str
    statistic: Statistic = "median"

    def values(self, rows: Iterable[Row]) -> list[float]:
        """The measurement in those rows that have it; a missing key, None or NaN has not."""
        values = [float(row[self.key]) for row in rows if row.get(self.key) is not None]
        return [value for value in values if not math.isnan(value)]

    def summary(self, rows: Iterable[Row]) -> float:
        """The statistic over the rows, with a count as a share of them. NaN without values."""
        values = self.values(rows)
        if not values:
            return math.nan
        return float(getattr(np, "mean" if self.statistic == "count" else self.statistic)(values))


@dataclass(frozen=True)
class Panel:
    """A plot of column `y` against the setting `x`: curves if that is a number, otherwise bars.

    Each value of the setting `series` gets a colour. Only rows that agree with `where` are drawn.
    """

    x: str
    y: str
    series: str | None = "method"
    where: Mapping[str, Any] = field(default_factory=dict)
    log_x: bool = False
    log_y: bool = False


@dataclass(frozen=True)
class Report:
    """One row per measurement, summed up by `columns` over rows that agree in their `settings`.

    `settings` maps a key to its label. `notes` are sentences for the reader; they say which data
    was used, and in particular where generated data stands in for the paper's.
    """

    title: str
    rows: Sequence[Row]
    settings: Mapping[str, str]
    columns: Sequence[Column]
    panels: Sequence[Panel]
    notes: Sequence[str] = ()


def grouped(rows: Iterable[Row], keys: Iterable[str]) -> dict[tuple[Any, ...], list[Row]]:
    """The rows by their values under the keys, in order of first appearance."""
    keys = list(keys)
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row.get(key) for key in keys), []).append(row)
    return groups
