import numpy as np
import pytest

from simsync_ros.io.sensors.brightness import Window

RAMP = np.tile(np.linspace(0, 1, 160)[None, :, None], (120, 1, 3))


@pytest.mark.parametrize(("offset", "span"), [(29315, 800), (7000, 60), (0, 4000), (64, 900)])
def test_any_range_gets_contrast_and_stuck_pixels_vanish(offset, span):
    clean = (offset + span * RAMP).astype(np.uint16)
    stuck = clean.copy()
    stuck[8::40, 4::52] = 65535
    expected, found = Window().eight_bits(clean), Window().eight_bits(stuck)
    assert np.ptp(expected) > 200 and (np.diff(expected[0, :, 0].astype(int)) >= 0).all()
    assert np.abs(found.astype(int) - expected).max() <= 4


def test_brightness_does_not_flicker_but_follows_a_new_scene():
    window = Window()
    greys = [
        window.eight_bits((top * RAMP).astype(np.uint16))[0, -1, 0] for top in (4000, 1100, 1000)
    ]
    assert greys == [250, 68, 62]
    assert np.ptp(window.eight_bits((30000 + 500 * RAMP).astype(np.uint16))) > 200
