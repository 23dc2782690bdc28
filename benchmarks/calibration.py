"""`--calibration auto` beside the published calibration: focal length, ATE and CPU time.

    python benchmarks/calibration.py DATA MODEL.onnx [--only CLIP ...] [--modes MODE ...]

DATA is as for accuracy.py. Every run is monocular. `auto` surveys first, as `simsync run` does;
`live` starts from the first guess, as the tracker node does. The whole takes about a quarter of an
hour of one core.
"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from accuracy import CLIPS

from simsync_ros.config import Config
from simsync_ros.evaluation import evaluate
from simsync_ros.io.datasets.lens_guess import AUTO, UNKNOWN_LENS
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.mapping.camera_estimate import CameraEstimate, estimate_camera
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.offline.self_calibration import survey
from simsync_ros.offline.warmup import warm_up
from simsync_ros.parameters import override

_CLIPS = ("fr1_xyz", "HoloLens", "EuRoC MH05", "KITTI 00", "KITTI raw 0005")
_GIVEN, _LIVE = "given", "live"
_MODES = _GIVEN, AUTO, _LIVE


class Outcome(NamedTuple):
    """One run."""

    estimate: CameraEstimate
    ate: float
    seconds: float  # of CPU, on all threads
    causes: list[str]  # of distrust


def measure(folder: Path, mode: str, config: Config) -> Outcome:
    """Map a recording in one of the modes."""
    options = {} if mode == _GIVEN else {"calibration": Path(AUTO), "may_guess": True}
    sequence = open_sequence(folder, **options)
    if sequence.ground_truth is None:
        raise SystemExit(f"{folder} has no ground truth")
    start = time.process_time()
    camera = survey(sequence, sequence.rig, config) if mode == AUTO else sequence.camera
    result = map_frames(sequence, camera, override(config, UNKNOWN_LENS if options else {})).result
    seconds = time.process_time() - start
    poses = result.trajectory
    ate = evaluate(poses, sequence.ground_truth, True).ate
    causes = sorted({doubt.cause for doubt in result.quality.doubts})
    return Outcome(estimate_camera(camera, result), ate, seconds, causes)


def cells(folder: Path, outcome: Outcome, given: Outcome | None) -> list[str]:
    """The errors against the published calibration, and the time against the run with it."""
    published, camera = open_sequence(folder).camera, outcome.estimate.camera
    deviation = outcome.estimate.focal_deviation
    centre_px = np.hypot(camera.cx - published.cx, camera.cy - published.cy)
    lens = f"{camera.fx / published.fx - 1:+.1%}", f"{deviation or np.inf:.1%}", f"{centre_px:.0f}"
    ratio = f" ({outcome.seconds / given.seconds:.2f})" if given else ""
    return [
        *(("",) * len(lens) if outcome is given else lens),
        f"{outcome.ate:.3g}",
        f"{outcome.seconds:.0f}{ratio}",
        "; ".join(outcome.causes) or "trusted",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("model", type=Path)
    parser.add_argument("--only", nargs="+", choices=CLIPS, default=_CLIPS, metavar="CLIP")
    parser.add_argument("--modes", nargs="+", choices=_MODES, default=_MODES)
    arguments = parser.parse_args()
    config = override(Config(), {"depth.source": str(arguments.model)})
    warm_up(config)
    print("| Clip | Mode | Focal length | Deviation | Centre, px | ATE, m | CPU, s | Verdict |")
    print("|---|---|---|---|---|---|---|---|")
    for title in arguments.only:
        if not (folder := arguments.data / CLIPS[title].folder).exists():
            continue
        outcomes = {}
        for mode in sorted(set(arguments.modes), key=_MODES.index):
            outcomes[mode] = measure(folder, mode, config)
            row = cells(folder, outcomes[mode], outcomes.get(_GIVEN))
            print(f"| {title} | {mode} | {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
