import sys

from simsync_ros.cli.main import main

sys.exit(main())
