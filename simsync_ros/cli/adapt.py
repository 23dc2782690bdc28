"""`simsync adapt`: fit a depth network to the site and the camera of trusted maps."""

import argparse
import shlex
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np
from tqdm import tqdm

from simsync_ros.adaptation.examples import Lesson, read_lesson
from simsync_ros.cli.options import read_settings
from simsync_ros.errors import InputError
from simsync_ros.io.atomic import replacing
from simsync_ros.parameters import override
from simsync_ros.report.summary import labelled

if TYPE_CHECKING:
    from simsync_ros.adaptation.recipe import Trial

_NO_BETTER = 1


class _NoBetter(Exception):
    """Leaves the block that would have written the file."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("maps", type=Path, nargs="+", metavar="MAP.db", help="trusted maps; they are only read")
    add("--depth", required=True, metavar="MODEL", help="the ONNX network to start from")
    add("--out", type=Path, required=True, metavar="NEW.onnx", help="a file that does not exist")
    add("--config", type=Path, metavar="YAML", help="parameters: plain, or a ROS parameter file")


def main(arguments: argparse.Namespace) -> int:
    config = override(read_settings(arguments.config), {"depth.source": arguments.depth})
    maps, out = arguments.maps, arguments.out
    if not find_spec("onnx"):
        raise InputError("it needs the `adapt` extra: pip install onnx")
    from simsync_ros.adaptation.graph import open_original
    from simsync_ros.adaptation.recipe import MOST_KEYFRAMES, adapt

    if len({path.resolve() for path in maps}) < len(maps):
        raise InputError("a map is given twice, so the model would be tested on what it has learnt")
    _require_free(out)
    open_original(config.depth)  # to refuse it before any work
    out.parent.mkdir(parents=True, exist_ok=True)
    try:
        with replacing(out) as partial, TemporaryDirectory(prefix="simsync-") as scratch:
            partial.touch()  # so that a folder that cannot be written fails before the work
            lessons = [
                read_lesson(path, config, max(1, MOST_KEYFRAMES // len(maps)))
                for path in tqdm(maps, "solving", unit="map", disable=None)
            ]
            trial = adapt(lessons, config.depth, partial, Path(scratch))
            print(labelled(_rows(trial, lessons)))
            if not (trial.is_sharper or trial.gives_metres):
                raise _NoBetter
            _require_free(out)
    except _NoBetter:
        print(
            f"simsync adapt: {out} was not written, since it is no better than {arguments.depth} "
            "on the keyframes that were held out; add maps that see the site from more places",
            file=sys.stderr,
        )
        return _NO_BETTER
    print(f"Use it with: --depth {shlex.quote(str(out))}")
    return 0


def _require_free(out: Path) -> None:
    if out.exists() or out.is_symlink():
        raise InputError(f"{out} exists; remove it or give another --out")


def _rows(trial: "Trial", lessons: Sequence[Lesson]) -> dict[str, str]:
    depth = f"AbsRel {trial.error_before:.3f} before and {trial.error_after:.3f} after"
    without = [f"{one.path} {one.why_no_metres}" for one in lessons if one.why_no_metres]
    found = f"recognised in {len(trial.scale_errors)} of {trial.metric_held_out} keyframes"
    if trial.scale_errors:
        found += f", with a median scale error of {np.median(trial.scale_errors):.1%}"
    if trial.gives_metres:
        metres = "; ".join([f"at this site, which is {found}", *without])
    elif len(without) == len(lessons):
        metres = f"none, since {' and '.join(without)}"
    else:
        metres = f"none, since the site is {found}"
    return {
        "Keyframes": f"{trial.keyframes}, of which {trial.held_out} were held out for this test",
        "Depth": depth + ("" if trial.is_sharper else ", so the network is left as it is"),
        "Metres": metres + "; the network's own are not kept" * trial.was_metric,
    }
