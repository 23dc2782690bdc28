import sys

from simsync_ros.nodes.start import start

sys.exit(start("gate"))
