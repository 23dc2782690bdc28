"""`simsync run`: map a recording offline, without ROS."""

import argparse
import sys
import time
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from simsync_ros.cli.options import add_input_arguments, load_config, open_input
from simsync_ros.cli.saving import (
    INTERRUPTED,
    deferred_interrupt,
    interruption_notice,
    save_or_rescue,
)
from simsync_ros.cli.second_visit import add_map_arguments, open_saved_map
from simsync_ros.cli.verdicts import add_require_trusted, trust_status
from simsync_ros.errors import InputError
from simsync_ros.io.datasets.lens_guess import UNKNOWN_LENS
from simsync_ros.io.datasets.sequences import Sequence
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.offline.second_visit import visit
from simsync_ros.offline.self_calibration import survey
from simsync_ros.parameters import override
from simsync_ros.report.saved_run import read_run
from simsync_ros.report.summary import summary
from simsync_ros.results.staging import Stage, prepare_output
from simsync_ros.vision.records import Frame


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add_map_arguments(parser)
    add_require_trusted(parser)


def main(arguments: argparse.Namespace) -> int:
    config = load_config(arguments)
    sequence = open_input(arguments, config)
    saved_map = open_saved_map(arguments, config)
    prepare_output(arguments.out)
    start = time.monotonic()
    rig = sequence.rig
    if sequence.guessed:
        rig = replace(rig, camera=survey(sequence, rig, config))
        config = override(config, UNKNOWN_LENS)
    with deferred_interrupt() as interrupts:
        facts: dict[str, object] = {"name": sequence.name}
        try:
            with closing(_frames(sequence, interrupts, facts)) as frames:
                if saved_map is None:
                    run = map_frames(frames, rig, config)
                else:
                    run = visit(frames, rig, config, saved_map, arguments.localize_only)
        except InputError as error:
            if not interrupts:
                raise
            print(f"Interrupted, with nothing to save: {error}", file=sys.stderr)
            return INTERRUPTED
        seconds = time.monotonic() - start

        def save(out_dir: Path) -> Path:
            with Stage(out_dir) as stage:
                run.write(stage.path, sequence.ground_truth, **facts)
                return stage.commit(interrupted=bool(interrupts))

        folder = save_or_rescue(save, arguments.out)
    print(f"Mapped {run.frames} frames in {seconds:.1f} s, {run.frames / seconds:.1f} a second.")
    saved = read_run(folder, sequence.ground_truth)
    print(summary(saved))
    if no_grid := run.grid[1]:
        print(f"There is {no_grid}.")
    if interrupts:
        print(interruption_notice(arguments.out, folder))
        return INTERRUPTED
    return trust_status(arguments, saved.verdict)


def _frames(
    sequence: Sequence, interrupts: list[float], facts: dict[str, object]
) -> Generator[Frame, None, None]:
    """Those before an interrupt. `facts` gets what run.json says of them.

    The bar appears with the first frame, so an error before that stands alone on its line.
    """
    with tqdm(sequence, "mapping", unit="frame", disable=None) as frames:
        for frame in frames:
            if interrupts:
                facts["interrupted"] = True
                break
            facts.setdefault("start_ns", int(frame.stamp_ns))
            yield frame
    if interrupts:
        print("Finishing what is mapped so far; interrupt again to give it up", file=sys.stderr)
