"""Declaring a parameter once, and deriving names, checks and overrides from the declaration.

A configuration is a frozen dataclass whose fields are parameters or further such dataclasses.
"""

import difflib
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, TypeVar

from simsync_ros.errors import InputError

Value = bool | int | float | str
_Value = TypeVar("_Value", bool, int, float, str)
_Group = TypeVar("_Group")
_KIND_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


@dataclass(frozen=True)
class Declaration:
    """What is known of one parameter."""

    default: Value
    description: str
    unit: str = ""
    limits: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()

    def checked(self, name: str, value: Any) -> Value:
        """The value in the declared type, or an InputError that says what is allowed."""
        kind = type(self.default)
        if kind is not str and type(value) is str:
            value = _unquoted(value)
        if kind is float and type(value) is int:
            value = float(value) if abs(value) < sys.float_info.max else math.nan
        if type(value) is not kind or (type(value) is float and math.isnan(value)):
            raise InputError(f"parameter {name} must be {_KIND_NAMES[kind]}, got {value!r}")
        if (
            self.limits
            and not isinstance(value, str)
            and not self.limits[0] <= value <= self.limits[1]
        ):
            low, high = self.limits
            raise InputError(f"parameter {name} must be from {low:g} to {high:g}, got {value!r}")
        if self.choices and value not in self.choices:
            choices = ", ".join(self.choices)
            raise InputError(f"parameter {name} must be one of {choices}, got {value!r}")
        return value


def parameter(
    default: _Value,
    description: str,
    unit: str = "",
    limits: tuple[float, float] | None = None,
    choices: tuple[str, ...] = (),
) -> _Value:
    """Declare a dataclass field as a parameter."""
    declaration = Declaration(default, description, unit, limits, choices)
    return field(default=default, metadata={"declaration": declaration})


def walk(group: Any, prefix: str = "") -> Iterator[tuple[str, Declaration, Value]]:
    """The dotted name, declaration and current value of every parameter."""
    for entry in fields(group):
        value = getattr(group, entry.name)
        if is_dataclass(value):
            yield from walk(value, f"{prefix}{entry.name}.")
        else:
            yield prefix + entry.name, entry.metadata["declaration"], value


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one mapping with dotted names."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{name}.")
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def override(group: _Group, values: Mapping[str, Any]) -> _Group:
    """A copy with checked new values, given nested or under dotted names."""
    declarations = {name: declaration for name, declaration, _ in walk(group)}
    for name, value in flatten(values).items():
        if name not in declarations:
            close = difflib.get_close_matches(name, declarations, n=1)
            hint = f"; did you mean {close[0]}?" if close else ""
            raise InputError(f"unknown parameter {name!r}{hint}")
        group = _replaced(group, name.split("."), declarations[name].checked(name, value))
    return group


def _unquoted(text: str) -> Value:
    """The number or truth value that was written in quotes, or else the text itself."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.strip().lower(), text)


def _replaced(group: Any, path: list[str], value: Value) -> Any:
    new = _replaced(getattr(group, path[0]), path[1:], value) if path[1:] else value
    return replace(group, **{path[0]: new})
