"""The message of /tf, for a ROS that lacks it. Its type hash is the official one."""
