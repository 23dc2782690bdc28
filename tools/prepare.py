"""Do the one-off work of a first run now: generate the ROS types, and compile the source."""

import compileall
import importlib.util
import sys
from pathlib import Path

from simsync_ros import interfaces
from simsync_ros.installation.progress import COMPILING
from simsync_ros.offline.warmup import warm_up

if importlib.util.find_spec("rclpy") is None:
    print("ROS 2 is not installed: everything but the nodes, `replay` and `demo` will work")
else:
    try:
        interfaces.prepare()
    except interfaces.InterfaceError as error:
        sys.exit(str(error))
compileall.compile_dir(Path(interfaces.__file__).parents[1], quiet=1)
print("Compiling the Numba kernels", flush=True)
COMPILING.shown = True
warm_up()
