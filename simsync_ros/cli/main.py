"""Finds the subcommand, and turns bad input into one line and exit status 2.

A subcommand's module has `add_arguments(parser)` and `main(arguments) -> int`. Only the chosen
one is imported, so no command pays for another's libraries.
"""

import argparse
import importlib
import sys
from collections.abc import Sequence
from typing import NoReturn

from simsync_ros.errors import InputError

_COMMANDS = {
    "run": "map a recording offline, without ROS",
    "replay": "map a recording through the ROS 2 nodes",
    "demo": "map the built-in rendered room through the ROS 2 nodes",
    "solve": "solve and certify a problem.npz, g2o or BAL file",
    "verify": "check a result's certificate again",
    "register": "align two lists of matched points despite outliers",
    "reproduce": "run an experiment from the papers",
    "fetch-model": "download Depth Anything V2 Small",
}
_BAD_INPUT = 2
_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"{self.prog}: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run `simsync` and return its exit status."""
    argv = sys.argv[1:] if argv is None else list(argv)
    parser = _Parser(prog="simsync", description="Visual SLAM that certifies its answer.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if argv[:1] == [name]:
            module = importlib.import_module(f"simsync_ros.cli.{name.replace('-', '_')}")
            module.add_arguments(command)
    arguments = parser.parse_args(argv)
    try:
        return module.main(arguments)
    except (InputError, OSError) as error:
        print(f"simsync {arguments.command}: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
