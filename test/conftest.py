"""Fixtures for a rendered room, and for real data and networks from outside the repository."""

import os
from pathlib import Path

import pytest

from simsync_ros.sim import room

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


@pytest.fixture(scope="session")
def scene():
    return room.room()


@pytest.fixture(scope="session")
def footage(scene):
    """A third of the way round the room, in small images."""
    return room.Footage(scene, room.loop(72, laps=0.3), room.pinhole(320, 240))


@pytest.fixture(scope="session")
def frames(footage):
    return list(footage)


@pytest.fixture(scope="session")
def poses(footage):
    """The true `world_from_camera` of those frames."""
    return list(footage.poses)
