"""Opening ONNX files, with errors that name the file and the cause."""

import os
from pathlib import Path
from types import ModuleType
from typing import Any

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.installation.allocator import release_freed_memory

_FATAL_ONLY = 4


def import_onnxruntime() -> ModuleType:
    """The one way to onnxruntime, with its telemetry off unless the user has chosen otherwise.

    The library reads the variable while it loads, so its own switch would come too late.
    """
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime  # noqa: TID251

    return onnxruntime


class Network:
    """An onnxruntime session over one input tensor."""

    def __init__(self, path: str, provider: str, threads: int) -> None:
        onnxruntime = import_onnxruntime()
        self.path = Path(path).expanduser()
        if not self.path.is_file():
            raise InputError(f"the model file {path!r} does not exist")
        available = onnxruntime.get_available_providers()
        if provider not in available:
            raise InputError(
                f"this onnxruntime has no provider {provider!r}; it has {', '.join(available)}"
            )
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.inter_op_num_threads = 1
        options.enable_mem_pattern = False  # which would hold a second copy of the activations
        options.log_severity_level = _FATAL_ONLY
        # Idle workers that spin would take the tracker's core.
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        try:
            self._session = onnxruntime.InferenceSession(str(self.path), options, [provider])
        except Exception as error:  # onnxruntime's errors share no narrower base
            raise InputError(f"{path} is not a usable ONNX model: {error}") from error
        release_freed_memory()  # of the graph as it was before it was optimised
        inputs = self._session.get_inputs()
        if len(inputs) != 1:
            names = ", ".join(tensor.name for tensor in inputs)
            raise InputError(f"{path} must take one image, but its inputs are: {names}")
        self.input: Any = inputs[0]
        self.outputs: list[str] = [tensor.name for tensor in self._session.get_outputs()]
        self.metadata: dict[str, str] = self._session.get_modelmeta().custom_metadata_map

    def run(self, tensor: Array) -> dict[str, Array]:
        """Every output by name."""
        try:
            values = self._session.run(None, {self.input.name: tensor})
        except Exception as error:
            raise InputError(
                f"{self.path} failed on an input of shape {tensor.shape}: {error}"
            ) from error
        return dict(zip(self.outputs, values, strict=True))
