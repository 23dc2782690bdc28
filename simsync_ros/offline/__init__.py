"""Whole inputs mapped in one process, without ROS."""
