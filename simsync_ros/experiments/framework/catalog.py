"""Finding the experiments without paying for their imports."""

import ast
import importlib
from pathlib import Path
from types import ModuleType

from simsync_ros import experiments


def summaries() -> dict[str, str]:
    """The name and one-line summary of every experiment."""
    found = {}
    for folder in experiments.__path__:
        for path in Path(folder).glob("[a-z]*.py"):
            docstring = ast.get_docstring(ast.parse(path.read_bytes())) or ""
            found[path.stem.replace("_", "-")] = docstring.partition("\n")[0]
    return dict(sorted(found.items()))


def load(name: str) -> ModuleType:
    """The module of an experiment that `summaries` lists."""
    return importlib.import_module(f"{experiments.__name__}.{name.replace('-', '_')}")
