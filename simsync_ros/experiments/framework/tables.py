"""A report as text: the summary in Markdown, and every measurement as CSV."""

import csv
import io
from typing import Any

from simsync_ros.experiments.framework.report import Column, Report, Row, grouped


def markdown(report: Report, command: str) -> str:
    """The title, the command that repeats the experiment, the notes and the summary table."""
    header = [*report.settings.values(), *map(_heading, report.columns)]
    body = [
        [*map(setting_text, setting), *(_cell(column, rows) for column in report.columns)]
        for setting, rows in grouped(report.rows, report.settings).items()
    ]
    cells = [[" ".join(text.split()).replace("|", r"\|") for text in r] for r in [header, *body]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    table = "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells)
    return "\n\n".join([f"# {report.title}", f"    {command}", *report.notes, table]) + "\n"


def measurements(report: Report) -> str:
    """Every row of the report as CSV."""
    text = io.StringIO()
    keys = dict.fromkeys(key for row in report.rows for key in row)
    writer = csv.DictWriter(text, keys, lineterminator="\n")
    writer.writeheader()
    writer.writerows(report.rows)
    return text.getvalue()


def setting_text(value: Any) -> str:
    """A setting's value as tables and figures show it."""
    if value is None:
        return "-"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _heading(column: Column) -> str:
    return column.label if column.statistic == "count" else f"{column.label}, {column.statistic}"


def _cell(column: Column, rows: list[Row]) -> str:
    values = column.values(rows)
    if not values:
        return "-"
    if column.statistic == "count":
        return f"{sum(map(bool, values))}/{len(values)}"
    summary = column.summary(rows)
    return f"{summary:.0f}" if 100 <= abs(summary) < 1e6 else f"{summary:.3g}"
