"""The options by which `simsync run` and `simsync replay` start from a saved map."""

import argparse
from pathlib import Path

from simsync_ros.config import SENSOR, STEREO, Config
from simsync_ros.errors import InputError
from simsync_ros.offline.saved_map import SavedMap, read_map, require_linked


def add_map_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare --map and --localize-only."""
    parser.add_argument("--map", type=Path, metavar="MAP.db", help="go on in a copy of this map")
    parser.add_argument(
        "--localize-only", action="store_true", help="place the frames in it, and add nothing"
    )


def open_saved_map(arguments: argparse.Namespace, config: Config) -> SavedMap | None:
    """The map of --map, if the recording can be used with it."""
    if (path := arguments.map) is None:
        if arguments.localize_only:
            raise InputError("--localize-only needs a map: give --map MAP.db")
        return None
    if not path.is_file():
        raise InputError(f"the map {path} is not a file; --map takes a map.db")
    if path.resolve().parent == arguments.out.resolve():
        raise InputError(f"the results would replace the map {path}; give another --out")
    require_linked(saved := read_map(path, config))
    member, measures = saved.state.main_segment()[0], config.depth.source in (SENSOR, STEREO)
    if measures != member.noise.fixed_scale and (measures or not arguments.localize_only):
        raise InputError(
            f"the map {path} was made with {member.keyframe.depth_kind.value} depth, which "
            f"--depth {config.depth.source} does not fit"
        )
    return saved
