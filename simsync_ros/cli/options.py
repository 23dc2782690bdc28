"""The options that `simsync run` and `simsync replay` share, and what they open."""

import argparse
import logging
import sys
from pathlib import Path
from typing import Any

from tqdm import tqdm

from simsync_ros.config import SENSOR
from simsync_ros.errors import InputError
from simsync_ros.io.datasets.sequences import Sequence, open_sequence
from simsync_ros.io.text.yaml_files import read_mapping
from simsync_ros.nodes.common.settings import Settings
from simsync_ros.parameters import flatten, override

_ROS_PARAMETERS = "ros__parameters."


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare INPUT, --out and the options that say how to read and map the input."""
    add = parser.add_argument
    add(
        "input",
        type=Path,
        metavar="INPUT",
        help="a bag, a video, or a folder: TUM, EuRoC, KITTI or plain images",
    )
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add(
        "--depth",
        metavar="sensor|MODEL.onnx",
        help="the input's own depth images, or a depth network (see `simsync fetch-model`)",
    )
    add("--max-frames", type=int, metavar="N", help="read only the first N images")
    add("--calibration", type=Path, metavar="YAML", help="a camera calibration file")
    add(
        "--intrinsics",
        type=float,
        nargs=4,
        metavar=("FX", "FY", "CX", "CY"),
        help="a camera without distortion, in pixels",
    )
    add(
        "--depth-scale",
        type=float,
        metavar="UNITS_PER_M",
        help="depth values in a metre (default: 5000 in TUM folders, 1000 in bags, 1 for floats)",
    )
    add("--config", type=Path, metavar="YAML", help="parameters: plain, or a ROS parameter file")
    add("--image-topic", metavar="TOPIC", help="in a bag with several cameras")
    add("--depth-topic", metavar="TOPIC", help="in a bag with several depth topics")
    add("--fps", type=float, help="frame rate of a video, or of images without stamps")
    add("--ground-truth", type=Path, metavar="FILE", help="a TUM trajectory to compare with")


def load_config(arguments: argparse.Namespace) -> Settings:
    """The defaults, then --config, then --depth. The nodes' own parameters are checked too."""
    settings = Settings()
    if arguments.config:
        values = read_parameters(arguments.config)
        try:
            settings = override(settings, values)
        except InputError as error:
            raise InputError(f"{arguments.config}: {error}") from error
    if arguments.depth is not None:
        settings = override(settings, {"depth.source": arguments.depth})
    source = settings.depth.source
    if not source:
        raise InputError(
            "give --depth sensor, or --depth MODEL.onnx (`simsync fetch-model` downloads one)"
        )
    if source != SENSOR and not Path(source).is_file():
        raise InputError(f"the depth model {source} is not a file; --depth takes one, or `sensor`")
    return settings


def read_parameters(path: Path | str) -> dict[str, Any]:
    """The values in a YAML file by dotted name, whether nested, dotted or under ROS node names."""
    flat = flatten(read_mapping(path))
    if any(_ROS_PARAMETERS in name for name in flat):
        return _of_our_nodes(flat, path)
    return flat


def open_input(arguments: argparse.Namespace, config: Settings) -> Sequence:
    """Open INPUT. Its warnings go to stderr from now on."""
    log = logging.getLogger("simsync_ros")
    if not any(isinstance(handler, _WarningHandler) for handler in log.handlers):
        log.addHandler(_WarningHandler(logging.WARNING))
    configured = None if arguments.intrinsics else config.input.calibration or None
    depth_scale = arguments.depth_scale
    return open_sequence(
        arguments.input,
        calibration=arguments.calibration or configured,
        intrinsics=arguments.intrinsics,
        depth_scale=(config.input.depth_scale or None) if depth_scale is None else depth_scale,
        with_depth=config.depth.source == SENSOR,
        max_frames=arguments.max_frames,
        image_topic=arguments.image_topic,
        depth_topic=arguments.depth_topic,
        fps=arguments.fps,
        ground_truth=arguments.ground_truth,
    )


class _WarningHandler(logging.Handler):
    """Writes above the progress bar instead of through it."""

    def emit(self, record: logging.LogRecord) -> None:
        tqdm.write(f"warning: {' '.join(record.getMessage().splitlines())}", file=sys.stderr)


def _of_our_nodes(flat: dict[str, Any], path: Path | str) -> dict[str, Any]:
    """Wildcard sections, then the tracker's and the mapper's. Other nodes may share the file."""
    shared: dict[str, Any] = {}
    own: dict[str, Any] = {}
    for full_name, value in flat.items():
        section, _, name = full_name.partition(_ROS_PARAMETERS)
        node = section.rstrip(".").replace(".", "/").rpartition("/")[2]
        if not name or name == "use_sim_time" or name.startswith("qos_overrides."):
            continue
        is_ours = node.removeprefix("simsync_") in ("tracker", "mapper", "player")
        if node in ("*", "**", ""):
            shared[name] = value
        elif is_ours and own.setdefault(name, value) != value:
            raise InputError(f"{path} gives {name} different values for different nodes")
    if not shared and not own:
        raise InputError(f"{path} has no parameters for `/**`, the tracker or the mapper")
    return shared | own
