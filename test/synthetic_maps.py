"""Maps of a wall from known poses and readings, with no image and no tracking."""

from dataclasses import replace

import numpy as np
from driving import CAMERA
from rigs import IMU

from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.fusion.fusion import Fusion
from simsync_ros.mapping.state.graph import UNSEEN
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.sim.room import look
from simsync_ros.sim.room.sensors import imu_samples
from simsync_ros.vision.depth.depth_maps import cell_rays
from simsync_ros.vision.records import DepthKind, Disparities, Features, Keyframe, TrackedFrame
from simsync_ros.vision.sensors import ImuSamples, OdometryPoses, Readings

WALL_X, BASELINE, FRAME_NS, KEYFRAME_EVERY = 3.0, 0.12, 10**8, 5
_CELLS = 30, 40
_RNG = np.random.default_rng(0)
_MARKS = _RNG.uniform((WALL_X, -3, -0.5), (WALL_X, 17, 2.5), (900, 3))
_DESCRIPTORS = _RNG.integers(0, 256, (len(_MARKS), 128), np.uint8)


def sideways(frames=101, speed=0.6, sway=0.0, start_s=0.0, roll_deg=0):
    """Along the wall at 10 Hz. It takes `start_s` to reach its speed."""
    times = np.arange(frames) / 10
    way = speed * np.cumsum(np.minimum(times / start_s, 1) if start_s else np.ones(frames)) / 10
    wobble = sway * np.sin(np.outer(times, [2.3, 3.1, 4.3]))
    poses = [
        look(w + np.array([0, y, 1]), 0, -10, roll_deg) for y, w in zip(way, wobble, strict=True)
    ]
    return Trajectory(
        10**12 + FRAME_NS * np.arange(frames),
        np.array([pose.rotation for pose in poses]),
        np.array([pose.translation for pose in poses]),
    )


def felt(truth, damage=lambda seconds, values: None):
    """The IMU's readings, after `damage` has changed their six columns in place."""
    samples = imu_samples(truth, IMU)
    values = np.hstack([samples.rates, samples.accelerations])
    damage((samples.stamps_ns - truth.stamps_ns[0]) / 1e9, values)
    return ImuSamples(samples.stamps_ns, values[:, :3], values[:, 3:])


def driven(truth, *slips, size=1.0):
    """Odometry with 2% of noise. Each slip is a first frame, a last one and a factor."""
    steps = size * np.diff(truth.positions, axis=0)
    steps *= np.random.default_rng(1).normal(1, 0.02, (len(steps), 1))
    for first, last, factor in slips:
        steps[first:last] *= factor
    positions = np.vstack([np.zeros(3), steps.cumsum(axis=0)])
    return OdometryPoses(truth.stamps_ns, np.dstack([truth.rotations, positions]))


def synthetic_map(
    truth, samples=None, odometry=None, stereo=False, size=0.4, late_s=0.0, guessed=False
):
    """A map that is `size` times as large as the world.

    With stereo, `late_s` is by how much the right image is late: one value, or one for each frame.
    """
    state, speeds = MapState(), np.gradient(truth.positions[:, 1]) / FRAME_NS * 1e9
    stretches, vertex = 1 + late_s * speeds / BASELINE, None
    for row, stamp_ns in enumerate(truth.stamps_ns.tolist()):
        true_pose = Sim3(1.0, truth.rotations[row], truth.positions[row])
        pose = replace(true_pose, translation=size * true_pose.translation)
        if vertex is not None:
            step = (Sim3(1 / vertex.median_depth) @ vertex.map_from_camera.inverse() @ pose).rigid()
            frame = TrackedFrame(stamp_ns, vertex.id, step, *vars(UNSEEN).values())
            state.frames.add(frame, None)
        if row % KEYFRAME_EVERY == 0:
            since_ns = stamp_ns - KEYFRAME_EVERY * FRAME_NS
            parts = (part and _between(part, since_ns, stamp_ns) for part in (samples, odometry))
            readings = Readings(samples and IMU, *parts) if samples or odometry else None
            keyframe = _keyframe(
                row // KEYFRAME_EVERY, true_pose, size / stretches[row], stereo, guessed
            )
            vertex = state.vertex_for(replace(keyframe, stamp_ns=stamp_ns, readings=readings))
            vertex.place(pose)
            state.add(vertex)
    return state


def settled(state, fusion=None):
    """The sensors' verdict on the whole map."""
    return (fusion or Fusion(state)).settle(list(state.graph.vertices.values()))


def size_of(state, truth):
    """How many times as large as the world the map is now."""
    first, *_, last = (v.map_from_camera.translation for v in state.graph.vertices.values())
    return np.linalg.norm(last - first) / np.linalg.norm(truth.positions[-1] - truth.positions[0])


def _between(record, since_ns, until_ns):
    rows = (record.stamps_ns > since_ns) & (record.stamps_ns <= until_ns)
    return type(record)(*(column[rows] for column in vars(record).values()))


def _keyframe(number, pose, size, stereo, guessed):
    def inverse_depths(rays):
        return rays @ pose.rotation[0] / (WALL_X - pose.translation[0]) / size

    pixels = CAMERA.project(pose.inverse().apply(_MARKS)).astype(np.float32)
    seen = ((pixels > 10) & (pixels < (CAMERA.width - 10, CAMERA.height - 10))).all(axis=1)
    values = inverse_depths(CAMERA.rays(pixels[seen])).astype(np.float32)
    return Keyframe(
        *(number, 0, number - 1, Sim3(), CAMERA, b"", pixels[seen], values),
        inverse_depths(cell_rays(CAMERA, _CELLS)).reshape(_CELLS).astype(np.float16),
        DepthKind.STEREO if stereo else DepthKind.RELATIVE,
        Features("sift", pixels[seen], _DESCRIPTORS[seen]),
        Disparities(values, 0.02 * values, 0.1, guessed) if stereo else None,
    )
