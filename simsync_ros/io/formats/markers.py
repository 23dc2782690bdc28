"""The file that lists printed markers."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2

from simsync_ros.errors import InputError
from simsync_ros.io.formats.transforms import parse_pose
from simsync_ros.io.text.decoding import shown
from simsync_ros.io.text.yaml_files import read_mapping

_SIZES = 0.005, 10.0  # metres


@dataclass(frozen=True)
class Marker:
    """Its axes are OpenCV's: from the centre, x to the right, y up and z out of the face."""

    family: str  # the name of OpenCV's dictionary
    id: int | None  # None stands for all of the family that are not listed
    size: float  # metres along the outer edge of the black square
    pose: tuple[float, ...] = ()  # x y z qx qy qz qw in the site's frame, if it is known


def read_markers(path: Path | str) -> tuple[Marker, ...]:
    """`family` and `size` at the top apply to all markers, and `markers` lists single ones."""
    content = read_mapping(path := Path(path).expanduser())
    try:
        _check_keys(content, ("family", "size", "markers"))
        listed = content.get("markers") or []
        if not isinstance(listed, list) or not all(isinstance(one, dict) for one in listed):
            raise InputError("`markers` must be a list of entries such as `- {id: 3, size: 0.2}`")
        shared: dict[str, Any] = {key: content[key] for key in ("family", "size") if key in content}
        for entry in listed:
            _check_keys(entry, ("id", "family", "size", "pose"))
            if entry.get("id") is None:
                raise InputError("an entry of `markers` has no `id`")
        general = [shared] if len(shared) == 2 or not listed else []
        markers = [_marker(shared | entry) for entry in general + listed]
        names = [(marker.family, marker.id) for marker in markers]
        for _, number in (name for name in names if names.count(name) > 1):
            raise InputError(f"marker {number} is listed twice")
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return tuple(markers)


def dictionary(family: str) -> Any:
    """OpenCV's codes."""
    return cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, family))


def _check_keys(entry: dict[Any, Any], known: tuple[str, ...]) -> None:
    for key in (key for key in entry if key not in known):
        raise InputError(f"unknown key {shown(str(key))}; there are {', '.join(known)}")


def _marker(entry: dict[str, Any]) -> Marker:
    whose = f"marker {shown(str(entry['id']))}" if "id" in entry else "the markers"
    for key in (key for key in ("family", "size") if entry.get(key) is None):
        raise InputError(f"no `{key}` is given for {whose}")
    family, number, size = _family(str(entry["family"])), None, _number(entry["size"])
    if not _SIZES[0] <= size <= _SIZES[1]:
        raise InputError(f"the size of {whose} must be metres, got {shown(str(entry['size']))}")
    if "id" in entry:
        count = len(dictionary(family).bytesList)
        if not (value := _number(entry["id"])).is_integer() or not 0 <= value < count:
            raise InputError(f"{family} has the ids 0 to {count - 1}, and no {whose}")
        number = int(value)
    stated = entry.get("pose") or ""
    text = " ".join(map(str, stated)) if isinstance(stated, list) else str(stated)
    pose = parse_pose(text, f"the pose of {whose}")
    numbers = (*pose.translation.tolist(), *pose.quaternion.tolist()) if pose else ()
    return Marker(family, number, size, numbers)


def _number(value: object) -> float:
    try:
        return float(str(value))
    except ValueError:
        return float("nan")


def _family(name: str) -> str:
    def plain(text: str) -> str:
        return re.sub(r"dict|aruco|april|tag|[\W_]", "", text.lower())

    if not hasattr(cv2, "aruco"):
        raise InputError("this OpenCV has no `aruco` module; install version 4.7 or later")
    known = {plain(own): own for own in dir(cv2.aruco) if own.startswith("DICT_")}
    if plain(name) not in known:
        raise InputError(f"unknown family {shown(name)}; there are {', '.join(known)}")
    return known[plain(name)]
