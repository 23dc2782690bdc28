"""Image messages to arrays."""

import sys
from typing import TypeAlias

from cv_bridge import CvBridge, CvBridgeError
from sensor_msgs.msg import CompressedImage, Image

from simsync_ros.arrays import Array
from simsync_ros.io.formats import images
from simsync_ros.io.formats.video_packets import Packet, VideoFrame

AnyImage: TypeAlias = Image | CompressedImage | Packet | VideoFrame
_BRIDGE = CvBridge()


def color_from(message: AnyImage) -> Array:
    """(H, W, 3) RGB of 8 or 16 bits, or an InputError."""
    if not isinstance(message, Image):
        return images.color_of(message)
    return images.to_rgb(_samples(message), message.encoding)


def depth_from(message: AnyImage, units_per_metre: float | None) -> Array:
    """(H, W) float32 metres with 0 for unknown, or an InputError."""
    if not isinstance(message, Image):
        return images.depth_of(message, units_per_metre)
    return images.to_metres(_samples(message), units_per_metre)


def _samples(message: Image) -> Array:
    """Through cv_bridge, but for what some of its versions get wrong.

    Those are padded rows, the other byte order, and encodings that are planar or new to it.
    """
    images.check_image(message)
    native = bool(message.is_bigendian) == (sys.byteorder == "big")
    if native and len(message.data) == message.step * message.height:
        try:
            samples = _BRIDGE.imgmsg_to_cv2(message)
        except (CvBridgeError, KeyError, TypeError):
            return images.unpack(message)
        if samples.nbytes == len(message.data):
            return samples
    return images.unpack(message)
