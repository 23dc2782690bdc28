"""Reading a depth network's inner layers, and joining a head to them in one ONNX graph."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper, version_converter

from simsync_ros.adaptation.head import Head
from simsync_ros.arrays import Array
from simsync_ros.config import DepthConfig
from simsync_ros.errors import InputError
from simsync_ros.vision.depth.network import (
    ADAPTED,
    BASE_PRESET,
    BASE_SIZE,
    PRESET,
    DepthNetwork,
)
from simsync_ros.vision.networks import Network
from simsync_ros.vision.records import DepthKind

_OLDEST_OPSET, _NAMELESS_INPUTS_OPSET = 11, 13
_CONVOLUTIONS = ("Conv", "ConvTranspose", "ConvInteger")
_CELLS = 63 * 84  # about as many has the grid on which the head works
_MOST_CHANNELS = 2048
_FINEST_STRIDE = 7.5  # pixels in a cell; from finer layers a head learns the images by heart
_MOST_STRETCH = 1.3
_FLOOR = 0.05  # added to inverse depths whose mean is one, so that the sky has a logarithm
_HUGE = 1e30
_ONES = np.ones(4, np.int64)
_OUTPUT = "adapted_disparity"


def open_original(config: DepthConfig) -> DepthNetwork:
    """The network, if it can be adapted."""
    if (network := DepthNetwork(config)).is_adapted:
        raise InputError(
            f"{config.source} is adapted already; give the original network, with all the maps"
        )
    return network


class Backbone:
    """A network whose weights stay as they are. `folder` is for scratch files."""

    def __init__(self, config: DepthConfig, image: Array, folder: Path) -> None:
        self.network, self._config, self._folder = open_original(config), config, folder
        self._model = _load(config.source)
        self._taps, self._step = self._choose_taps(self.network.feed(image).tensor)
        graph = self._graph()
        _, log, taps = self._inputs(graph)
        self._layers = [graph.resized(tap, graph.op("Shape", log)) for tap in (log, *taps)]
        self._reader = self._open(graph, self._layers)

    def layers(self, image: Array) -> list[Array]:
        """Features (h, w, c) on one grid over an image. The first is the log of inverse depth."""
        feed = self.network.feed(image)
        outputs = self._reader.run(feed.tensor)
        return [feed.crop(outputs[name][0].transpose(1, 2, 0)) for name in self._layers]

    def save(self, path: Path, head: Head | None, metadata: Mapping[str, str]) -> None:
        """Write the network, with a head or none, as one model of relative inverse depth."""
        graph = self._graph()
        level, log, taps = self._inputs(graph)
        if head is None:
            result = graph.op("Sub", level, _FLOOR)
        else:
            factor = _factor(graph, head, [log, *taps])
            result = graph.op("Mul", level, graph.resized(factor, graph.op("Shape", level)))
        graph.nodes.append(helper.make_node("Identity", [result], [_OUTPUT]))
        model = graph.model([_OUTPUT])
        about = {PRESET: ADAPTED, BASE_PRESET: self.network.preset_name}
        about |= {BASE_SIZE: str(self.network.size), **metadata}
        helper.set_model_props(model, {p.key: p.value for p in model.metadata_props} | about)
        onnx.save_model(model, path, "protobuf")  # whatever the name's suffix suggests

    def opened(self, path: Path) -> DepthNetwork:
        """A saved model, as a run would open it."""
        return DepthNetwork(replace(self._config, source=str(path)))

    def _graph(self) -> "_Graph":
        return _Graph(self._model)

    def _open(self, graph: "_Graph", outputs: Sequence[str]) -> Network:
        onnx.save_model(graph.model(outputs), path := self._folder / "layers.onnx")
        return Network(str(path), self._config.provider, self._config.threads)

    def _choose_taps(self, tensor: Array) -> tuple[list[str], int]:
        """The inputs of convolutions that the head reads, and the output's cells in one of its.

        At each resolution, the widest knows most about what is seen and the last about its depth.
        """
        nodes = self._model.graph.node
        unquantised = {
            n.output[0]: n.input[0] for n in nodes if n.op_type == "DynamicQuantizeLinear"
        }
        names = [n.input[0] for n in nodes if n.op_type in _CONVOLUTIONS]
        names = list(dict.fromkeys(unquantised.get(name, name) for name in names))
        graph = self._graph()
        asked = [graph.op("Shape", name) for name in (self._prediction(graph), *names)]
        asked = [graph.op("Cast", shape, to=TensorProto.FLOAT) for shape in asked]
        found = self._open(graph, asked).run(tensor)
        output, *shapes = (found[name].astype(int).tolist() for name in asked)
        step = max(1, round(np.sqrt(output[2] * output[3] / _CELLS)))
        sides = tensor.shape[-3:-1] if self.network.channels_last else tensor.shape[-2:]
        by_size: dict[tuple[int, int], list[tuple[int, str]]] = {}
        for name, shape in zip(names, shapes, strict=True):
            if len(shape) == 4 and shape[0] == 1 and _is_coarse_image(shape[2:], sides):
                by_size.setdefault((shape[2], shape[3]), []).append((shape[1], name))
        taps: dict[str, int] = {}
        for _, alike in sorted(by_size.items(), reverse=True):
            for channels, name in (alike[-1], max(reversed(alike), key=lambda tap: tap[0])):
                if sum(taps.values()) + channels <= _MOST_CHANNELS:
                    taps[name] = channels
        return list(taps), step

    def _prediction(self, graph: "_Graph") -> str:
        """The network's own output, as floats (1, 1, h, w)."""
        values = graph.op("Squeeze", graph.op("Cast", self.network.output, to=TensorProto.FLOAT))
        if self.network.channel is not None:
            values = graph.op("Gather", values, np.array(self.network.channel))
        shape = graph.op("Concat", np.array([1, 1]), graph.op("Shape", values), axis=0)
        return graph.op("Reshape", values, shape)

    def _inputs(self, graph: "_Graph") -> tuple[str, str, list[str]]:
        """Inverse depth with a mean of about one, its logarithm on the grid, and the taps."""
        op, values = graph.op, self._prediction(graph)
        known = op("Less", op("Abs", values), _HUGE)
        if self.network.kind is DepthKind.METRIC:
            known, values = op("And", known, op("Greater", values, 0.0)), op("Reciprocal", values)
        values = op("Where", known, values, 0.0)
        values = op("Add", values, op("Relu", op("GlobalMaxPool", op("Neg", values))))
        mean = op("Add", op("GlobalAveragePool", values), 1 / _HUGE)
        level = op("Add", op("Div", values, mean), _FLOOR)
        grid = op("Div", op("Shape", level), np.array([1, 1, self._step, self._step]))
        log = op("Log", graph.resized(level, op("Where", op("Less", grid, _ONES), _ONES, grid)))
        taps = [op("Cast", tap, to=TensorProto.FLOAT) for tap in self._taps]
        return op("Where", known, level, np.nan), log, taps or [self._image(graph)]

    def _image(self, graph: "_Graph") -> str:
        """The input, as floats (1, 3, h, w). It stands in where no layer can be read."""
        op, image = graph.op, self.network.input.name
        values = op("Squeeze", op("Cast", image, to=TensorProto.FLOAT))
        if self.network.channels_last:
            values = op("Transpose", values, perm=[2, 0, 1])
        return op("Reshape", values, op("Concat", np.array([1]), op("Shape", values), axis=0))


