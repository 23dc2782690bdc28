import sys

from simsync_ros.nodes.mapper.node import main

sys.exit(main())
