"""Error, scale and time with stereo, an IMU and wheel odometry.

    python benchmarks/sensors.py DATA --depth MODEL.onnx [--speed] [--faults] [CASE ...]

DATA holds euroc_mh01, euroc_mh05, kitti_raw and hololens_room. The error is the ATE over all frames
after rigid alignment, of the final poses and of the live ones. No recording has wheels: `wheels` is
rendered, and the others derive their odometry from the reference with added errors. `--speed` also
times each case without the sensor. `--faults` runs the cases in which a sensor lies instead.
"""

import argparse
import itertools
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from sensor_faults import FAULTS, Case

from simsync_ros.config import STEREO, Config
from simsync_ros.evaluation import evaluate
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL
from simsync_ros.geometry.rotations import nearest_rotation
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.fusion.alignment import Stretch, align
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.offline.warmup import warm_up
from simsync_ros.parameters import override
from simsync_ros.results.run import Run
from simsync_ros.sim.room import Footage, look, pinhole, room
from simsync_ros.sim.room.floors import Floor, drive
from simsync_ros.sim.room.sensors import RigFootage, Wheels
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Imu, Readings, Rig, RightCamera, joined

KITTI = "kitti_raw/2011_09_26/2011_09_26_drive_0005_sync"
# Each case's recording, sensors and frames
CASES = {
    "mh01-stereo": ("euroc_mh01", {"stereo"}, slice(None)),
    "mh01-stereo-imu": ("euroc_mh01", {"stereo", "imu"}, slice(None)),
    "mh01-imu": ("euroc_mh01", {"imu"}, slice(None)),
    "kitti-stereo": (KITTI, {"stereo"}, slice(None)),
    "kitti-wheels": (KITTI, {"wheels"}, slice(None)),
    "mh05-imu": ("euroc_mh05", {"imu"}, slice(None)),
    "mh05-imu-in-the-air": ("euroc_mh05", {"imu"}, slice(80, None)),
    "room-wheels": ("hololens_room", {"wheels"}, slice(40)),
    "wheels": ("", {"wheels"}, slice(None)),
    "sideways": ("", {"stereo", "imu"}, slice(None)),
}
_ANY_GAP_NS = 10**9
_VELOCITY_COLUMNS = [7, 6, 10]  # east, north and up in a KITTI oxts file


def rendered_loop() -> Case:
    """40 m round a hall, with 2% noise on each step, 0.3 degrees of drift a metre, and one slip."""
    hall = Floor([(-2, -2), (15, -2), (15, 9), (-2, 9)]).scene(
        [(x, 3.5, 1.4) for x in (3, 6.5, 10)]
    )
    rig = Rig(pinhole(), base_from_camera=look((0.2, 0, 0.6), 0, -5))
    path = drive([(0, 0), (13, 0), (13, 7), (0, 7), (0, 0), (1, 0)])
    footage = Footage(hall, [pose @ rig.base_from_camera for pose in path], fps=10, noise=1.0)
    frames = RigFootage(footage, rig, Wheels(slip=range(170, 178)))
    return Case(list(frames), rig, footage.ground_truth)


def rendered_sideways() -> Case:
    """3 s along a wall at a constant 0.6 m/s, with stereo and an IMU."""
    camera = pinhole()
    right = RightCamera(camera, Sim3(translation=np.array([0.15, 0, 0])))
    rig = Rig(camera, right=right, imu=Imu(Sim3()))
    poses = [look((0, 0.03 * k - 0.9, 1.4), 0, -10) for k in range(61)]
    footage = Footage(room(), poses, fps=20, noise=1.0)
    return Case(list(RigFootage(footage, rig)), rig, footage.ground_truth)


def recorded(folder: Path, sensors: set[str], part: slice) -> Case:
    sequence = open_sequence(folder, with_stereo="stereo" in sensors, with_imu="imu" in sensors)
    frames, truth = list(itertools.islice(sequence, part.start, part.stop)), sequence.ground_truth
    rig = sequence.rig
    if "wheels" in sensors:
        to_base = BODY_FROM_OPTICAL.inverse()
        if folder.match(KITTI):
            to_base = open_sequence(folder, with_imu=True).rig.imu.camera_from_imu
        rig = replace(rig, base_from_camera=to_base.inverse())
        known = _at(truth, [frame.stamp_ns for frame in frames])
        poses = [
            Sim3(1.0, *pose) @ to_base
            for pose in zip(known.rotations, known.positions, strict=True)
        ]
        odometry = Wheels(drift_deg=0.05).odometry(poses)
        frames = [replace(f, odom_from_base=o) for f, o in zip(frames, odometry, strict=True)]
    return Case(frames, rig, truth)


def timed(frames: Iterable[Frame], rig: Rig, depth: str) -> tuple[Run, float, float]:
    """The run, and the seconds that it took on the clock and of CPU."""
    config = override(Config(), {"depth.source": depth})
    warm_up(config)
    wall, cpu = time.monotonic(), time.process_time()
    run = map_frames(frames, rig, config)
    return run, time.monotonic() - wall, time.process_time() - cpu


