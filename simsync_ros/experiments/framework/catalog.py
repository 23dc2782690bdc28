"""Finding the experiments without paying for their imports."""

import ast
import importlib
from pathlib import Path
from types import ModuleType

from simsync_ros import experiments


def summaries() -> dict[str, str]:
    """The name and one-line summary of every experiment."""
    docstrings = {
        name: ast.get_docstring(ast.parse(path.read_bytes())) or ""
        for name, path in _files().items()
    }
    return {name: text.partition("\n")[0] for name, text in sorted(docstrings.items())}


def load(name: str) -> ModuleType:
    """The module of an experiment that `summaries` lists."""
    path = _files()[name]
    return importlib.import_module(f"{experiments.__name__}.{path.parent.name}.{path.stem}")


def _files() -> dict[str, Path]:
    paths = (path for root in experiments.__path__ for path in Path(root).glob("*/[a-z]*.py"))
    return {path.stem.replace("_", "-"): path for path in paths if path.parent.name != "framework"}
