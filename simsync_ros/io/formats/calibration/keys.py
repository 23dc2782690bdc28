"""Named values in YAML, JSON and OpenCV's XML, whatever the spelling of their names."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.transforms import LARGEST, rigid_transform
from simsync_ros.io.text.decoding import shown
from simsync_ros.io.text.yaml_files import parse_mapping

_DEEPEST = 8
_STRING_OR_COMMENT = re.compile(r'("(?:[^"\\\n]|\\.)*"?)|//.*')


class Keys:
    """A file's values by dotted name. `cameraMatrix` and `camera_matrix` are one name."""

    def __init__(self, text: str, path: Path | str) -> None:
        if text.lstrip().startswith(("{", "//")):  # OpenCV writes comments into JSON too
            text = _STRING_OR_COMMENT.sub(r"\1", text)
        is_xml = text.lstrip().startswith("<")
        content = _parse_xml(text, path) if is_xml else parse_mapping(text, path)
        self._values = {plain(name): (name, value) for name, value in _leaves(content, "", 0)}

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        """Each name as the file spells it, with its value."""
        return iter(self._values.values())

    def find(self, *names: str) -> str | None:
        """The first of the names that the file has."""
        return next((name for name in names if plain(name) in self._values), None)

    def text(self, *names: str) -> str:
        """The value under the first of the names, in lower case; empty if there is none."""
        return self.spelled(*names).lower()

    def spelled(self, *names: str) -> str:
        """The same with its case, as a file's or a topic's name needs."""
        name = self.find(*names)
        value = self._values[plain(name)][1] if name else None
        return "" if value is None else str(value).strip()

    def numbers(self, *names: str, counts: tuple[int, ...] = ()) -> list[float]:
        """The number, list or list of rows under the first of the names."""
        if not (found := self.find(*names)):
            raise InputError(f"{names[0]} is missing")
        name, value = self._values[plain(found)]
        rows = value if isinstance(value, list) else [value]
        entries = (entry for row in rows for entry in (row if isinstance(row, list) else [row]))
        numbers = [parse_number(name, str(entry)) for entry in entries]
        if counts and len(numbers) not in counts:
            raise InputError(f"{name} has {len(numbers)} values, expected {counts[0]}")
        return numbers

    def number(self, *names: str) -> float:
        """The one number under the first of the names."""
        return self.numbers(*names, counts=(1,))[0]

    def optional(self, *names: str, count: int) -> list[float]:
        """As `numbers`, but empty if none of the names is there."""
        return self.numbers(*names, counts=(count,)) if self.find(*names) else []

    def transform(self, name: str) -> Sim3:
        """The rigid transform of a 4x4 or 3x4 matrix."""
        return rigid_transform(self.numbers(name, counts=(16, 12)), name)


def plain(name: str) -> str:
    """A name without its case and without what joins its words."""
    return re.sub(r"[\s_-]", "", name.lower())


def parse_number(name: str, text: str) -> float:
    """A finite number, or an error that names the value."""
    try:
        value = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise InputError(f"{name} holds {shown(text)}, which is not a number") from None
    if not abs(value) < LARGEST:
        raise InputError(f"{name} holds {shown(text)}, which is NaN, infinite or absurdly large")
    return value


def _leaves(content: dict[Any, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    for name, value in content.items():
        if not isinstance(value, dict) or depth == _DEEPEST:
            yield f"{prefix}{name}", value
        elif "data" in value:  # a matrix of ROS or OpenCV
            yield f"{prefix}{name}", value["data"]
        else:
            yield from _leaves(value, f"{prefix}{name}.", depth + 1)


def _parse_xml(text: str, path: Path | str) -> dict[str, Any]:
    if "<!DOCTYPE" in text:  # its entities can make a small file endless
        raise InputError(f"{path} has a DOCTYPE, so it is not the XML of OpenCV's FileStorage")
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not valid XML: {error}") from error

    def value_of(element: ElementTree.Element, depth: int) -> Any:
        if len(element) and depth < _DEEPEST:
            return {child.tag: value_of(child, depth + 1) for child in element}
        words = [word.strip('"') for word in (element.text or "").split()]
        return words[0] if len(words) == 1 else words

    return {child.tag: value_of(child, 0) for child in root}
