"""Prints docs/parameters.md from the declarations. Imports without ROS."""

import json
from dataclasses import fields, is_dataclass

from simsync_ros.config import Config
from simsync_ros.nodes.common.settings import Settings
from simsync_ros.parameters import Declaration, walk

_OPENING = """# Parameters

Set them in a YAML file such as [config/simsync.yaml](../config/simsync.yaml), which serves
`ros2 launch` (`params:=FILE`), `simsync run` and `simsync replay` (`--config FILE`), or one at a
time with `--ros-args -p NAME:=VALUE`. They are read at start-up. A wrong type, a value out of
range or a misspelt name ends the node with exit status 2. Tracker and mapper need the same values.

This page is generated: `python -m simsync_ros.nodes.reference > docs/parameters.md`."""
_TABLE_HEAD = "| Name | Default | Allowed | Meaning |\n|---|---|---|---|"


def page() -> str:
    """The reference as Markdown."""
    settings, shared = Settings(), {group.name for group in fields(Config)}
    rows = [(name, _row(name, declaration)) for name, declaration, _ in walk(settings)]
    parts = [_OPENING]
    for title, is_shared in (("The estimate", True), ("The nodes", False)):
        parts.append(f"## {title}")
        names = [group.name for group in fields(settings) if (group.name in shared) == is_shared]
        if loose := [row for name, row in rows if name in names]:
            parts.append("\n".join([_TABLE_HEAD, *loose]))
        for group in names:
            if is_dataclass(value := getattr(settings, group)):
                table = [row for name, row in rows if name.startswith(f"{group}.")]
                parts += [f"### {group}", str(value.__doc__), "\n".join([_TABLE_HEAD, *table])]
    return "\n\n".join(parts) + "\n"


def _row(name: str, declaration: Declaration) -> str:
    default = f"`{json.dumps(declaration.default)}` {declaration.unit}".strip()
    allowed = ", ".join(f"`{choice}`" for choice in declaration.choices)
    if declaration.limits:
        allowed = " to ".join(f"{limit:.10g}" for limit in declaration.limits)
    return f"| `{name}` | {default} | {allowed} | {declaration.description} |"


if __name__ == "__main__":
    print(page(), end="")
