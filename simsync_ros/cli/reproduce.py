"""`simsync reproduce NAME`: run one of the papers' experiments and write its table and figure."""

import argparse
import shlex
from pathlib import Path
from types import ModuleType
from typing import NoReturn

from simsync_ros.errors import InputError
from simsync_ros.experiments.framework import Study, catalog, tables
from simsync_ros.io.atomic import replacing

_QUICK_RUNS = 2
_MAX_RUNS = 10_000


class _ExperimentParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    summaries = catalog.summaries()
    parser.add_argument("name", metavar="NAME", choices=summaries, help="one of the experiments")
    options = parser.add_argument(
        "options",
        nargs=argparse.REMAINDER,
        help="--quick, --seed, --runs, --out and data paths; see simsync reproduce NAME --help",
    )
    options.required = False
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "experiments:" + "".join(f"\n  {n:22}{s}" for n, s in summaries.items())


def main(arguments: argparse.Namespace) -> int:
    experiment = catalog.load(arguments.name)
    options = _parser(arguments.name, experiment).parse_args(arguments.options)
    study = _study(options, experiment.RUNS)
    # Both of these can fail, and should do so before the minutes of computing.
    from simsync_ros.experiments.framework import figures

    options.out.mkdir(parents=True, exist_ok=True)

    report = experiment.run(study)
    command = shlex.join(["simsync", "reproduce", arguments.name, *arguments.options])
    summary = tables.markdown(report, command)
    print(summary)
    stem = options.out / arguments.name
    _write(stem.with_suffix(".csv"), tables.measurements(report).encode())
    _write(stem.with_suffix(".md"), summary.encode())
    _write(stem.with_suffix(".png"), figures.png(report))
    print(f"Wrote {stem}.md, .csv and .png")
    return 0


def _parser(name: str, experiment: ModuleType) -> argparse.ArgumentParser:
    parser = _ExperimentParser(
        prog=f"simsync reproduce {name}", description=experiment.__doc__, allow_abbrev=False
    )
    parser.add_argument(
        "--out", type=Path, default=Path("out"), metavar="DIR", help="for the results (default out)"
    )
    parser.add_argument("--seed", type=int, default=0, help="of all random draws (default 0)")
    parser.add_argument("--quick", action="store_true", help="fewer settings and fewer runs")
    parser.add_argument(
        "--runs", type=int, metavar="N", help=f"runs per setting (default {experiment.RUNS})"
    )
    if hasattr(experiment, "add_arguments"):
        experiment.add_arguments(parser)
    return parser


def _study(options: argparse.Namespace, default_runs: int) -> Study:
    runs = options.runs
    if runs is None:
        runs = min(default_runs, _QUICK_RUNS) if options.quick else default_runs
    if not 1 <= runs <= _MAX_RUNS:
        raise InputError(f"--runs must be from 1 to {_MAX_RUNS}, got {runs}")
    if options.seed < 0:
        raise InputError(f"--seed must not be negative, got {options.seed}")
    return Study(options.seed, runs, options.quick, options)


def _write(path: Path, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)
