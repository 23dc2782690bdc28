"""Fixtures for real node processes, which talk on loopback in a ROS domain of their own."""

import importlib.util
from contextlib import contextmanager

import pytest

from simsync_ros import interfaces


@pytest.fixture(scope="session")
def ros(unavailable):
    """The helpers in ros_rig.py, once the messages are generated."""
    if importlib.util.find_spec("rclpy") is None:
        unavailable("rclpy is not installed; install the extra `ros`")
    interfaces.prepare()
    return importlib.import_module("ros_rig")


@pytest.fixture(scope="session")
def make_rig(ros, tmp_path_factory):
    @contextmanager
    def make(**options):
        rig = ros.Rig(tmp_path_factory.mktemp("rig"), **options)
        try:
            yield rig
        finally:
            rig.close()

    return make


@pytest.fixture
def rig(make_rig):
    with make_rig() as rig:
        yield rig


@pytest.fixture(scope="session")
def recording(footage, tmp_path_factory):
    """The footage as a TUM folder, under a name that YAML and shells would trip over."""
    return footage.write_tum(tmp_path_factory.mktemp("recording") / "the room: #1 $HOME é")
