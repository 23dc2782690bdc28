"""`simsync run`: map a recording offline, without ROS."""

import argparse
import tempfile
import time
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from tqdm import tqdm

from simsync_ros.cli.options import add_input_arguments, load_config, open_input
from simsync_ros.cli.verdicts import add_require_trusted, trust_status
from simsync_ros.errors import InputError
from simsync_ros.io.datasets.lens_guess import UNKNOWN_LENS
from simsync_ros.io.datasets.sequences import Sequence
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.offline.self_calibration import survey
from simsync_ros.parameters import override
from simsync_ros.report.saved_run import read_run
from simsync_ros.report.summary import summary
from simsync_ros.results.folder import prepare_output
from simsync_ros.results.run import Run
from simsync_ros.vision.records import Frame


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add_require_trusted(parser)


def main(arguments: argparse.Namespace) -> int:
    config = load_config(arguments)
    sequence = open_input(arguments, config)
    prepare_output(arguments.out)
    start = time.monotonic()
    rig = sequence.rig
    if sequence.guessed:
        rig = replace(rig, camera=survey(sequence, rig, config))
        config = override(config, UNKNOWN_LENS)
    with closing(_frames(sequence)) as frames:
        run = map_frames(frames, rig, config)
    seconds = time.monotonic() - start
    _save(arguments.out, run, sequence)
    print(f"Mapped {run.frames} frames in {seconds:.1f} s, {run.frames / seconds:.1f} a second.")
    saved = read_run(arguments.out, sequence.ground_truth)
    print(summary(saved))
    if no_grid := run.grid[1]:
        print(f"There is {no_grid}.")
    return trust_status(arguments, saved.verdict)


def _frames(sequence: Sequence) -> Generator[Frame, None, None]:
    """The bar appears with the first frame, so an error before that stands alone on its line."""
    yield from tqdm(sequence, "mapping", unit="frame", disable=None)


def _save(out_dir: Path, run: Run, sequence: Sequence) -> None:
    """If the disk has filled up meanwhile, the work goes to the temporary folder."""
    write = partial(run.save, ground_truth=sequence.ground_truth, name=sequence.name)
    try:
        write(out_dir)
    except (OSError, InputError) as error:
        cause = getattr(error, "strerror", None) or error
        failure = f"cannot write the results to {out_dir}: {cause}"
        try:
            write(refuge := Path(tempfile.mkdtemp(prefix="simsync-")))
        except (OSError, InputError):
            raise OSError(failure) from error
        raise OSError(f"{failure}; they are in {refuge} instead") from error
