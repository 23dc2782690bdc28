"""`simsync run`: map a recording offline, without ROS."""

import argparse
import tempfile
import time
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from simsync_ros.cli.options import add_input_arguments, load_config, open_input
from simsync_ros.cli.verdicts import add_require_trusted, trust_status
from simsync_ros.errors import InputError
from simsync_ros.io.datasets.lens_guess import UNKNOWN_LENS
from simsync_ros.io.datasets.sequences import Sequence
from simsync_ros.io.formats.occupancy import Grid
from simsync_ros.mapping.camera_estimate import CameraEstimate, estimate_camera
from simsync_ros.mapping.state.calibration import is_guess
from simsync_ros.offline.pipeline import Run, map_frames
from simsync_ros.offline.products import MAP_FILE, final_grid, write_map
from simsync_ros.offline.self_calibration import survey
from simsync_ros.parameters import override
from simsync_ros.report.saved_run import read_run
from simsync_ros.report.summary import summary
from simsync_ros.results.folder import prepare_output, write_results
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
    grid, no_grid = final_grid(run.mapper, run.result, sequence.rig.base_from_camera, config.grid)
    guessed = is_guess(rig.camera, config.mapping.lens_error)
    camera = estimate_camera(rig.camera, run.result) if guessed else None
    _save(arguments.out, run, grid, camera, sequence)
    print(f"Mapped {run.frames} frames in {seconds:.1f} s, {run.frames / seconds:.1f} a second.")
    saved = read_run(arguments.out, sequence.ground_truth)
    print(summary(saved))
    if no_grid:
        print(f"There is {no_grid}.")
    return trust_status(arguments, saved.verdict)


def _frames(sequence: Sequence) -> Generator[Frame, None, None]:
    """The bar appears with the first frame, so an error before that stands alone on its line."""
    yield from tqdm(sequence, "mapping", unit="frame", disable=None)


def _save(
    out_dir: Path, run: Run, grid: Grid | None, camera: CameraEstimate | None, sequence: Sequence
) -> None:
    """If the disk has filled up meanwhile, the work goes to the temporary folder."""

    def write(folder: Path) -> None:
        write_results(
            *(folder, run.result, run.cloud, run.history, sequence.ground_truth),
            grid=grid,
            camera=camera,
            name=sequence.name,
            frames=run.frames,
            timings=run.timings,
        )
        write_map(folder / MAP_FILE, run.mapper, sequence.rig.base_from_camera)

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
