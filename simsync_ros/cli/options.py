"""The options that `simsync run` and `simsync replay` share, and what they open."""

import argparse
import logging
import sys
from pathlib import Path
from typing import Any

from tqdm import tqdm

from simsync_ros.cli.fetch_model import default_model
from simsync_ros.config import SENSOR, STEREO
from simsync_ros.errors import InputError
from simsync_ros.io.datasets.sequences import Sequence, open_sequence, own_depth_source
from simsync_ros.io.formats.markers import read_markers
from simsync_ros.io.sensors.gnss import ANY
from simsync_ros.io.text.yaml_files import read_mapping
from simsync_ros.mapping.layers.occupancy import check_band
from simsync_ros.nodes.common.reading import read_options
from simsync_ros.nodes.common.settings import Settings
from simsync_ros.parameters import flatten, override

_ROS_PARAMETERS = "ros__parameters."
_READ_OPTIONS = (
    *("calibration", "intrinsics", "depth_scale", "max_frames", "fps", "ground_truth"),
    *("start", "end"),
    *("image_topic", "depth_topic", "right_topic", "imu_topic"),
)

_log = logging.getLogger("simsync_ros")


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
        metavar="sensor|stereo|MODEL.onnx",
        help="the input's depth images, its second camera, or a depth network (default: the first "
        "of these that there is; see `simsync fetch-model`)",
    )
    add("--max-frames", type=int, metavar="N", help="read only the first N images")
    add("--start", type=float, metavar="S", help="begin so many seconds after the first image")
    add("--end", type=float, metavar="S", help="stop so many seconds after the first image")
    add(
        "--calibration",
        type=Path,
        metavar="FILE|auto",
        help="a calibration of ROS, OpenCV, Kalibr, ORB-SLAM, VINS, ZED, COLMAP and others, or "
        "`auto` to estimate it from the images",
    )
    add("--rectified", action="store_true", help="the images are already undistorted")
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
        help="depth values in a metre (default: what a folder's calibration or a TUM folder's "
        "values show; 1000 in bags; 1 for floats)",
    )
    add("--mask", type=Path, metavar="IMAGE", help="its black pixels are ignored in every image")
    add(
        "--masks",
        type=Path,
        metavar="FOLDER",
        help="such a mask for each image, named like it or by its stamp",
    )
    add("--imu", action="store_true", help="use the input's IMU")
    add(
        "--odometry",
        metavar="FILE|TOPIC",
        help="the base's own odometry: a TUM trajectory in metres, a bag's topic, or `tf`",
    )
    add(
        "--mount",
        type=float,
        nargs=7,
        metavar=("X", "Y", "Z", "QX", "QY", "QZ", "QW"),
        help="the camera's optical frame on the base (default: a bag's TF)",
    )
    add_markers_argument(parser)
    add(
        "--gnss",
        nargs="?",
        const=ANY,
        metavar="TOPIC|FILE",
        help="use the input's satellite fixes, or rows of timestamp, latitude, longitude, altitude",
    )
    add("--config", type=Path, metavar="YAML", help="parameters: plain, or a ROS parameter file")
    add("--image-topic", metavar="TOPIC", help="in a bag with several cameras")
    add("--depth-topic", metavar="TOPIC", help="in a bag with several depth topics")
    add("--right-topic", metavar="TOPIC", help="in a bag whose names do not tell the second camera")
    add("--imu-topic", metavar="TOPIC", help="in a bag with several IMUs")
    add("--fps", type=float, help="frame rate of a video, or of images without stamps")
    add("--ground-truth", type=Path, metavar="FILE", help="a TUM trajectory to compare with")


def add_markers_argument(parser: argparse.ArgumentParser) -> None:
    """Declare --markers."""
    text = "the family, size and optionally the poses of printed markers"
    parser.add_argument("--markers", type=Path, metavar="FILE", help=text)


def read_settings(path: Path | None) -> Settings:
    """The defaults, and over them a parameter file. Warnings go to stderr from now on."""
    _log.handlers = [h for h in _log.handlers if not isinstance(h, _WarningHandler)]
    _log.addHandler(_WarningHandler())
    if path is None:
        return Settings()
    if not (values := read_parameters(path)):
        _log.warning("%s sets no parameter, so the defaults apply", path)
    try:
        settings = override(Settings(), values)
        check_band(settings.grid)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return settings


def load_config(arguments: argparse.Namespace) -> Settings:
    """The settings of --config, and over them the options."""
    settings = read_settings(arguments.config)
    given = {
        "depth.source": arguments.depth,
        "input.rectified": arguments.rectified,
        "input.mask": arguments.mask and str(arguments.mask),
        "input.masks": arguments.masks and str(arguments.masks),
        "input.imu": arguments.imu or bool(arguments.imu_topic),
        "input.gnss": arguments.gnss,
        "world.markers": arguments.markers and str(arguments.markers),
        "input.odometry": arguments.odometry,
        "input.mount": arguments.mount and " ".join(map(str, arguments.mount)),
        "player.depth_offset": settings.input.depth_offset,  # a replay's tracker gets it paired
    }
    settings = override(settings, {name: value for name, value in given.items() if value})
    if settings.world.markers:
        read_markers(settings.world.markers)  # to refuse it before any work
    source = settings.depth.source or _default_depth_source(arguments, settings)
    if source not in (SENSOR, STEREO) and not Path(source).expanduser().is_file():
        raise InputError(
            f"the depth model {source} is not a file; --depth takes one, `sensor` or `stereo`"
        )
    return override(settings, {"depth.source": source})


def read_parameters(path: Path | str) -> dict[str, Any]:
    """The values in a YAML file by dotted name, whether nested, dotted or under ROS node names."""
    flat = flatten(read_mapping(path))
    if any(_ROS_PARAMETERS in name for name in flat):
        return _of_our_nodes(flat, path)
    return flat


def open_input(arguments: argparse.Namespace, config: Settings) -> Sequence:
    """Open INPUT."""
    sequence = open_sequence(arguments.input, may_guess=True, **input_options(arguments, config))
    sequence.check_gravity()
    return sequence


def input_options(arguments: argparse.Namespace, config: Settings) -> dict[str, Any]:
    """How to read INPUT: the parameters, and over them the options."""
    # The player passes accelerations on with their sign, for the tracker to negate.
    options = read_options(config) | {"imu_negated": config.input.imu_negated}
    if arguments.intrinsics:
        options["calibration"] = None
    given = {name: getattr(arguments, name) for name in _READ_OPTIONS}
    return options | {name: value for name, value in given.items() if value is not None}


def _default_depth_source(arguments: argparse.Namespace, settings: Settings) -> str:
    source = own_depth_source(arguments.input, **input_options(arguments, settings))
    if source is None and not default_model().is_file():
        raise InputError(
            f"{arguments.input} has no depth images and no calibrated second camera, so it needs a "
            "depth network: run `simsync fetch-model` once, or give --depth MODEL.onnx"
        )
    source = source or str(default_model())
    print(f"Using --depth {source}", file=sys.stderr)
    return source


class _WarningHandler(logging.Handler):
    """Writes above the progress bar instead of through it, and once if an input is opened twice."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._written: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (text := " ".join(record.getMessage().splitlines())) not in self._written:
            self._written.add(text)
            tqdm.write(f"warning: {text}", file=sys.stderr)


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
