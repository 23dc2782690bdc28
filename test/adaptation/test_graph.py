"""A head joined to networks of every layout computes what it did in training."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from simsync_ros.adaptation.graph import Backbone
from simsync_ros.adaptation.head import Affine, Head, loss_gradients, principal_axes, projected
from simsync_ros.config import DepthConfig
from simsync_ros.vision.depth.network import DepthNetwork
from simsync_ros.vision.records import DepthKind

RNG = np.random.default_rng(0)
IMAGE = RNG.integers(130, 255, (6, 8, 3), np.uint8).repeat(12, 0).repeat(12, 1)
node = helper.make_node
BRIGHTEST = [node("ReduceMax", ["x"], ["depth"], axes=[1])]
COARSE = [node("AveragePool", ["x"], ["coarse"], kernel_shape=[14, 14], strides=[14, 14])]
ONE_MORE = [node("ReduceMean", ["mixed"], ["mean"]), node("ReduceMax", ["x"], ["most"], axes=[1])]
ONE_MORE += [node("Abs", ["mean"], ["size"]), node("Add", ["most", "size"], ["depth"])]
QUANTISED = [
    node("DynamicQuantizeLinear", ["coarse"], ["bytes", "step", "zero"]),
    node("ConvInteger", ["bytes", "byte_kernel", "zero"], ["sums"]),
    node("Cast", ["sums"], ["mixed"], to=TensorProto.FLOAT),
]
NETWORKS = {
    "no convolution, opset 9": ("midas", [1, 3, 64, 64], BRIGHTEST, "depth", 9),
    "channels last": (
        *("midas_raw", [1, 48, 64, 3], [node("ReduceMax", ["x"], ["depth"], axes=[3])]),
        *("depth", 11),
    ),
    "padded Metric3D": (
        *("metric3d", [1, 3, 56, 112]),
        *([*COARSE, node("Conv", ["coarse", "kernel"], ["mixed"]), *ONE_MORE], "depth", 14),
    ),
    "int8": ("auto", ["n", 3, "h", "w"], [*COARSE, *QUANTISED, *ONE_MORE], "depth", 17),
    "UniDepth": ("auto", [1, 3, 42, 56], [node("Abs", ["x"], ["pts_3d"])], "pts_3d", 18),
}


def layer(*shape):
    return Affine(RNG.normal(0, 0.3, shape), RNG.normal(0, 0.3, shape[1]))


@pytest.mark.parametrize("name", NETWORKS)
def test_the_saved_model_is_the_network_times_the_head(tmp_path, name):
    preset, shape, nodes, output, opset = NETWORKS[name]
    kernels = {"kernel": np.ones((5, 3, 1, 1), "f4"), "byte_kernel": np.ones((5, 3, 1, 1), "u1")}
    graph = helper.make_graph(
        *(nodes, "probe", [helper.make_tensor_value_info("x", TensorProto.FLOAT, shape)]),
        [helper.make_tensor_value_info(output, TensorProto.FLOAT, None)],
        [numpy_helper.from_array(value, key) for key, value in kernels.items()],
    )
    opsets = [helper.make_opsetid("", opset)]
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=8), tmp_path / "a.onnx")
    backbone = Backbone(DepthConfig(str(tmp_path / "a.onnx"), preset, size=84), IMAGE, tmp_path)
    layers = backbone.layers(IMAGE)
    cells = [one.reshape(-1, one.shape[2]) for one in layers]
    projections = [principal_axes(one) for one in cells]
    head = Head(projections, [layer(4, 6), layer(6, 1)])
    hidden = np.maximum(projected(cells, projections) @ head.layers[0][0] + head.layers[0][1], 0)
    expected = np.exp(cells[0] + np.tanh(hidden @ head.layers[1][0] + head.layers[1][1])).ravel()
    plain = backbone.network.predict(IMAGE, focal=100).ravel()

    for saved, wanted in ((head, expected), (None, plain)):
        backbone.save(tmp_path / "b.onnx", saved, {})
        # Settings that were meant for the original must not change it.
        network = DepthNetwork(DepthConfig(str(tmp_path / "b.onnx"), "metric", size=336))
        assert network.kind is DepthKind.RELATIVE
        found = network.predict(IMAGE).ravel()
        assert np.allclose(found / np.median(found), wanted / np.median(wanted), rtol=0.01)


def test_the_gradients_match_finite_differences():
    layers = [layer(5, 7), layer(7, 4), layer(4, 1)]
    features, errors = RNG.normal(size=(12, 5)), RNG.normal(0, 0.2, (3, 4))
    loss, gradients = loss_gradients(layers, features, errors)
    for array, gradient in zip([a for one in layers for a in one], gradients, strict=True):
        step = 1e-7 * RNG.normal(size=array.shape)
        array += step
        change = loss_gradients(layers, features, errors)[0] - loss
        array -= step
        assert change == pytest.approx((gradient * step).sum(), rel=1e-2, abs=1e-12)
