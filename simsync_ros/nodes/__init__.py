"""The ROS 2 nodes. Their interface is topics, services and parameters, not these modules."""
