"""The installed package's ROS types, however they were built. `colcon test` runs this file."""

import array
import importlib
import importlib.util
import os
import re
import time

import pytest

from simsync_ros import interfaces
from simsync_ros.installation import share_directory


@pytest.fixture(scope="module")
def node(unavailable, tmp_path_factory):
    if importlib.util.find_spec("rclpy") is None:
        unavailable("rclpy is not installed; install the extra `ros`")
    interfaces.prepare()
    import rclpy
    from ros_rig import client_profile

    with pytest.MonkeyPatch.context() as patch:
        for name, value in client_profile(tmp_path_factory.mktemp("dds")).items():
            patch.setenv(name, value)
        patch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
        patch.setenv("ROS_STATIC_PEERS", "")
        context = rclpy.Context()
        context.init(domain_id=1 + os.getpid() % 19)
        node = rclpy.create_node("test_messages", context=context)
        yield node
        node.destroy_node()
        context.shutdown()


def definitions(kind):
    paths = sorted((share_directory() / kind).glob(f"*.{kind}"))
    assert paths
    module = importlib.import_module(f"simsync_ros.{kind}")
    return [(getattr(module, path.stem), path.read_text()) for path in paths]


def field_names(definition):
    return re.findall(r"^[\w/]+\S* +([a-z]\w*)", definition, re.MULTILINE)


def test_every_message_has_the_fields_of_its_definition(node):
    for message_type, definition in definitions("msg"):
        assert list(message_type.get_fields_and_field_types()) == field_names(definition)


def test_every_service_can_be_offered_with_the_fields_of_its_definition(node):
    for service_type, definition in definitions("srv"):
        node.create_service(service_type, service_type.__name__, lambda _, response: response)
        parts = (service_type.Request, service_type.Response)
        for part, text in zip(parts, definition.split("\n---"), strict=True):
            assert list(part.get_fields_and_field_types()) == field_names(text)


def test_a_keyframe_crosses_dds_unchanged(node):
    from rclpy.executors import SingleThreadedExecutor

    from simsync_ros.msg import Keyframe

    sent, received = Keyframe(id=2**40 + 7, jpeg=array.array("B", range(256))), []
    node.create_subscription(Keyframe, "keyframe", received.append, 1)
    publisher = node.create_publisher(Keyframe, "keyframe", 1)
    executor = SingleThreadedExecutor(context=node.context)
    executor.add_node(node)
    deadline = time.monotonic() + 30
    while not received and time.monotonic() < deadline:
        publisher.publish(sent)
        executor.spin_once(timeout_sec=0.1)
    executor.shutdown()
    assert received == [sent]


def test_tf_has_the_type_hash_of_the_official_definition(node):
    from rosbags.typesys import Stores, get_typestore
    from tf2_msgs.msg import TFMessage

    node.create_publisher(TFMessage, "/tf", 1)
    (publisher,) = node.get_publishers_info_by_topic("/tf")
    official = get_typestore(Stores.ROS2_JAZZY).hash_rihs01("tf2_msgs/msg/TFMessage")
    assert str(publisher.topic_type_hash) == official


def test_an_unknown_type_is_an_import_error(node):
    with pytest.raises(ImportError, match="Nonsense"):
        from simsync_ros.msg import Nonsense  # noqa: F401


def test_the_files_that_are_not_python_are_installed():
    from simsync_ros.sim.room import DEMO_MODEL

    shared = ("config/simsync.yaml", "config/fastdds.xml", "launch/camera.launch.py")
    paths = (DEMO_MODEL, *(share_directory() / name for name in shared))
    assert [path for path in paths if not path.is_file()] == []
