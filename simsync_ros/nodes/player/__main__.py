import sys

from simsync_ros.nodes.player.node import main

sys.exit(main())
