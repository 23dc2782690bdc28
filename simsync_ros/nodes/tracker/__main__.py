import sys

from simsync_ros.nodes.tracker.node import main

sys.exit(main())
