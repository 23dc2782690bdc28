"""Localising in a rendered room that has changed since it was mapped.

    python benchmarks/changed_room.py [--depth sensor|stereo|network] [--seeds N] [--wheels]

Each seed is another room, and another print and place of the pallet. The second day's path is not
the first's. The room has little contrast, so that the pallet has most of the matches.
"""

import argparse
from dataclasses import replace

import numpy as np

from simsync_ros.config import Config
from simsync_ros.evaluation import evaluate
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.parameters import override
from simsync_ros.sim.room import DEMO_MODEL, Footage, look, pinhole, room
from simsync_ros.sim.room.pallets import with_pallet
from simsync_ros.sim.room.sensors import RigFootage, Wheels
from simsync_ros.slam.core import SlamCore
from simsync_ros.slam.link import LOCKSTEP
from simsync_ros.vision.sensors import Rig, RightCamera

CAMERA, FPS = pinhole(320, 240), 10
RIGHT = RightCamera(CAMERA, Sim3(translation=np.array([0.12, 0, 0])))


def sweep(first_deg: float, last_deg: float, radius: float, side_deg: float) -> list[Sim3]:
    """Round the middle of the room, looking across it."""
    angles = side_deg + np.linspace(first_deg, last_deg, round(abs(last_deg - first_deg) / 4))
    spots = -radius * np.c_[np.cos(np.radians(angles)), np.sin(np.radians(angles))]
    return [look((*spot, 1.3), angle, -10) for spot, angle in zip(spots, angles, strict=True)]


def score(name: str, poses: list[Sim3], reports: list, world_from_map: Sim3) -> None:
    """One line: . is within 10 cm, o within 30 cm, X worse, and - not usable."""
    errors = np.full(len(poses), np.nan)
    for row, (pose, report) in enumerate(zip(poses, reports, strict=True)):
        if report.integrity.usable:
            placed = (world_from_map @ report.pose.pose).translation
            errors[row] = np.linalg.norm(placed - pose.translation)
    marks = "".join(
        "-" if np.isnan(e) else "." if e < 0.1 else "o" if e < 0.3 else "X" for e in errors
    )
    worst = np.nanmax(errors, initial=0)
    print(f"  {name:14} {np.mean(errors < 0.1):4.0%} within 10 cm, worst {worst:.2f} m  {marks}")


def run(seed: int, config: Config, rig: Rig) -> None:
    """Map one room, and localise in each of its later states."""
    side, empty = 90.0 * seed, room(seed, contrast=0.5)
    turn = look((0, 0, 0), side).rotation @ look((0, 0, 0), 0).rotation.T

    def placed(x: float, y: float, yaw_deg: float = 0):
        return with_pallet(empty, *(turn @ (x, y, 0))[:2], side + yaw_deg, seed)

    def filmed(scene, poses):
        footage = Footage(scene, poses, CAMERA, FPS, noise=2)
        frames = RigFootage(footage, rig, Wheels() if rig.base_from_camera else None)
        if config.depth.source == "sensor":
            frames = (
                replace(f, depth=exact.depth) for f, exact in zip(frames, footage, strict=True)
            )
        return list(frames), footage.ground_truth

    first_day, truth = filmed(placed(1.4, 0), sweep(-100, 100, 0.8, side))
    with SlamCore(config, LOCKSTEP) as slam:
        for frame in first_day:
            slam.add_frame(frame, rig)
        result, mapper = slam.finish().result, slam.mapper
    estimate = Trajectory(result.frame_stamps_ns, result.frame_rotations, result.frame_positions)
    errors = evaluate(estimate, truth, with_scale=not result.metric)
    print(f"seed {seed}: the map is {errors.ate:.3f} m off")
    way, ahead = sweep(-60, 60, 0.65, side), sweep(0, 40, 0.65, side)
    carried = [*sweep(-90, -60, 0.65, side), *ahead, *sweep(-50, -80, 0.9, side)]
    cases = {
        "moved 0.7 m": (placed(1.4, 0.7), way),
        "moved 0.35 m": (placed(1.4, -0.35), way),
        "moved close": (placed(0.7, 0), way),
        "turned round": (placed(1.4, 0, 180), way),
        "removed": (empty, way),
        "parked": (placed(1.4, 0.7), ahead[:1] * 12),
        "carried": (placed(1.4, 0.7), carried),
    }
    for name, (scene, poses) in cases.items():
        frames = filmed(scene, poses)[0]
        if name == "carried":  # of which the wheels know nothing
            frames = [replace(frame, odom_from_base=frames[0].odom_from_base) for frame in frames]
        with SlamCore(config, LOCKSTEP, mapper, 1, localize_only=True) as slam:
            reports = [slam.add_frame(frame, rig) for frame in frames]
        score(name, poses, reports, errors.truth_from_estimate)


def main() -> None:
    """Run each seed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--depth", choices=("sensor", "stereo", "network"), default="sensor")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--wheels", action="store_true")
    given = parser.parse_args()
    source = str(DEMO_MODEL) if given.depth == "network" else given.depth
    config = override(Config(), {"depth.source": source, "tracking.points": 250})
    right, mount = RIGHT if source == "stereo" else None, look((0.1, 0, 1.3), 0, -10)
    for seed in range(given.seeds):
        run(
            seed, config, Rig(CAMERA, right=right, base_from_camera=mount if given.wheels else None)
        )


if __name__ == "__main__":
    main()
