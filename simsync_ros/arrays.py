"""The array type of our signatures. Docstrings give shapes and, where it matters, the dtype."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
