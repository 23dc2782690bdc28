"""A predicted depth map stands in for the network at the keyframes after it."""

import numpy as np
import pytest
from driving import CAMERA, MONOCULAR, drive, errors, film, scene

from simsync_ros.sim.room import look
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.depth.carrying import carry_over
from simsync_ros.vision.depth.network import DepthNetwork
from simsync_ros.vision.records import DepthLoan

LENDER, BORROWER = look((0, 0, 1.4), 40, -20), look((0.3, 0.4, 1.45), 32, -18)


def true_map(pose):
    return depth_maps.shrink(depth_maps.invert(scene().render(CAMERA, pose)[1]), CAMERA)


def loan():
    pixels = np.random.default_rng(0).uniform((5, 5), (315, 235), (200, 2))
    values = depth_maps.sample(true_map(LENDER), CAMERA, pixels)
    values[::10] *= 3
    return DepthLoan(0, BORROWER.inverse() @ LENDER, pixels, values)


def test_a_map_of_unknown_scale_and_shift_arrives_as_the_new_view_has_it():
    carried, true = carry_over(4 * true_map(LENDER) + 0.7, CAMERA, loan()), true_map(BORROWER)
    known = np.isfinite(carried)
    assert 0.6 < known.mean() < 0.98
    assert np.quantile(np.abs(carried / true - 1)[known], 0.9) < 0.02


@pytest.mark.parametrize("damage", [np.reciprocal, np.flipud], ids=["inverted", "upside down"])
def test_a_map_that_contradicts_the_parallax_is_not_carried_over(damage):
    assert carry_over(damage(true_map(LENDER)).copy(), CAMERA, loan()) is None


def test_a_drive_needs_the_network_for_only_some_keyframes(monkeypatch):
    calls, predict = [], DepthNetwork.predict
    monkeypatch.setattr(DepthNetwork, "predict", lambda *a: calls.append(1) or predict(*a))
    footage = film([look((x, 0.3 * x, 1.4), 20, -15) for x in np.linspace(-2, 1.2, 50)])
    run = drive(footage, MONOCULAR)
    assert len(calls) <= len(run.keyframes) - 3
    assert errors(run.mapper.solve(final=True), footage.ground_truth).ate < 0.01
