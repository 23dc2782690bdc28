"""The layouts that a recording can have, and which one an input has."""

from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from simsync_ros.errors import InputError
from simsync_ros.io.datasets import bags, euroc, image_folder, kitti_odometry, kitti_raw, tum, video
from simsync_ros.io.datasets.recording import ReadOptions, Recording
from simsync_ros.io.datasets.split_frames import split_if_paired
from simsync_ros.io.datasets.window import windowed

# The first that recognises an input reads it, so the least particular come last.
LAYOUTS = (
    tum.LAYOUT,
    euroc.LAYOUT,
    kitti_odometry.LAYOUT,
    kitti_raw.LAYOUT,
    bags.LAYOUT,
    video.LAYOUT,
    image_folder.LAYOUT,
)

_SEARCHED_FOLDERS = 50


def open_recording(path: Path, options: ReadOptions) -> Recording:
    """Open an input by its layout, if it holds what the options ask for."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    layout = next((layout for layout in LAYOUTS if layout.recognises(path)), None)
    if layout is None:
        raise InputError(_unrecognised(path))
    topics = options.image_topic, options.depth_topic, options.right_topic, options.imu_topic
    if layout is not bags.LAYOUT and any(topics):
        raise InputError(f"{path} is not a bag, so it has no topics to choose from")
    if options.start:  # the frames are counted from there
        options = replace(options, max_frames=None)
    recording = split_if_paired(path, layout.open(path, options), options)
    if options.with_depth and not recording.has_depth:
        raise InputError(f"{path} has no depth images; give a depth network with --depth")
    if options.with_stereo and not recording.has_right:
        raise InputError(
            recording.why_no_right
            or f"{path} has no second camera; give a depth network with --depth"
        )
    if options.with_imu and not recording.load_imu:
        raise InputError(f"{path} has no IMU; leave out --imu")
    return windowed(path, recording, options)


def _unrecognised(path: Path) -> str:
    """A data set's top folder is a natural thing to give, so look a little way into it."""
    below = islice(chain(path.glob("*/"), path.glob("*/*/")), _SEARCHED_FOLDERS)
    for folder in sorted(below):
        if any(layout.recognises(folder) for layout in LAYOUTS):
            return f"{path} is not a recording itself; give one inside it, such as {folder}"
    *others, last = (layout.name for layout in LAYOUTS)
    return f"{path} holds no images: it is not {', '.join(others)} or {last}"
