"""Finds the subcommand, and turns bad input into one line and exit status 2.

A subcommand's module has `add_arguments(parser)` and `main(arguments) -> int`. Only the chosen
one is imported, so no command pays for another's libraries.
"""

import argparse
import sys
from collections.abc import Sequence
from typing import NoReturn

from simsync_ros.cli.saving import INTERRUPTED
from simsync_ros.errors import InputError
from simsync_ros.installation.libraries import BrokenLibrary, displaced_runtime, import_program

_COMMANDS = {
    "run": "map a recording offline, without ROS",
    "replay": "map a recording through the ROS 2 nodes",
    "demo": "map the built-in rendered room through the ROS 2 nodes",
    "export": "write a saved map's results, a COLMAP model and a mesh",
    "merge": "join saved maps into one",
    "edit": "drop part of a saved map, or set its origin",
    "adapt": "fit a depth network to the site of trusted maps",
    "info": "say what a map or a recording holds",
    "solve": "solve and certify a problem.npz, g2o or BAL file",
    "verify": "check a result's certificate again",
    "register": "align two lists of matched points despite outliers",
    "reproduce": "run an experiment from the papers",
    "fetch-model": "download Depth Anything V2 Small",
}
_BAD_INPUT = 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"{self.prog}: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run `simsync` and return its exit status."""
    argv = sys.argv[1:] if argv is None else list(argv)
    parser = _Parser(prog="simsync", description="Visual SLAM that certifies its answer.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    parsers = {
        name: commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for name, summary in _COMMANDS.items()
    }
    if not argv or argv[0] not in parsers:
        parser.parse_args(argv)  # exits with the help or an error
    name = argv[0]
    try:
        module = import_program(f"simsync_ros.cli.{name.replace('-', '_')}")
        module.add_arguments(parsers[name])
        arguments = parser.parse_args(argv)
        if name == "run" and (warning := displaced_runtime()):
            print(f"simsync {name}: {warning}", file=sys.stderr)
        return module.main(arguments)
    except (InputError, BrokenLibrary, OSError) as error:
        print(f"simsync {name}: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
