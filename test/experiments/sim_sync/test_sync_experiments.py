from argparse import Namespace

import pytest

from simsync_ros.experiments.framework import Study
from simsync_ros.experiments.sim_sync import bal, contraction, noise_sweep

QUICK = Study(quick=True, options=Namespace(data=None))


def row(report, **wanted):
    (found,) = (row for row in report.rows if wanted.items() <= row.items())
    return found


@pytest.fixture(scope="module")
def sweep():
    return noise_sweep.run(QUICK)


@pytest.mark.parametrize("shape", ["circle", "grid"])
def test_at_low_noise_refined_se_sync_is_the_same_estimate_as_sim_sync(sweep, shape):
    # With their full covariance, Arun's poses are a sufficient statistic to first order.
    direct = row(sweep, shape=shape, sigma=0.01, method="SIM-Sync")
    refined = row(sweep, shape=shape, sigma=0.01, method="SE-Sync, refined")
    assert direct["certified"]
    assert refined["rotation_deg"] == pytest.approx(direct["rotation_deg"], rel=0.02)
    assert refined["translation"] == pytest.approx(direct["translation"], rel=0.02)


def test_the_grid_contracts_unless_it_is_regularised():
    report = contraction.run(QUICK)
    assert row(report, shape="grid", poses=50, method="lambda = 0")["ratio"] < 0.97
    balanced = row(report, shape="grid", poses=50, method="balanced")
    assert balanced["ratio"] == pytest.approx(1, abs=0.02)


def test_sim_sync_starts_bundle_adjustment_better_than_the_poor_start():
    report = bal.run(QUICK)
    assert row(report, method="TEASER+SIM-Sync", stage="start")["rotation_deg"] < 0.1
    assert row(report, method="TEASER+SIM-Sync", stage="refined")["rms"] < 0.71
    assert row(report, method="poor start", stage="refined")["rms"] > 5
    assert "generated" in report.notes[0]
