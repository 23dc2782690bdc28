"""pycolmap's global pipeline, which the benchmarks measure beside ours."""

import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import cv2
import numpy as np
import pycolmap

from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.vision.preprocessing.rectify import Rectifier
from simsync_ros.vision.records import Frame


def reconstruct(frames: Iterable[Frame], lens: Camera) -> tuple[Trajectory, float]:
    """The poses, and the seconds for SIFT, sequential matching and global mapping.

    It gets undistorted images and the known calibration; writing those images is not counted.
    """
    rectifier = Rectifier(lens, 2 * max(lens.width, lens.height))
    camera = rectifier.camera
    reader = pycolmap.ImageReaderOptions(
        camera_model="PINHOLE",
        camera_params=f"{camera.fx},{camera.fy},{camera.cx + 0.5},{camera.cy + 0.5}",
    )
    pycolmap.logging.minloglevel = 2
    with tempfile.TemporaryDirectory() as scratch:
        images, database = Path(scratch, "images"), Path(scratch, "colmap.db")
        images.mkdir()
        for frame in frames:
            image = rectifier.image(frame.image)[..., ::-1]
            cv2.imwrite(str(images / f"{frame.stamp_ns:020}.png"), image)
        start = time.perf_counter()
        pycolmap.extract_features(
            database, images, camera_mode=pycolmap.CameraMode.SINGLE, reader_options=reader
        )
        pycolmap.match_sequential(database)
        models = pycolmap.global_mapping(database, images, Path(scratch, "colmap"))
        seconds = time.perf_counter() - start
    if not models:
        raise InputError("pycolmap made no model; its sampling is random, so another run may")
    placed = [image for image in models[0].images.values() if image.has_pose]
    placed.sort(key=lambda image: image.name)
    estimate = Trajectory(
        np.array([int(Path(image.name).stem) for image in placed]),
        np.array([image.cam_from_world().rotation.matrix().T for image in placed]),
        np.array([image.projection_center() for image in placed]),
    )
    return estimate, seconds
