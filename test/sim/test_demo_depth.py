"""The demo's depth network, as shipped."""

import cv2
import numpy as np
import pytest

from simsync_ros.sim.room import DEMO_MODEL, Footage, loop, pinhole, room
from simsync_ros.vision.networks import import_onnxruntime


@pytest.fixture(scope="module")
def session():
    return import_onnxruntime().InferenceSession(DEMO_MODEL, providers=["CPUExecutionProvider"])


def test_the_file_is_small_and_says_what_it_is_for(session):
    metadata = session.get_modelmeta().custom_metadata_map
    assert DEMO_MODEL.stat().st_size < 2_000_000
    assert metadata["simsync.preset"] == "depth_anything_v2"
    assert "demo only" in metadata["notice"]


def test_it_reads_depth_from_the_images_of_a_room_that_it_never_saw(session):
    size = session.get_inputs()[0].shape[:1:-1]
    predicted, truth = [], []
    for frame in Footage(room(), loop(12), pinhole(320, 240)):
        image = cv2.resize(frame.image, size, interpolation=cv2.INTER_AREA) / 255
        image = ((image - (0.485, 0.456, 0.406)) / (0.229, 0.224, 0.225)).astype(np.float32)
        predicted.append(1 / session.run(None, {"image": image.transpose(2, 0, 1)[None]})[0][0])
        truth.append(cv2.resize(frame.depth, size, interpolation=cv2.INTER_AREA))

    def relative_error(depths):
        ratios = np.divide(depths, truth)
        return np.abs(ratios / np.median(ratios, axis=(1, 2), keepdims=True) - 1).mean()

    blind = relative_error(np.median(truth, axis=0))
    assert relative_error(predicted) < min(0.1, 0.8 * blind)
