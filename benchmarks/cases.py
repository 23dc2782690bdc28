"""Altered and damaged copies of a recording.

A case is a list of changes with commas between them, such as `reversed,features.source=orb`:

    plain         nothing
    reversed      played backwards
    stride=N      every Nth frame
    start=N       from frame N on
    frames=N      the first N frames
    cropped       to three quarters of each side
    body          a part of the robot, 0.4 m away, fills the lowest quarter
    text=N        N rows of outlined text are burnt in, the last with a running clock
    caption=N     the same in small white letters with no outline and no clock
    far=F         only the top F of the image, which on a road hides what is near
    NAME=VALUE    a parameter, such as seed=1 or tracking.image_size=480

These are damage:

    focal=F       the calibration's focal length times F
    centre=PX     the calibration's principal point moved right and up by so many pixels
    mirrored      each depth image flipped from left to right
    unit=F        the second half's depth times F
    object=F      a picture that fills F of the width drifts across the middle half
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np
import yaml

from simsync_ros.geometry import Camera
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.vision.records import Frame

_BODY_DEPTH, _OBJECT_DEPTH = 0.4, 0.8
_LINES = "CAM 04 NORTH GATE  1080p  BAT 87%  ISO 400", "N 48.13712 E 11.57549  ALT 519 m  HDG 274"


@dataclass(frozen=True)
class Case:
    """What the estimator gets, and the truth that it does not."""

    frames: Iterable[Frame]
    count: int
    camera: Camera
    truth: Trajectory
    parameters: dict[str, Any]


def changed(case: Case, change: str) -> Case:
    """The case after one more change."""
    name, _, text = change.partition("=")
    value, frames, camera, count = yaml.safe_load(text), case.frames, case.camera, case.count
    match name:
        case "plain":
            return case
        case "reversed":
            backwards = [replace(frame, stamp_ns=-frame.stamp_ns) for frame in frames][::-1]
            truth = case.truth.take(np.arange(len(case.truth))[::-1])
            return replace(case, frames=backwards, truth=replace(truth, stamps_ns=-truth.stamps_ns))
        case "stride" | "start" | "frames":
            part = {"stride": (0, None, value), "start": (value, None), "frames": (value,)}[name]
            kept = len(range(count)[slice(*part)])
            return replace(case, frames=itertools.islice(frames, *part), count=kept)
        case "cropped":
            x, y = camera.width // 8, camera.height // 8
            size = {"width": camera.width - 2 * x, "height": camera.height - 2 * y}
            camera = replace(camera, **size, cx=camera.cx - x, cy=camera.cy - y)
            frames = (_cut(frame, np.s_[y:-y, x:-x]) for frame in frames)
        case "body":
            frames = _with_body(frames)
        case "text" | "caption":
            frames = (_with_text(frame, value, name == "text") for frame in frames)
        case "far":
            camera = replace(camera, height=round(value * camera.height))
            frames = (_cut(frame, np.s_[: camera.height, :]) for frame in frames)
        case "focal":
            camera = replace(camera, fx=value * camera.fx, fy=value * camera.fy)
        case "centre":
            camera = replace(camera, cx=camera.cx + value, cy=camera.cy - value)
        case "mirrored":
            frames = (f if f.depth is None else replace(f, depth=f.depth[:, ::-1]) for f in frames)
        case "unit":
            frames = (
                replace(f, depth=value * f.depth) if 2 * k > count and f.depth is not None else f
                for k, f in enumerate(frames)
            )
        case "object":
            frames = _with_object(frames, count, value)
        case _:
            return replace(case, parameters=case.parameters | {name: value})
    return replace(case, frames=frames, camera=camera)


def _cut(frame: Frame, window: tuple[slice, slice]) -> Frame:
    depth = None if frame.depth is None else frame.depth[window]
    right = None if frame.right is None else frame.right[window]
    return replace(frame, image=frame.image[window], depth=depth, right=right)


def _with_text(frame: Frame, rows: int, outlined: bool) -> Frame:
    image = frame.image.copy()
    height, width = image.shape[:2]
    size = np.sqrt(width * height) / (720 if outlined else 1100)
    lines = [_LINES[row % len(_LINES)] for row in range(rows)]
    if outlined:
        lines[-1] = f"2026-03-14 REC {frame.stamp_ns / 1e9 % 1e4:08.3f} CH 2 AUTO"
    for line, down in zip(lines, np.linspace(0.08, 0.95, rows), strict=True):
        start, font = (width // 30, round(down * height)), cv2.FONT_HERSHEY_SIMPLEX
        for grey, stroke in ((0, 6), (255, 2))[not outlined :]:
            thickness = max(round(stroke * size), 1)
            cv2.putText(image, line, start, font, size, (grey,) * 3, thickness, cv2.LINE_AA)
    return replace(frame, image=image)


def _pasted(frame: Frame, window: tuple[slice, slice], picture: np.ndarray, metres: float) -> Frame:
    image, depth = frame.image.copy(), None if frame.depth is None else frame.depth.copy()
    image[window] = picture
    if depth is not None:
        depth[window] = metres
    return replace(frame, image=image, depth=depth)


def _with_body(frames: Iterable[Frame]) -> Iterator[Frame]:
    part = None
    for frame in frames:
        height, width = frame.image.shape[:2]
        if part is None:
            middle = frame.image[height // 4 : -height // 4]
            part = cv2.resize(middle, (width, height // 4))[::-1, ::-1]
        yield _pasted(frame, np.s_[-len(part) :, :], part, _BODY_DEPTH)


def _with_object(frames: Iterable[Frame], count: int, share: float) -> Iterator[Frame]:
    picture = None
    for k, frame in enumerate(frames):
        height, width = frame.image.shape[:2]
        if picture is None:
            picture = cv2.resize(frame.image[::-1], (round(share * width), height))
        left = round((2 * k / count - 0.5) * (1 + share) * width) - picture.shape[1]
        start, end = max(left, 0), min(left + picture.shape[1], width)
        if start < end:
            part = picture[:, start - left : end - left]
            frame = _pasted(frame, np.s_[:, start:end], part, _OBJECT_DEPTH)
        yield frame
