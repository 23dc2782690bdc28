"""Telling depth from infrared and other pictures, which share its encodings."""

import re
from enum import Enum

import numpy as np

from simsync_ros.arrays import Array


class Content(Enum):
    """What an image of one channel shows."""

    DEPTH = "depth"
    PICTURE = "picture"
    OTHER = "other"  # such as confidence or disparity


_WORDS = {
    Content.DEPTH: "depth[a-z]*|range|distance",
    Content.PICTURE: "ir|nir|infra(red)?|thermal|mono|gr[ae]y|amplitude|intensity|reflec[a-z]*",
    Content.OTHER: "conf(idence)?|disp(arity)?|noise|labels?|seg(mentation)?",
}
_TARGET = re.compile("_to_[a-z0-9]+")  # as in aligned_depth_to_infra1
_COLUMNS = 160
_FEWEST_SAMPLES = 100
_FEWEST_RIMS = 0.001  # share of the pixels
_BRIGHT_RIM = 0.15  # of the 95th percentile
_BEND = 0.05  # a second difference, as a share of the value
_ROUGH, _SMOOTH = 0.2, 0.1  # shares of the pixels that bend
_LEAST_SPREAD = 1.1  # a thermal camera's values span less


def content_by_name(topic: str) -> Content | None:
    """What the last telling word in a topic's name says."""
    for word in reversed(re.findall("[a-z]+", _TARGET.sub("", topic.lower()))):
        for content, words in _WORDS.items():
            if re.fullmatch(words, word):
                return content
    return Content.DEPTH if "depth" in topic.lower() else None


def content_by_values(values: Array) -> Content | None:
    """What an image (H, W) shows by its values, in any unit; None if they do not tell.

    Depth drops to zero at once where it is unknown, and is smooth elsewhere. A picture fades into
    black, and has texture.
    """
    values = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0)
    step = max(round(values.shape[1] / _COLUMNS), 1)
    coarse = values[::step, ::step]
    left, middle, right = coarse[:, :-2], coarse[:, 1:-1], coarse[:, 2:]
    known = (left > 0) & (middle > 0) & (right > 0)
    if known.sum() < _FEWEST_SAMPLES:
        return None
    low, high = np.percentile(middle[known], (5, 95))
    rows, columns = (side // 8 for side in values.shape)  # rectification leaves a black border
    inner = values[rows : -rows or None, columns : -columns or None]
    rims = np.maximum(inner[:, 1:], inner[:, :-1])[(inner[:, 1:] > 0) != (inner[:, :-1] > 0)]
    if len(rims) > _FEWEST_RIMS * inner.size and np.median(rims) > _BRIGHT_RIM * high:
        return Content.DEPTH
    bends = np.abs(left + right - 2 * middle)[known]
    if np.mean(bends > _BEND * middle[known]) > _ROUGH:
        return Content.PICTURE
    if high > _LEAST_SPREAD * low and np.mean(bends > _BEND * (high - low)) < _SMOOTH:
        return Content.DEPTH
    return None


def not_depth(option: str) -> str:
    """What to say of depth that is a picture by its values."""
    return (
        "the depth images have the texture of a picture, such as infrared, and none of depth's "
        f"holes; choose the sensor's depth, or give {option} if they are depth after all"
    )
