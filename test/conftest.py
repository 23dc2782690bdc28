"""Fixtures for the real data and networks, which are not part of the repository."""

import os
from pathlib import Path

import pytest

SHARED = Path(os.environ.get("SIMSYNC_DATA", Path(__file__).resolve().parents[2] / "shared"))


@pytest.fixture(scope="session")
def unavailable():
    """Skip a test whose requirement is missing; in CI, fail it."""

    def give_up(reason):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)

    return give_up


@pytest.fixture(scope="session")
def shared(unavailable):
    """Look up a path such as `data/hololens_room` or `models/xfeat.onnx`."""

    def find(relative):
        if not (SHARED / relative).exists():
            unavailable(f"{relative} not found; set SIMSYNC_DATA to the folder that holds it")
        return SHARED / relative

    return find


@pytest.fixture(scope="session")
def fr1_xyz(shared):
    return shared("data/rgbd_dataset_freiburg1_xyz")


@pytest.fixture(scope="session")
def depth_model(shared):
    return shared("models/depth_anything_v2_small_refit_int8.onnx")
