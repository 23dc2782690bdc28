from dataclasses import replace

import cv2
import numpy as np
import pytest
from driving import film

from simsync_ros.config import Config
from simsync_ros.mapping.loops.places import PlaceIndex, signature
from simsync_ros.parameters import override
from simsync_ros.sim.room import look
from simsync_ros.vision.features.descriptors import make_extractor
from simsync_ros.vision.records import Features


def drawn(seed, count=200):
    return np.random.default_rng(seed).exponential(25, (count, 128))


def signed(descriptors, noise=0.0, seed=0):
    values = np.random.default_rng([seed, 1]).normal(descriptors, noise).clip(0, 255)
    return signature(Features("sift", np.zeros((len(values), 2)), values.astype(np.uint8)))


@pytest.mark.parametrize("kind", ["sift", "orb"])
def test_a_wall_is_recognised_darker_and_from_elsewhere(kind):
    extract = make_extractor(override(Config(), {"features.source": kind}))

    def walls(position, turn, gain):
        frames = film([look(position, yaw + turn, -10, turn) for yaw in (0, 90, 180, 270)])
        grays = (cv2.cvtColor(frame.image, cv2.COLOR_RGB2GRAY) for frame in frames)
        return [signature(extract(cv2.convertScaleAbs(gray, alpha=gain))) for gray in grays]

    index, ids = PlaceIndex(), [7 * 2**32 + k for k in range(4)]
    for key, wall in zip(ids, walls((0, 0, 1.4), 0, 1.0), strict=True):
        index.add(key, wall)
    assert [index.candidates(wall)[0] for wall in walls((0.3, 0.3, 1.2), 12, 0.5)] == ids


@pytest.mark.parametrize("true", [0, 150, 299])
def test_a_few_details_tell_a_place_from_hundreds_of_look_alikes(true):
    wallpaper, index = drawn(1000, 90), PlaceIndex()
    for key in range(300):
        index.add(key, signed(np.vstack([wallpaper, drawn(key, 10)]), 3, key))
    assert index.candidates(signed(np.vstack([wallpaper, drawn(true, 10)]), 3, 1000))[0] == true


def test_a_place_that_is_held_a_hundred_times_is_still_found():
    index, place = PlaceIndex(), signed(drawn(0))
    index.add(0, signed(drawn(1)))
    for key in range(1, 101):
        index.add(key, place)
    assert index.candidates(signed(drawn(0), 3))[0] > 0


def test_removed_keyframes_neither_come_back_nor_hide_the_one_that_stays():
    index, place = PlaceIndex(), signed(drawn(0))
    index.add(0, signed(drawn(0), 8))
    for key in range(1, 101):
        index.add(key, place)
    for key in range(1, 120):
        index.remove(key)
    assert index.candidates(place) == [0]
    index.add(100, signed(drawn(1)))
    assert index.candidates(signed(drawn(1))) == [100]
    assert index.candidates(place) == [0]


def test_nothing_is_offered_for_a_blank_image_or_by_an_empty_index():
    index, blank = PlaceIndex(), signed(drawn(0, 0))
    assert index.candidates(signed(drawn(0))) == []
    index.add(0, blank)
    index.add(1, signed(drawn(1)))
    assert index.candidates(blank) == []
    assert index.candidates(signed(drawn(0))) == []


def test_signatures_stay_those_that_saved_maps_hold():
    descriptors = (np.arange(3 * 128).reshape(3, 128) ** 2 % 251).astype(np.uint8)
    features = Features("sift", np.zeros((3, 2)), descriptors)
    stored = {
        kind: signature(replace(features, kind=kind))[0].tobytes().hex()
        for kind in ("sift", "xfeat")
    }
    assert stored == {
        "sift": "2b8641510f2df8147193cec4a98f1faaf849f133",
        "xfeat": "318bd634ba799006cc95f0db05230df46d37fc9e",
    }
