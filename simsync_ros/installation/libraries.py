"""Libraries that a system's own packages, or another pip command, have left unusable."""

import importlib
import importlib.util
import sys
import traceback
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from types import ModuleType

from simsync_ros.installation.progress import COMPILING

# They all install the one module `onnxruntime`, so the last to be installed replaces the others.
_ACCELERATED_RUNTIMES = ("onnxruntime-gpu", "onnxruntime-openvino", "onnxruntime-rocm")
_COMPILED_LIBRARIES = ("numba", "scipy", "cv2", "cv_bridge", "matplotlib")


class BrokenLibrary(ImportError):
    """Says which library, why, and the cure."""


def import_program(name: str) -> ModuleType:
    """Import a command or a node. A library that fails on the way raises BrokenLibrary."""
    COMPILING.shown = True
    try:
        return importlib.import_module(name)
    except Exception as error:
        modules = [
            frame.f_globals.get("__name__", "").partition(".")[0]
            for frame, _ in traceback.walk_tb(error.__traceback__)
        ]
        library = next((module for module in modules if module in _COMPILED_LIBRARIES), None)
        if library is None:
            raise
        cause = f"{type(error).__name__}: {error}"
        raise BrokenLibrary(f"{library} cannot be imported ({cause}); {_cure(cause)}") from error


def displaced_runtime() -> str:
    """A warning if the plain onnxruntime has replaced an accelerated one, and else nothing."""
    versions = {name: version for name in _ACCELERATED_RUNTIMES if (version := _version(name))}
    spec = importlib.util.find_spec("onnxruntime") if versions else None
    if spec is None or spec.origin is None or not _version("onnxruntime"):
        return ""
    with suppress(OSError):
        about = Path(spec.origin).with_name("capi") / "build_and_package_info.py"
        if any(name in about.read_text().replace("_", "-") for name in versions):
            return ""
    name, version = next(iter(versions.items()))
    return (
        f"onnxruntime is installed over {name}, so networks run on the CPU; to undo that: "
        f"pip uninstall onnxruntime && pip install --force-reinstall --no-deps {name}=={version}"
    )


def _cure(cause: str) -> str:
    if "coverage" in cause and (coverage := sys.modules.get("coverage")):
        version, folder = getattr(coverage, "__version__", ""), Path(coverage.__path__[0]).parent
        return f"coverage {version} in {folder} is too old for it: pip install 'coverage>=7.6.1'"
    return (
        f"it may not fit NumPy {_version('numpy')}. Beside a ROS installation from apt, "
        "follow the colcon recipe in docs/installation.md"
    )


def _version(distribution: str) -> str:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return ""
