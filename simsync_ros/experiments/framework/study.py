"""The settings of one run of an experiment, and its seeded trials."""

import argparse
import itertools
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Study:
    """What the user asked for. `options` holds the arguments that the experiment declared."""

    seed: int = 0
    runs: int = 1
    quick: bool = False
    options: argparse.Namespace = field(default_factory=argparse.Namespace)

    def rng(self, *key: object) -> np.random.Generator:
        """A generator that depends on the seed and on the text of `key` alone."""
        return np.random.default_rng([self.seed, *(zlib.crc32(str(k).encode()) for k in key)])

    def progress(self, items: Iterable[_Item], unit: str = "trial") -> Iterable[_Item]:
        """The items, behind a progress bar on stderr."""
        return tqdm(items, unit=unit, mininterval=1.0, dynamic_ncols=True)

    def trials(self, **axes: Iterable[Any]) -> Iterator[tuple[dict[str, Any], np.random.Generator]]:
        """Every combination of the axes' values, `runs` times, behind a progress bar.

        Yields the setting, with the key "run" added, and a generator seeded from it. A trial thus
        draws the same data however many others there are, in quick mode as in the full one.
        """
        axes = {**axes, "run": range(self.runs)}
        for values in self.progress(list(itertools.product(*axes.values()))):
            yield dict(zip(axes, values, strict=True)), self.rng(*values)


def timed(function: Callable[..., _Item], *arguments: Any, **options: Any) -> tuple[_Item, float]:
    """The function's result and the CPU seconds it took, which other processes do not inflate."""
    start = time.process_time()
    result = function(*arguments, **options)
    return result, time.process_time() - start
