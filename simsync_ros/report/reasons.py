"""The doubts about a map, in one sentence for each cause."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from simsync_ros.io.text.tables import NANOSECONDS

_NUMBER = re.compile(r"\d+(\.\d+)?")
_MOST_SPANS = 3
_TOUCHING_NS = NANOSECONDS // 10  # the last digit that is shown

_Span = tuple[int, int]


def grouped_reasons(doubts: Iterable[Mapping[str, Any]], start_ns: int) -> list[str]:
    """`doubts` are as in quality.json. The cause that puts the most time in doubt comes first.

    Causes that differ only in their figures are one, in the words of its longest doubt.
    """
    groups = defaultdict(list)
    for doubt in sorted(doubts, key=lambda doubt: doubt["first_ns"] - doubt["last_ns"]):
        groups[_NUMBER.sub("", doubt["cause"]), doubt["cure"]].append(doubt)
    found = [
        (_joined((doubt["first_ns"], doubt["last_ns"]) for doubt in group), group[0])
        for group in groups.values()
    ]
    found.sort(key=lambda pair: (-_duration_ns(pair[0]), -len(pair[0])))
    return [f"{one['cause']} ({_when(spans, start_ns)}); {one['cure']}" for spans, one in found]


def _joined(spans: Iterable[_Span]) -> list[_Span]:
    joined: list[_Span] = []
    for first, last in sorted(spans):
        if joined and first <= joined[-1][1] + _TOUCHING_NS:
            joined[-1] = joined[-1][0], max(joined[-1][1], last)
        else:
            joined.append((first, last))
    return joined


def _duration_ns(spans: Sequence[_Span]) -> int:
    return sum(last - first for first, last in spans)


def _when(spans: Sequence[_Span], start_ns: int) -> str:
    """The longest spans, in the order of time."""
    shown = sorted(sorted(spans, key=lambda span: span[0] - span[1])[:_MOST_SPANS])
    ends = ([f"{max(stamp - start_ns, 0) / NANOSECONDS:.1f}" for stamp in span] for span in shown)
    text = ", ".join(" to ".join(dict.fromkeys(pair)) + " s" for pair in ends)
    if more := len(spans) - len(shown):
        text += f" and {more} more, {_duration_ns(spans) / NANOSECONDS:.1f} s in all"
    return f"at {text}"
