"""The ROS 2 nodes. Their interface is topics, services and parameters, not these modules."""

from simsync_ros.interfaces import offer_tf2_msgs

offer_tf2_msgs()
