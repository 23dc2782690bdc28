"""YAML files, with errors of one line."""

import re
from pathlib import Path
from typing import Any

import yaml

from simsync_ros.errors import InputError
from simsync_ros.io.text.decoding import MEGABYTE, read_text

MAX_YAML_BYTES = MEGABYTE

_OPENCV_DIRECTIVE = re.compile(r"^[ \t]*%YAML:.*", re.MULTILINE)
_KEY_WITHOUT_SPACE = re.compile(r"^([ \t]*[\w.]+:)(?=\S)", re.MULTILINE)
_MAX_VALUES = 100_000


class _Loader(yaml.SafeLoader):
    """Also reads OpenCV's matrices, and `1e-3`, which YAML 1.1 takes for text."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"{key.value!r} is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _opencv_matrix(loader: _Loader, node: yaml.MappingNode) -> dict[Any, Any]:
    return loader.construct_mapping(node, deep=True)


_Loader.add_constructor("tag:yaml.org,2002:opencv-matrix", _opencv_matrix)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)


def read_mapping(path: Path | str) -> dict[str, Any]:
    """The names and values in a file's first document. An empty file has none."""
    return parse_mapping(read_text(path, MAX_YAML_BYTES), path)


def parse_mapping(text: str, path: Path | str) -> dict[str, Any]:
    """As `read_mapping`, from the file's text. `path` is for messages."""
    text, is_opencv = _OPENCV_DIRECTIVE.subn("", text)
    if is_opencv:  # its parser needs no space after a colon, and ORB-SLAM's files rely on that
        text = _KEY_WITHOUT_SPACE.sub(r"\1 ", text)
    try:
        documents = yaml.load_all(text.expandtabs(4), _Loader)
        content: Any = next((document for document in documents if document is not None), {})
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = "; indent with spaces, not tabs" if "\n\t" in text else ""
        raise InputError(f"{path}{line}: not valid YAML: {error.problem}{hint}") from error
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML: {str(error).splitlines()[0]}") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold lines of `name: value`")
    _check_size(content, path)
    return content


def _check_size(content: Any, path: Path | str) -> None:
    """Aliases can make a small file endless."""
    waiting, count = [content], 0
    while waiting:
        value = waiting.pop()
        if isinstance(value, dict | list):
            waiting.extend(value.values() if isinstance(value, dict) else value)
            count += len(value)
        if count > _MAX_VALUES:
            raise InputError(f"{path} holds more than the limit of {_MAX_VALUES} values")
