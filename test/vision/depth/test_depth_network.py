import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

from simsync_ros.config import DepthConfig
from simsync_ros.errors import InputError
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.depth.network import DepthNetwork
from simsync_ros.vision.records import DepthKind

WHITE = np.full((120, 160, 3), 255, np.uint8)


def brightest_channel(path, shape, axes, metadata=None):
    """A real network whose output is the largest of its input's channels."""
    graph = helper.make_graph(
        [helper.make_node("ReduceMax", ["any name"], ["another"], axes=axes, keepdims=0)],
        "probe",
        [helper.make_tensor_value_info("any name", TensorProto.FLOAT, shape)],
        [helper.make_tensor_value_info("another", TensorProto.FLOAT, None)],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    helper.set_model_props(model, metadata or {})
    onnx.save(model, path)
    return str(path)


@pytest.mark.parametrize(
    ("shape", "axis", "preset", "size"),
    [
        ([1, 3, "h", "w"], 1, "depth_anything_v2", (252, 336)),
        (["n", 3, "h", "w"], 1, "midas", (256, 320)),
        ([1, 3, 64, 96], 1, "midas_small", (64, 96)),
        ([1, 48, 80, 3], 3, "midas_raw", (48, 80)),
        ([3, 48, 80], 0, "auto", (48, 80)),
    ],
)
def test_names_layout_and_size_come_from_the_file(tmp_path, shape, axis, preset, size):
    path = brightest_channel(tmp_path / "net.onnx", shape, [axis])
    image = WHITE.copy()
    image[:, :40] = 200
    output = DepthNetwork(DepthConfig(source=path, preset=preset)).predict(image)
    assert output.shape == size
    assert (output[:, 0] < 0.9).all()
    assert np.allclose(output[:, -1], 1)


@pytest.mark.parametrize(("preset", "metres"), [("metric", (1 - 0.406) / 0.225), ("metric_raw", 1)])
def test_a_metric_network_named_in_the_metadata_keeps_its_scale(tmp_path, preset, metres):
    path = brightest_channel(tmp_path / "net.onnx", [1, 3, 8, 8], [1], {"simsync.preset": preset})
    network = DepthNetwork(DepthConfig(source=path))
    assert network.kind is DepthKind.METRIC
    assert np.allclose(network.predict(WHITE), 1 / metres)


def test_a_wrong_model_fails_at_once_with_the_cause(tmp_path):
    (tmp_path / "text.onnx").write_text("<html>")
    sound = brightest_channel(tmp_path / "sound.onnx", [1, 3, 8, 8], [1])
    cases = {
        "does not exist": DepthConfig(source=str(tmp_path / "absent.onnx")),
        "not a usable ONNX model": DepthConfig(source=str(tmp_path / "text.onnx")),
        "not an RGB image": DepthConfig(brightest_channel(tmp_path / "a.onnx", [1, 1, 8, 8], [1])),
        "no depth map": DepthConfig(brightest_channel(tmp_path / "b.onnx", [1, 3, 8, 8], [2, 3])),
        "no provider 'Abacus'": DepthConfig(source=sound, provider="Abacus"),
    }
    for cause, config in cases.items():
        with pytest.raises(InputError, match=cause):
            DepthNetwork(config)


def test_the_real_network_agrees_with_the_sensor_up_to_scale(fr1_xyz, depth_model):
    sequence = open_sequence(fr1_xyz, with_depth=True, max_frames=6)
    frame = next(frame for frame in sequence if frame.depth is not None)
    predicted = DepthNetwork(DepthConfig(source=str(depth_model))).predict(frame.image)
    measured = depth_maps.shrink(depth_maps.invert(frame.depth), sequence.camera)
    ratios = depth_maps.shrink(predicted, sequence.camera) / measured
    assert np.nanmedian(np.abs(ratios / np.nanmedian(ratios) - 1)) < 0.08
