"""Puts generated modules in the place of their stand-ins."""

import ctypes
import importlib
import sys
import threading
from pathlib import Path
from typing import Any

from simsync_ros.installation import share_directory
from simsync_ros.interfaces.generation import generate, require_ros

_FALLBACK = Path(__file__).absolute().parent / "fallback"
_lock = threading.RLock()
_attached: set[str] = set()


def offer_tf2_msgs() -> None:
    """Make `tf2_msgs`, which has no wheel, importable. A ROS installation's own comes first."""
    if str(_FALLBACK) not in sys.path:
        sys.path.append(str(_FALLBACK))


def prepare() -> None:
    """Generate now every type that the nodes use. Raises InterfaceError."""
    require_ros()
    offer_tf2_msgs()
    for module, name in (("simsync_ros.msg", "Certificate"), ("tf2_msgs.msg", "TFMessage")):
        getattr(importlib.import_module(module), name)


def generated_type(module_name: str, name: str) -> Any:
    """The `__getattr__` of a stand-in such as `simsync_ros.msg`: turns it into rosidl's module."""
    module = sys.modules[module_name]
    # Tools probe modules for lower-case and special names, which must not start a build.
    if name[:1].isupper() or name == "__all__":
        with _lock:
            package, _, kind = module_name.partition(".")
            if package not in _attached:
                _attach(package)
                _attached.add(package)
            if Path(module.__path__[0]) != Path(sys.modules[package].__path__[0], kind):
                importlib.reload(module)
    if name not in vars(module):
        raise AttributeError(f"module {module_name!r} has no attribute {name!r}")
    return vars(module)[name]


def _attach(package: str) -> None:
    """Load a package's generated libraries, and put its generated modules first on its path."""
    definitions = share_directory() if package == "simsync_ros" else _FALLBACK / package
    prefix = generate(package, definitions)
    # ROS opens type support by bare name, which finds a library that is loaded already.
    for library in sorted((prefix / "lib").glob("*.so")):
        ctypes.CDLL(str(library))
    module = sys.modules[package]
    module.__path__ = [str(prefix / "python" / package), *module.__path__]
