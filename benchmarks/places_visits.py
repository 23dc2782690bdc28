"""Maps and later visits to them, with the true answer, for `places.py`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice, product
from pathlib import Path

import cv2
import numpy as np

from simsync_ros.config import SENSOR, Config
from simsync_ros.geometry import Sim3
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.parameters import override
from simsync_ros.sim.room import Footage, Scene, look, pinhole
from simsync_ros.sim.room.floors import Floor, drive
from simsync_ros.vision.builder import KeyframeBuilder
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.features.corners import choose_points
from simsync_ros.vision.features.descriptors import make_extractor
from simsync_ros.vision.features.matching import match_descriptors
from simsync_ros.vision.preprocessing.rectify import Rectifier
from simsync_ros.vision.records import NO_KEYFRAME, Features, Keyframe, KeyframeCandidate

CONFIG = override(Config(), {"depth.source": SENSOR})
_RECENT_NS = 6 * 10**9  # what the camera has just seen is no revisit
_OVERLAP = 0.4, 0.15  # from which a query counts, and from which an answer is right
_EPIPOLAR_MATCHES = 24, 16  # the same where there is no depth
_WIDE_DEG = 15
_GAINS = 0.25, 3.0
_PERIOD, _TEXELS_PER_METRE = 3, 80


@dataclass(frozen=True, eq=False)
class View:
    keyframe: Keyframe
    world_from_camera: Sim3


@dataclass(frozen=True, eq=False)
class Visit:
    """The tables have a row for each query and a column for each mapped view."""

    name: str
    mapped: list[View]
    queries: list[View]
    allowed: np.ndarray  # the others are struck from the answers
    due: np.ndarray  # a query counts if it has one of these
    right: np.ndarray


def recorded(folder: Path, step: int, config: Config = CONFIG) -> list[Visit]:
    """Every `step`th frame that has depth is mapped, and those between them are the queries."""
    sequence = open_sequence(folder, with_depth=True)
    frames = [frame for frame in sequence if frame.depth is not None]
    queries = frames[step // 2 :: step]
    parts = frames[::step], queries, _exposed(queries)
    return _visits(folder.name, *(_views(sequence, p, config) for p in parts), _RECENT_NS)


def euroc(data: Path, model: str, config: Config = CONFIG) -> list[Visit]:
    """MH_05 against MH_01: another day, and the same far wall from up to 12 m apart."""
    config = override(config, {"depth.source": model})
    sequences = (open_sequence(data / f"euroc_mh0{number}") for number in (1, 5))
    mapped, queries = (_views(s, islice(s, 0, None, 8), config) for s in sequences)
    counts = np.array([[_epipolar_matches(old, new) for old in mapped] for new in queries])
    tables = (counts >= least for least in (0, *_EPIPOLAR_MATCHES))
    return [Visit("EuRoC MH_05 in MH_01", mapped, queries, *tables)]


def corridor(config: Config = CONFIG) -> list[Visit]:
    """A second lap, 0.5 m to the side, turned by 10 degrees and 0.2 m higher."""
    scene = repeating_ring(signs=True)
    first = Footage(scene, lap(4.5, 0.5, 30), pinhole(400, 300), noise=1.0)
    second = Footage(scene, lap(5.0, 0.7, 45, 1.2, 10), first.camera, noise=1.0, seed=1)
    later = list(second)
    parts = (first, first), (second, later), (second, _exposed(later))
    return _visits("repeating corridor", *(_views(*part, config) for part in parts), 0)[:2]


def repeating_ring(signs: bool) -> Scene:
    """A ring 3 m wide whose walls, floor and ceiling repeat every 3 m. Only the signs differ."""
    faces = Floor([(-6, -6), (6, -6), (6, 6), (-6, 6)]).scene([(0, 0, 6)]).faces
    side, repeated = _PERIOD * _TEXELS_PER_METRE, []
    wall = np.hstack([faces[2].texture, faces[3].texture])
    for number, face in enumerate(faces):
        motif = face.texture[:side, :side] if number < 2 else wall
        height, width = face.texture.shape[:2]
        rows, columns = np.arange(height), np.arange(width) + (number % 2) * width
        texture = motif[(rows - height) % len(motif)][:, columns % motif.shape[1]]
        for left in range(30, width, side // 2) if signs and number >= 2 else ():
            sign = np.s_[height - 120 : height - 70, left : left + 50]
            texture[sign] = face.texture[sign]
        repeated.append(replace(face, texture=np.ascontiguousarray(texture)))
    return Scene(repeated)


def lap(
    side: float, step: float, turn_deg: float, height: float = 1.0, yaw_deg: float = 0
) -> list[Sim3]:
    """Once round the ring, from the middle of one side."""
    way = side * np.array([(0, -1), (1, -1), (1, 1), (-1, 1), (-1, -1), (0, -1)])
    return [base @ look((0, 0, height), yaw_deg, -5) for base in drive(way, step, turn_deg)]


def streets(data: Path) -> list[Features]:
    """Features of places that no visit sees."""
    frames, extract = open_sequence(data / "kitti_odometry/sequences/00"), make_extractor(CONFIG)
    return [extract(cv2.cvtColor(f.image, cv2.COLOR_RGB2GRAY)) for f in islice(frames, 0, None, 2)]


def distractors(views: list[Features]) -> Iterator[Features]:
    """Six other places from each view: mirrored, negative and both, by strong and weak keypoints.

    For SIFT these are permutations of the descriptor, so they keep the statistics of real images.
    """
    bins = np.arange(128).reshape(4, 4, 8)
    mirrored, negative = bins[::-1][..., -np.arange(8)].ravel(), bins[::-1, ::-1].ravel()
    for way, order, view in product((1, -1), (mirrored, negative, mirrored[negative]), views):
        yield replace(view, pixels=view.pixels[::way], descriptors=view.descriptors[::way, order])


def _exposed(frames: list) -> Iterator:
    """In turn two stops darker, with noise, and so much brighter that it clips."""
    rng = np.random.default_rng(0)
    for number, frame in enumerate(frames):
        light = _GAINS[number % 2] * (frame.image / 255) ** 2.2
        image = 255 * light ** (1 / 2.2) + rng.normal(0, 3, (*light.shape[:2], 1))
        yield replace(frame, image=image.clip(0, 255).astype(np.uint8))


def _views(source, frames: Iterable, config: Config) -> list[View]:
    rectifier = Rectifier(source.camera, config.tracking.image_size)
    builder, truth, views = KeyframeBuilder(config), source.ground_truth, []
    for frame in frames:
        if not len(pose := truth.at(np.array([frame.stamp_ns]), 10**9)):
            continue
        image = rectifier.image(frame.image)
        points = choose_points(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), config.tracking.points)
        depth = None if frame.depth is None else rectifier.depth(frame.depth)
        stamp, camera = frame.stamp_ns, rectifier.camera
        made = KeyframeCandidate(stamp, stamp, NO_KEYFRAME, Sim3(), camera, image, depth, points)
        views.append(View(builder.build(made), Sim3(1.0, pose.rotations[0], pose.positions[0])))
    return views


def _visits(name: str, mapped: list, plain: list, exposed: list, recent_ns: int) -> list[Visit]:
    old, new = ([view.keyframe.stamp_ns for view in views] for views in (mapped, plain))
    allowed = np.abs(np.subtract.outer(new, old)) >= recent_ns
    forward, angles = _seen(plain, mapped)
    overlap = np.minimum(forward, _seen(mapped, plain)[0].T)
    due, right = (overlap >= least for least in _OVERLAP)
    wide = allowed & (angles >= _WIDE_DEG)
    return [
        Visit(name, mapped, plain, allowed, due, right),
        Visit(f"{name}, other exposure", mapped, exposed, allowed, due, right),
        Visit(f"{name}, other viewpoint", mapped, plain, wide, due, right),
    ]


def _seen(hosts: list[View], targets: list[View]) -> tuple[np.ndarray, np.ndarray]:
    """The share of each host's surface that each target sees, and the parallax in degrees."""
    shares, angles = np.zeros((2, len(hosts), len(targets)))
    maps = [target.keyframe.inverse_depth_map.astype(np.float32) for target in targets]
    for row, host in enumerate(hosts):
        own = host.keyframe.inverse_depth_map.astype(np.float32)
        rays = depth_maps.cell_rays(host.keyframe.camera, own.shape).reshape(*own.shape, 3)
        points = (rays / own[..., None])[own > 0][::37]
        for column, target in enumerate(targets if len(points) else ()):
            pose = target.world_from_camera.inverse() @ host.world_from_camera
            there, camera = points @ pose.rotation.T + pose.translation, target.keyframe.camera
            found = depth_maps.sample(maps[column], camera, camera.project(there))
            seen = np.abs(found * there[:, 2] - 1) < 0.1
            shares[row, column] = seen.mean()
            middle = there[seen if seen.any() else ~seen].mean(axis=0)
            first, second = (v / np.linalg.norm(v) for v in (middle, middle - pose.translation))
            angles[row, column] = np.degrees(np.arccos(min(first @ second, 1)))
    return shares, angles


def _epipolar_matches(old: View, new: View) -> int:
    """Matches near the true epipolar lines. The two references differ by about a degree."""
    pairs = match_descriptors(old.keyframe.features, new.keyframe.features)
    first, second = (
        view.keyframe.camera.rays(view.keyframe.features.pixels[rows])
        for view, rows in zip((old, new), pairs.T, strict=True)
    )
    pose = new.world_from_camera.inverse() @ old.world_from_camera
    lines = np.cross(pose.translation, first @ pose.rotation.T)
    errors = np.abs((lines * second).sum(axis=1)) / np.hypot(*lines[:, :2].T)
    return int((errors * new.keyframe.camera.fx < 15).sum())
