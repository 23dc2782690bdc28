from dataclasses import replace

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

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


def exported(path, name, shape, outputs):
    """Each output is its input's channels in the given range, or their largest for None."""
    nodes, constants = [], []
    for output, channels in outputs.items():
        if channels is None:
            nodes.append(helper.make_node("ReduceMax", [name], [output], axes=[1]))
        else:
            constants.append(numpy_helper.from_array(np.array(channels), f"{output} channels"))
            nodes.append(helper.make_node("Gather", [name, constants[-1].name], [output], axis=1))
    graph = helper.make_graph(
        nodes,
        "probe",
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)],
        [helper.make_tensor_value_info(output, TensorProto.FLOAT, None) for output in outputs],
        constants,
    )
    opsets = [helper.make_opsetid("", 13)]
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=8), path)
    return DepthConfig(str(path))


def test_metric3d_gets_bytes_in_a_padded_frame_and_is_scaled_by_the_focal_length(tmp_path):
    config = exported(tmp_path / "a.onnx", "image", [1, 3, 616, 1064], {"pred_depth": [0]})
    network = DepthNetwork(config)
    output = network.predict(np.full((120, 160, 3), 20, np.uint8), focal=150)
    assert network.kind is DepthKind.METRIC and output.shape == (616, 821)
    assert np.allclose(1 / output, 20 * (150 * 821 / 160) / 1000)


def test_the_metric3d_export_with_depth_anythings_output_name_is_told_by_its_normals(tmp_path):
    outputs = {"predicted_depth": [0], "predicted_normal": [0, 1, 2], "normal_confidence": [1]}
    config = exported(tmp_path / "a.onnx", "pixel_values", ["n", 3, "h", "w"], outputs)
    network = DepthNetwork(config)
    output = network.predict(np.full((120, 160, 3), 20, np.uint8), focal=150)
    assert network.kind is DepthKind.METRIC
    assert np.allclose(1 / output, 20 * (150 * output.shape[1] / 160) / 1000)


def test_unidepth_is_read_from_its_points_and_not_from_its_confidence(tmp_path):
    outputs = {"pts_3d": [0, 1, 2], "confidence": [0]}
    network = DepthNetwork(exported(tmp_path / "a.onnx", "rgbs", ["n", 3, 42, 70], outputs))
    output = network.predict(WHITE)
    assert network.kind is DepthKind.METRIC and output.shape == (42, 56)
    assert np.allclose(1 / output, (1 - 0.406) / 0.225)


def test_of_several_outputs_only_one_that_is_named_as_depth_is_taken(tmp_path):
    def network(*names):
        outputs = {name: [place] for place, name in enumerate(names)}
        config = exported(tmp_path / "a.onnx", "x", [1, 3, 8, 8], outputs)
        return DepthNetwork(replace(config, preset="metric_raw"))

    image = np.full((8, 8, 3), (51, 102, 204), np.uint8)
    assert np.allclose(network("depth_conf", "other", "depth").predict(image), 1 / 0.8)
    for names in (("a", "b"), ("depth", "disparity")):
        with pytest.raises(InputError, match="several outputs that could be depth"):
            network(*names)
    with pytest.raises(InputError, match="no depth map"):
        network("confidence")


def test_a_wide_image_gets_as_many_pixels_as_a_usual_one(tmp_path):
    path = brightest_channel(tmp_path / "net.onnx", [1, 3, "h", "w"], [1])
    output = DepthNetwork(DepthConfig(path, size=336)).predict(np.full((192, 640, 3), 255, "u1"))
    assert output.shape == (154, 532)
