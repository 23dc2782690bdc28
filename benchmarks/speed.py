"""`simsync run` on every frame beside pycolmap's global pipeline on every eighth.

    python benchmarks/speed.py SEQUENCE MODEL.onnx

Both get all cores and are timed by the wall clock, so run this on an idle machine. pycolmap gets
undistorted images and the known calibration; writing those images is not counted.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np
import pycolmap

from simsync_ros.evaluation import evaluate
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.offline.warmup import warm_up
from simsync_ros.vision.preprocessing.rectify import Rectifier

_STRIDE = 8


def time_simsync(folder: Path, model: Path, scratch: Path) -> float:
    """Seconds for the whole command, from the interpreter's start to the last file."""
    command = [sys.executable, "-m", "simsync_ros.cli", "run", str(folder), "--depth", str(model)]
    start = time.perf_counter()
    process = subprocess.Popen([*command, "--out", str(scratch / "out")])
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        raise SystemExit("simsync run failed")
    print(f"simsync: {seconds:.1f} s, {usage.ru_maxrss / 1024:.0f} MB")
    return seconds


def time_colmap(folder: Path, scratch: Path) -> float:
    """Seconds for features, sequential matching and global mapping."""
    sequence, images, database = open_sequence(folder), scratch / "images", scratch / "colmap.db"
    rectifier = Rectifier(sequence.camera, sequence.camera.width)
    images.mkdir()
    for frame in itertools.islice(sequence, 0, None, _STRIDE):
        cv2.imwrite(str(images / f"{frame.stamp_ns}.png"), rectifier.image(frame.image)[..., ::-1])
    camera = rectifier.camera
    reader = pycolmap.ImageReaderOptions(
        camera_model="PINHOLE",
        camera_params=f"{camera.fx},{camera.fy},{camera.cx + 0.5},{camera.cy + 0.5}",
    )
    pycolmap.logging.minloglevel = 2

    start = time.perf_counter()
    pycolmap.extract_features(
        database, images, camera_mode=pycolmap.CameraMode.SINGLE, reader_options=reader
    )
    pycolmap.match_sequential(database)
    models = pycolmap.global_mapping(database, images, scratch / "colmap")
    seconds = time.perf_counter() - start

    placed = [image for image in models[0].images.values() if image.has_pose]
    placed.sort(key=lambda image: image.name)
    estimate = Trajectory(
        np.array([int(Path(image.name).stem) for image in placed]),
        np.array([image.cam_from_world().rotation.matrix().T for image in placed]),
        np.array([image.projection_center() for image in placed]),
    )
    truth = sequence.ground_truth
    error = f", ATE {evaluate(estimate, truth, with_scale=True).ate:.4f} m" if truth else ""
    print(f"pycolmap {pycolmap.__version__}: {seconds:.1f} s, {len(placed)} frames{error}")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sequence", type=Path)
    parser.add_argument("model", type=Path)
    arguments = parser.parse_args()
    warm_up()
    with tempfile.TemporaryDirectory() as scratch:
        ours = time_simsync(arguments.sequence, arguments.model, Path(scratch))
        theirs = time_colmap(arguments.sequence, Path(scratch))
    print(f"simsync is {theirs / ours:.1f} times as fast")


if __name__ == "__main__":
    main()