class _Graph:
    """Nodes to be added after those of a model."""

    def __init__(self, model: onnx.ModelProto) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self._base, self._constants, self._count = model, list[Any](), itertools.count()

    def op(self, kind: str, *inputs: str | float | Array, **attributes: Any) -> str:
        """Add a node, and return its output's name. Numbers become constants."""
        names = [one if isinstance(one, str) else self._constant(one) for one in inputs]
        self.nodes.append(helper.make_node(kind, names, [name := self._name()], **attributes))
        return name

    def linear(self, values: str, weights: Array, bias: Array) -> str:
        """`values @ weights + bias` in each cell."""
        return self.op("Conv", values, weights.T[..., None, None], bias)

    def resized(self, values: str, like: str) -> str:
        """Bilinear, to the height and width of a shape."""
        op = self.op
        sizes = op(
            "Concat",
            op("Gather", op("Shape", values), np.array([0, 1])),
            op("Gather", like, np.array([2, 3])),
            axis=0,
        )
        unused = "" if _opset(self._base) >= _NAMELESS_INPUTS_OPSET else np.zeros(0)
        return op("Resize", values, unused, unused, sizes, mode="linear")

    def model(self, outputs: Sequence[str]) -> onnx.ModelProto:
        """A copy with the new nodes, and these float outputs in place of its own."""
        model = onnx.ModelProto()
        model.CopyFrom(self._base)
        model.ir_version = max(model.ir_version, 4)  # from which constants need not be inputs
        model.graph.node.extend(self.nodes)
        model.graph.initializer.extend(self._constants)
        del model.graph.output[:]
        for name in outputs:
            shape: Any = [1, 1, "adapted_height", "adapted_width"] if name == _OUTPUT else None
            model.graph.output.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, shape))
        return model

    def _constant(self, value: float | Array) -> str:
        array = np.asarray(value)
        array = array.astype(np.int64 if array.dtype.kind == "i" else np.float32)
        self._constants.append(numpy_helper.from_array(array, name := self._name()))
        return name

    def _name(self) -> str:
        return f"simsync/{next(self._count)}"


def _is_coarse_image(cells: Sequence[int], pixels: Sequence[int]) -> bool:
    strides = np.divide(pixels, cells)
    return strides.min() >= _FINEST_STRIDE and strides.max() < _MOST_STRETCH * strides.min()


def _factor(graph: _Graph, head: Head, layers: Sequence[str]) -> str:
    """The head's correction, on the grid of the first layer."""
    grid = graph.op("Shape", layers[0])
    parts = [
        graph.resized(graph.linear(layer, *projection), grid)
        for layer, projection in zip(layers, head.projections, strict=True)
    ]
    values = graph.op("Concat", *parts, axis=1)
    for affine in head.layers[:-1]:
        values = graph.op("Relu", graph.linear(values, *affine))
    return graph.op("Exp", graph.op("Tanh", graph.linear(values, *head.layers[-1])))


def _opset(model: onnx.ModelProto) -> int:
    return max(entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx"))


def _load(source: str) -> onnx.ModelProto:
    try:
        model = onnx.load_model(Path(source).expanduser(), "protobuf")
        if _opset(model) < _OLDEST_OPSET:
            model = version_converter.convert_version(model, _OLDEST_OPSET)
        model.SerializeToString()  # fails past 2 GB
    except Exception as error:  # protobuf's and onnx's errors share no narrower base
        raise InputError(f"{source} cannot be extended as one ONNX file: {error}") from error
    return model
