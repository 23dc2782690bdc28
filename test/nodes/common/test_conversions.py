"""Records survive the wire whole, including any field that is added to them."""

from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest

from simsync_ros.config import Config, DepthConfig
from simsync_ros.errors import InputError
from simsync_ros.frontend.tracker import Tracker
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.vision.builder import KeyframeBuilder
from simsync_ros.vision.records import DepthKind


@pytest.fixture(scope="module")
def conversions(ros):
    from simsync_ros.nodes.common import conversions

    return conversions


@pytest.fixture(scope="module")
def records(footage, frames):
    config = Config(depth=DepthConfig(source="sensor"))
    tracker = Tracker(footage.camera, config, session=2**30)
    keyframe = KeyframeBuilder(config).build(tracker.track(frames[0]).candidate)
    return keyframe, tracker.track(frames[1]).frame, Mapper(config).add_keyframe(keyframe)


def wired(message):
    from rclpy.serialization import deserialize_message, serialize_message

    return deserialize_message(serialize_message(message), type(message))


def assert_same(received, sent):
    if is_dataclass(sent):
        for field in fields(sent):
            assert_same(getattr(received, field.name), getattr(sent, field.name))
    elif isinstance(sent, tuple):
        for pair in zip(received, sent, strict=True):
            assert_same(*pair)
    elif isinstance(sent, np.ndarray):
        assert (received.dtype, received.shape) == (sent.dtype, sent.shape)
        np.testing.assert_allclose(received, sent, rtol=0, atol=1e-9)
    else:
        assert received == sent


def test_a_keyframe(conversions, records):
    message = conversions.keyframe_message(records[0], "camera", Sim3(), False)
    assert_same(conversions.keyframe_from(wired(message)), records[0])


@pytest.mark.parametrize("kind", [DepthKind.ON_SITE, DepthKind.OFF_SITE])
def test_what_an_adapted_model_says_of_its_site(conversions, records, kind):
    sent = replace(records[0], depth_kind=kind)
    message = conversions.keyframe_message(sent, "camera", Sim3(), False)
    assert conversions.keyframe_from(wired(message)).depth_kind is kind


def test_a_tracked_frame(conversions, records):
    assert len(records[1].indices)
    assert_same(conversions.frame_from(wired(conversions.frame_message(records[1]))), records[1])


def test_a_correction(conversions, records):
    from simsync_ros.nodes.common import notes

    message = conversions.correction_message(records[2], 2**64 - 1, Sim3())
    sent = replace(records[2], calibration=np.arange(8.0), drift=2.5)
    heard = notes.notes_from(wired(notes.notes_message(notes.Notes().of(sent), 1)))
    assert_same(heard.applied(conversions.correction_from(wired(message))), sent)


@pytest.mark.parametrize("text", ["{", "3", '{"drift": "far"}', '{"calibration": [1]}'])
def test_damaged_notes_are_refused_and_unknown_keys_ignored(conversions, text):
    from simsync_ros import msg
    from simsync_ros.nodes.common.notes import Notes, notes_from

    assert notes_from(msg.Notes(json='{"later": 1, "drift": 2.0}')) == Notes(drift=2.0)
    with pytest.raises(InputError, match="damaged"):
        notes_from(msg.Notes(json=text))
