"""Real rosidl types for installations that colcon did not build.

Compiled type support fits one ROS release, one Python and one processor. So pip installs only the
definitions, and the first use of a type generates it for the ROS that is present.
"""

from simsync_ros.interfaces.generation import InterfaceError
from simsync_ros.interfaces.loading import generated_type, offer_tf2_msgs, prepare

__all__ = ["InterfaceError", "generated_type", "offer_tf2_msgs", "prepare"]
