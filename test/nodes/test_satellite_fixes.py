"""Fixes from a file through the player to the mapper."""

import json
import sys

import numpy as np
from driving import film

from simsync_ros.geometry.earth import ecef_from_enu, to_ecef, to_geodetic
from simsync_ros.sim.room import DEMO_MODEL, loop

EARTH_FROM_ROOM = ecef_from_enu(np.array([52.5, 13.4, 80.0]))


def test_a_replay_puts_one_camera_on_earth(ros, rig):
    footage = film(loop(36, laps=0.3), fps=4)
    folder, out = footage.write_tum(rig.folder / "walk", with_depth=False), rig.folder / "out"
    truth = EARTH_FROM_ROOM.apply(footage.ground_truth.positions)
    rows = np.c_[footage.ground_truth.stamps_ns / 1e9, to_geodetic(truth), np.full(36, 0.02)]
    np.savetxt(folder / "fixes.txt", rows, "%.10f", header="time lat lon alt accuracy")
    options = folder, "--out", out, "--depth", DEMO_MODEL, "--gnss", folder / "fixes.txt"
    process = rig.run([sys.executable, "-m", "simsync_ros.cli", "replay", *map(str, options)])
    assert process.wait(5 * ros.PATIENCE) == 0, process.log
    assert json.loads((out / "run.json").read_text())["scale_from"] == ["GNSS"]
    found = to_ecef(np.loadtxt(out / "geodetic.csv", delimiter=",", skiprows=1)[:, 1:])
    assert np.abs(found - truth).max() < 0.05

    # The saved map is on Earth without a receiver. Its origin is the first camera.
    heard = rig.record("/tf_static", ros.TFMessage, ros.LATCHED)
    rig.start("mapper", {"map.folder": str(out), "map.localize_only": True})

    def edges():
        return [edge for one in heard for edge in one.transforms if edge.header.frame_id == "earth"]

    heard.clear()
    rig.until(edges)
    shift = edges()[-1].transform.translation
    assert np.abs(np.array([shift.x, shift.y, shift.z]) - truth[0]).max() < 0.05
