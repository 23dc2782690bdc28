"""Numba's `njit`, with a cache that works in a read-only installation and reports its progress.

Numba uses only a cache that it can write to. It would pass over one that was filled while an
image was built, and raise on import where it finds no writable folder at all.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast

import numba
from numba.core import caching

from simsync_ros.installation.progress import COMPILING

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _BesideTheSource(caching._SourceFileBackedLocatorMixin, caching._CacheLocator):
    """Finds `__pycache__`, whether or not that is writable."""

    def __init__(self, function: Any, source: str) -> None:
        self._py_file, self._lineno = source, function.__code__.co_firstlineno

    def get_cache_path(self) -> str:
        return str(Path(self._py_file).with_name("__pycache__"))

    def ensure_cache_path(self) -> None:
        pass


class _PrebuiltFiles(caching.CompileResultCacheImpl):
    _locator_classes = [_BesideTheSource]  # noqa: RUF012 (Numba's attribute)


class _PrebuiltCache(caching.FunctionCache):
    _impl_class = _PrebuiltFiles


class _KernelCache(caching.NullCache):
    """Reads Numba's own choice of folder and then the installation's; writes only to the first."""

    declared = 0
    met: ClassVar[set["_KernelCache"]] = set()

    def __init__(self, function: Callable[..., Any]) -> None:
        _KernelCache.declared += 1
        self._name = f"{function.__module__}.{function.__name__}".removeprefix("simsync_ros.")
        self._writable: Any = caching.NullCache()
        self._prebuilt: Any = caching.NullCache()
        with suppress(RuntimeError):  # Numba's word for having found no folder
            self._writable = caching.FunctionCache(function)
        with suppress(RuntimeError):
            self._prebuilt = _PrebuiltCache(function)

    @property
    def cache_path(self) -> str | None:
        return self._writable.cache_path

    def load_overload(self, signature: Any, context: Any) -> Any:
        self.met.add(self)
        for cache in (self._writable, self._prebuilt):
            with suppress(OSError):
                if (compiled := cache.load_overload(signature, context)) is not None:
                    return compiled
        COMPILING.report(f"kernel {len(self.met)} of at most {self.declared}, {self._name}")
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # a full disk costs time at the next start, and nothing else
            self._writable.save_overload(signature, compiled)


def njit(*, cache: bool = False, **options: Any) -> Callable[[_Function], _Function]:
    """As `numba.njit`, called with options."""

    def decorate(function: _Function) -> _Function:
        kernel: Any = numba.njit(**options)(function)
        if cache and kernel is not function:  # which it is under NUMBA_DISABLE_JIT
            kernel._cache = _KernelCache(function)
        return cast(_Function, kernel)

    return decorate