def errors(estimate: Trajectory, truth: Trajectory) -> str:
    scale = 1 / evaluate(estimate, truth, with_scale=True).truth_from_estimate.scale
    return f"ATE {evaluate(estimate, truth, with_scale=False).ate:.4f} m, scale {scale - 1:+.1%}"


def metric_after(run: Run) -> float:
    """Seconds until the first of the run's keyframes with which a mapper calls the map metric."""
    mapper, state = Mapper(Config()), run.mapper.state
    mapper.state.frames.batches = dict(state.frames.batches)
    keyframes = [vertex.keyframe.whole() for vertex in state.graph.vertices.values()]
    for keyframe in keyframes:
        mapper.add_keyframe(keyframe)
        if (result := mapper.solve()) and result.metric:
            return (keyframe.stamp_ns - keyframes[0].stamp_ns) / 1e9
    return np.inf


def by_velocity(folder: Path, truth: Trajectory) -> Trajectory:
    """KITTI's reference with its positions replaced by the integral of its own velocities."""
    files = sorted((folder / "oxts" / "data").glob("*.txt"))[: len(truth)]
    velocities = np.array([np.loadtxt(file)[_VELOCITY_COLUMNS] for file in files])
    steps = (velocities[1:] + velocities[:-1]) / 2 * np.diff(truth.stamps_ns)[:, None] / 1e9
    lever = open_sequence(folder, with_imu=True).rig.imu.camera_from_imu.translation
    positions = np.vstack([np.zeros(3), steps.cumsum(axis=0)]) - truth.rotations @ lever
    return Trajectory(truth.stamps_ns, truth.rotations, positions)


def imu_scale_of_the_reference(case: Case) -> float:
    """What the IMU makes of the reference's metre, with no image involved."""
    known = _at(case.truth, [frame.stamp_ns for frame in case.frames[::4]])
    samples = joined([Readings(samples=frame.imu) for frame in case.frames]).samples
    stretch = Stretch(known.stamps_ns, known.rotations, known.positions, 2.0, case.rig.imu, samples)
    return align(stretch, metric=False).scale


def _at(truth: Trajectory, stamps_ns: Iterable[int]) -> Trajectory:
    return truth.at(np.array(stamps_ns), _ANY_GAP_NS, _ANY_GAP_NS)


def measure(name: str, data: Path, network: str, speed: bool) -> None:
    sound, damage = FAULTS.get(name, (name, lambda case: case))
    folder, sensors, part = CASES[sound]
    rendered = rendered_loop if "wheels" in sensors else rendered_sideways
    case = damage(recorded(data / folder, sensors, part) if folder else rendered())
    run, wall, cpu = timed(case.frames, case.rig, STEREO if "stereo" in sensors else network)
    result = run.result
    estimate = result.trajectory
    print(
        f"{name}: {errors(estimate, case.truth)} (deviation {result.scale_deviation:.1%}), "
        f"live ATE {evaluate(run.live, case.truth, with_scale=False).ate:.4f} m, "
        f"{len(estimate)} of {len(case.frames)} frames, metric {result.metric}, "
        f"certified {result.certificate.certified}, trusted {result.quality.trusted}"
    )
    notes = [*result.quality.reasons, *filter(None, [result.why_not_metric])]
    if result.up is not None:
        turns = _at(case.truth, estimate.stamps_ns).rotations @ estimate.rotations.transpose(
            0, 2, 1
        )
        tilt = np.degrees(np.arccos(nearest_rotation(turns.sum(axis=0))[2] @ result.up))
        notes.append(f"gravity is off by {tilt:.2f} degrees")
    if "stereo" not in sensors and name in CASES:
        notes.append(f"metric after {metric_after(run):.1f} s")
    if sensors == {"imu"} and name in CASES:
        notes.append(f"the IMU on the reference: scale {imu_scale_of_the_reference(case) - 1:+.1%}")
    if name == "kitti-stereo":
        other = by_velocity(data / folder, case.truth)
        notes.append(f"against the reference's velocities: {errors(estimate, other)}")
        notes.append(f"those against its positions: {errors(other, case.truth)}")
    if speed:
        _, plain_wall, plain_cpu = timed(case.frames, Rig(case.rig.camera), network)
        notes.append(
            f"of one camera's time: {wall / plain_wall:.2f}, of its CPU: {cpu / plain_cpu:.2f}"
        )
    print("".join(f"    {note}\n" for note in notes), end="", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Error, scale and time with further sensors.")
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", help=", ".join([*CASES, *FAULTS]))
    parser.add_argument("--depth", required=True, help="the network, for cases with one camera")
    parser.add_argument("--speed", action="store_true")
    parser.add_argument("--faults", action="store_true")
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.cases) - CASES.keys() - FAULTS.keys():
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    for name in arguments.cases or (FAULTS if arguments.faults else CASES):
        measure(name, arguments.data, arguments.depth, arguments.speed)


if __name__ == "__main__":
    main()
