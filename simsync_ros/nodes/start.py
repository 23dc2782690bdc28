"""Starting a node, so that a broken installation gives one line and a refusal."""

import sys

from simsync_ros.errors import InputError
from simsync_ros.installation.libraries import BrokenLibrary, displaced_runtime, import_program
from simsync_ros.interfaces import prepare
from simsync_ros.nodes.common.processes import BAD_INPUT


def start(node: str) -> int:
    """Run `tracker`, `mapper`, `player` or `gate`, and return the exit status."""
    try:
        prepare()
        module = import_program(f"simsync_ros.nodes.{node}.node")
    except (InputError, BrokenLibrary) as error:
        print(f"simsync_{node}: {' '.join(str(error).split())}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:  # the imports take seconds
        return 0
    if node == "tracker" and (warning := displaced_runtime()):
        print(f"simsync_{node}: {warning}", file=sys.stderr)
    return module.main()
