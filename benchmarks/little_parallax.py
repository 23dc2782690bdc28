"""Trajectory error on rendered clips with little parallax.

    python benchmarks/little_parallax.py MODEL.onnx [--seeds N] [--cases CASE ...]

`turn` is a hand-held camera with a rolling shutter that turns on the spot for 6 s. `ramp` is 51 m
round a bend, with a guard rail and far scenery. cases.py explains the cases.
"""

import argparse
import itertools

from cases import Case, changed

from simsync_ros.config import Config
from simsync_ros.evaluation import evaluate
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.parameters import override
from simsync_ros.sim.room import Footage, bend, look_around, pinhole, ramp, room


def turning(seed: int) -> Footage:
    """At 30 Hz, with motion blur and a readout of 30 ms."""
    poses = look_around(180, seed=seed)
    return Footage(room(seed, contrast=0.6), poses, blur=0.5, noise=2, readout=0.9)


def driving(seed: int) -> Footage:
    """With a camera like KITTI's. From seed 3 on, bushes stand in the middle distance."""
    scene = ramp(seed, bushes=12 if seed > 2 else 0)
    return Footage(scene, bend(), pinhole(1240, 376, 82), fps=10, noise=2)


CLIPS = {"turn": turning, "ramp": driving}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--only", nargs="+", choices=CLIPS, default=list(CLIPS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cases", nargs="+", default=["plain"], metavar="CASE")
    arguments = parser.parse_args()
    print("| Clip | Seed | Case | ATE, m | Trusted |\n|---|---|---|---|---|")
    for title, seed in itertools.product(arguments.only, range(arguments.seeds)):
        footage, source = CLIPS[title](seed), {"depth.source": arguments.model}
        plain = Case(list(footage), len(footage), footage.camera, footage.ground_truth, source)
        for name in arguments.cases:
            case = plain
            for change in name.split(","):
                case = changed(case, change)
            result = map_frames(
                case.frames, case.camera, override(Config(), case.parameters)
            ).result
            ate = evaluate(result.trajectory, case.truth, True).ate
            print(
                f"| {title} | {seed} | {name} | {ate:.3g} | {result.quality.trusted} |", flush=True
            )


if __name__ == "__main__":
    main()
