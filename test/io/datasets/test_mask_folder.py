"""A mask for each image, from a folder."""

import cv2
import numpy as np
import pytest

from simsync_ros.errors import InputError
from simsync_ros.io.datasets.sequences import open_sequence

LENS = {"intrinsics": (50, 50, 32, 24), "fps": 10}


def write(folder, names, size=(48, 64)):
    """The k-th image is black in its first 8 k columns of 64, and else of the value 1."""
    folder.mkdir()
    for k, name in enumerate(names):
        image = np.ones(size, np.uint8)
        image[:, : k * size[1] // 8] = 0
        cv2.imwrite(str(folder / name), image)
    return folder


def hidden_columns(tmp_path, names, **more):
    images = write(tmp_path / "images", [f"frame{k}.jpg" for k in range(3)])
    frames = open_sequence(images, masks=write(tmp_path / "masks", names, **more), **LENS)
    return [None if frame.mask is None else np.sum(~frame.mask[0]) for frame in frames]


@pytest.mark.parametrize(
    "pattern", ["frame{k}.png", "frame{k}.jpg.png", "mask_000{k}.png", "0.{k}000.png"]
)
def test_masks_pair_by_name_number_or_stamp(tmp_path, pattern):
    assert hidden_columns(tmp_path, [pattern.format(k=k) for k in range(3)]) == [0, 8, 16]


def test_a_smaller_mask_is_enlarged_and_a_missing_one_is_named(tmp_path, caplog):
    assert hidden_columns(tmp_path, ["frame0.png", "frame2.png"], size=(24, 32)) == [0, None, 8]
    assert "a mask for 2 of 3 images" in caplog.text


@pytest.mark.parametrize(
    ("names", "size", "cause"), [([], (48, 64), "holds none"), (["0.png"], (48, 48), "48x48")]
)
def test_unusable_masks_are_refused_at_once(tmp_path, names, size, cause):
    with pytest.raises(InputError, match=cause):
        hidden_columns(tmp_path, names, size=size)
