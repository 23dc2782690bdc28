"""Starting nodes as child processes on this host alone. Imports without ROS."""

import ctypes
import filecmp
import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml

from simsync_ros.installation import share_directory

BAD_INPUT = 2  # a node's exit status once it has printed why it cannot work
_KILTED_RCLPY = 9
_SET_PARENT_DEATH_SIGNAL = 1  # PR_SET_PDEATHSIG
THREAD_BUDGET = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_PROFILE_VARIABLES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")


def home_folder() -> Path:
    """Where the nodes keep what outlives them, unless a parameter says otherwise."""
    return Path(os.path.expanduser(os.environ.get("ROS_HOME") or "~/.ros"), "simsync")


def profile_environment(variables: Mapping[str, str] = os.environ) -> dict[str, str]:
    """The variables that give Fast DDS room for images, unless the user has configured it.

    Humble leaves a profile's UDP transport open in spite of ROS_LOCALHOST_ONLY, so there ours gives
    way to one without, even if it was the user who named it.
    """
    folder = share_directory() / "config"
    usual, local = folder / "fastdds.xml", folder / "fastdds_localhost.xml"
    named = [Path(path) for path in map(variables.get, _PROFILE_VARIABLES) if path]
    is_local = (variables.get("ROS_DISTRO"), variables.get("ROS_LOCALHOST_ONLY")) == ("humble", "1")
    if is_local and all(path.is_file() and filecmp.cmp(path, usual) for path in named):
        return dict.fromkeys(_PROFILE_VARIABLES, str(local))
    if named or variables.get("FASTDDS_BUILTIN_TRANSPORTS"):
        return {}
    return dict.fromkeys(_profile_variables(), str(usual))


def _profile_variables() -> tuple[str, ...]:
    """Up to Jazzy only the old name is read; from Kilted on it earns a warning."""
    try:
        is_new = int(metadata.version("rclpy").split(".")[0]) >= _KILTED_RCLPY
    except metadata.PackageNotFoundError:
        return _PROFILE_VARIABLES
    return _PROFILE_VARIABLES[:1] if is_new else _PROFILE_VARIABLES


def local_environment() -> dict[str, str]:
    """Those, and the variables that keep ROS on this host."""
    local = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_STATIC_PEERS": ""}
    if os.environ.get("ROS_DISTRO") == "humble":  # which knows neither; later ones warn of this
        local["ROS_LOCALHOST_ONLY"] = "1"
    return local | profile_environment(os.environ | local)


def write_parameters(path: Path, values: Mapping[str, Any]) -> None:
    """Write a ROS parameter file. Text is quoted, or ROS would read a folder `2024` as a number."""
    lines = ["/**:", "  ros__parameters:"]
    for name, value in values.items():
        style = '"' if isinstance(value, str) else None
        text = yaml.safe_dump(value, default_style=style, width=2**20, allow_unicode=True)
        lines.append(f"    {name}: {text.splitlines()[0]}")
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def node_command(node: str, parameters: Path, ros_arguments: Sequence[str] = ()) -> list[str]:
    """The command that runs `tracker`, `mapper`, `player` or `gate`."""
    module = f"simsync_ros.nodes.{node}"
    ros = ["--ros-args", "--params-file", str(parameters), "--disable-external-lib-logs"]
    return [sys.executable, "-m", module, *ros, *ros_arguments]


def start(
    command: Sequence[str], variables: Mapping[str, str], **options: Any
) -> subprocess.Popen[Any]:
    """Start a child that the terminal's Ctrl-C does not reach, and that ends when we do."""
    prctl = getattr(ctypes.CDLL(None), "prctl", None)
    # The child imports what we would, and nothing from the folder that it happens to be in.
    inherited = {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "PYTHONSAFEPATH": "1",
    }
    return subprocess.Popen(
        command,
        env={**os.environ, **inherited, **THREAD_BUDGET, **variables},
        stdin=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=prctl and (lambda: prctl(_SET_PARENT_DEATH_SIGNAL, int(signal.SIGTERM))),
        **options,
    )


def stop(process: subprocess.Popen[Any], patience: float) -> int:
    """End a child cleanly, or by force after `patience` seconds, and return its exit status."""
    process.terminate()
    try:
        return process.wait(patience)
    except subprocess.TimeoutExpired:
        process.kill()
        return process.wait()
