"""How a map of one rendered room grows and heals over many visits, each a session of its own.

    python benchmarks/many_visits.py [--passes N] [--seed S] [CASE...]

same: the paths differ a little. pallet: it stands elsewhere each day. light: every other visit
is dim. bad: the first visit has a cut, which the verdict doubts.
"""

import argparse
from dataclasses import replace

import numpy as np

from simsync_ros.config import Config
from simsync_ros.geometry.alignment import align
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.parameters import override
from simsync_ros.sim.room import Footage, loop, pinhole, room
from simsync_ros.sim.room.pallets import with_pallet
from simsync_ros.slam.core import SlamCore
from simsync_ros.slam.link import LOCKSTEP
from simsync_ros.vision.sensors import Rig

CAMERA, FRAMES, CASES = pinhole(320, 240), 90, ("same", "pallet", "light", "bad")
CONFIG = override(Config(), {"depth.source": "sensor", "tracking.points": 250})


def run(case: str, passes: int, seed: int) -> None:
    """Print the keyframes after each pass, with a ! where the map is not trusted."""
    mapper, empty, rng = Mapper(CONFIG), room(seed), np.random.default_rng(seed)
    print(f"{case:7}", end="")
    for day in range(passes):
        poses = loop(
            FRAMES, laps=1.0, radius=rng.uniform(1.2, 1.4), heading_deg=rng.uniform(145, 155)
        )
        poses = poses[:40] + poses[46:] if case == "bad" and not day else poses
        spot = 2.2 * np.cos(day), 2.0 * np.sin(day)
        scene = with_pallet(empty, *spot, np.degrees(day)) if case == "pallet" else empty
        with SlamCore(CONFIG, LOCKSTEP, mapper, day) as slam:
            for frame in Footage(scene, poses, CAMERA, 10, noise=1, seed=day):
                frame = replace(frame, stamp_ns=frame.stamp_ns + day * 86_400 * 10**9)
                if case == "light" and day % 2:
                    frame = replace(frame, image=frame.image // 3)
                slam.add_frame(frame, Rig(CAMERA))
            slam.link.drain()
        result = mapper.solve(final=day == passes - 1)
        mark = "" if result.quality.trusted else "!"
        print(f" {len(mapper.state.graph.vertices)}{mark}", end="", flush=True)
    own = result.trajectories[passes - 1]
    truth = np.array([pose.translation for pose in poses])[-len(own) :]
    error = np.sqrt(
        np.mean((align(own.positions, truth, fixed_scale=True).apply(own.positions) - truth) ** 2)
        * 3
    )
    print(f"; {result.segments} segments, last pass {error:.3f} m off", *result.quality.reasons[:2])


def main() -> None:
    """Run each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--passes", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    for case in given.cases:
        run(case, given.passes, given.seed)


if __name__ == "__main__":
    main()
