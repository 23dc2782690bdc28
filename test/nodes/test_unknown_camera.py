"""Real nodes on a camera that nobody has calibrated."""

import json
from dataclasses import replace

import numpy as np
import pytest
from recordings import read_calibration

from simsync_ros.cli.main import main
from simsync_ros.sim import room

AUTO = {"input.calibration": "auto"}


def reasons(rig):
    return " ".join(quality.reasons) if (quality := rig.last("/simsync/quality")) else ""


def test_a_live_camera_is_trusted_once_its_motion_has_shown_the_focal_length(ros, rig, scene):
    from sensor_msgs.msg import CameraInfo

    from simsync_ros import srv

    lens = replace(room.pinhole(320, 240, 72), cx=165.0, distortion=(-0.06, 0.0, 0.0, 0.0, 0.0))
    walk = list(room.loop(40, laps=0.45))
    sideways = np.linspace(0.9, 0, 14, endpoint=False)[:, None] * walk[0].rotation[:, 0]
    slide = [replace(walk[0], translation=walk[0].translation + step) for step in sideways]
    frames = [replace(f, depth=None) for f in room.Footage(scene, [*slide, *walk], lens)]
    parameters = ros.QUICK | AUTO | {"depth.source": str(room.DEMO_MODEL)}
    rig.start("mapper", parameters)
    rig.start("tracker", parameters | {"tracking.image_size": 280})
    rig.publisher("/camera_info", CameraInfo, ros.LATCHED, heard=False).publish(CameraInfo())

    rig.play(frames[: len(slide)])
    assert rig.call("solve").success
    rig.until(lambda: "shows the focal length only to" in reasons(rig))
    assert float(rig.values("mapper", lambda v: "focal_length" in v)["focal_deviation"]) > 0.03

    rig.play(frames[len(slide) :])
    rig.settle()
    keyframes = int(rig.values("mapper")["keyframes"])
    rig.until(lambda: len(rig.last("/simsync/path").poses) == keyframes)
    assert float(rig.values("mapper")["focal_length"]) == pytest.approx(lens.fx, rel=0.04)

    answer = rig.call("export", srv.ExportMap, name="out")
    assert "(standard deviation" in answer.message
    camera = read_calibration(rig.folder / "maps" / "out" / "camera.yaml")
    assert (camera.width, camera.height) == (320, 240)
    assert camera.fx == pytest.approx(lens.fx, rel=0.02)
    assert camera.cx == pytest.approx(lens.cx, abs=3)
    assert json.loads((rig.folder / "maps" / "out" / "quality.json").read_text())["trusted"]
    assert rig.call("save_map", srv.SaveMap, name="saved.db").success
    assert main(["export", str(rig.folder / "maps/saved.db"), "--out", str(rig.folder)]) == 0
    assert read_calibration(rig.folder / "camera.yaml").fx == pytest.approx(camera.fx, rel=0.01)


def test_a_live_camera_that_is_far_from_the_guess_starts_again_with_its_estimate(ros, rig, scene):
    from sensor_msgs.msg import CameraInfo

    lens = room.pinhole(320, 240, 88)
    frames = [replace(f, depth=None) for f in room.Footage(scene, room.loop(70, laps=0.8), lens)]
    guesses = rig.record("/simsync/guessed_camera", CameraInfo, ros.LATCHED)
    parameters = ros.QUICK | AUTO | {"depth.source": str(room.DEMO_MODEL)}
    mapper, _ = rig.start("mapper", parameters), rig.start("tracker", parameters)
    rig.play(frames[:36])
    # A periodic solve may already have made the mapper start again, with a map that is still empty.
    assert rig.call("solve").success or "mapping starts again" in mapper.log
    rig.until(lambda: rig.play(frames[35:36]) and "mapping starts again" in mapper.log)
    assert guesses[0].k[0] > 1.3 * lens.fx and guesses[-1].k[0] == pytest.approx(lens.fx, rel=0.05)
    rig.play(frames[36:])
    rig.solved_path()
    assert rig.last("/simsync/quality").trusted, reasons(rig)
    assert len(list((rig.folder / "maps").glob("*.db"))) == 2


def test_a_mapper_refuses_to_take_a_guess_for_a_calibration(ros, rig, frames):
    mapper = rig.start("mapper", ros.QUICK)
    rig.start("tracker", ros.QUICK | AUTO)
    rig.play(frames[:16])
    rig.complaint(mapper, "only a guess", "for the mapper too", level=ros.ERROR)


def test_no_keyframe_leaves_before_the_mapper_has_heard_that_its_camera_is_a_guess(
    ros, rig, frames
):
    from sensor_msgs.msg import CameraInfo

    from simsync_ros import msg
    from simsync_ros.nodes.common.notes import Notes, notes_message

    sent = rig.record("/simsync/keyframe", msg.Keyframe)
    batches = rig.record("/simsync/frames", msg.TrackedFrames)
    guesses = rig.record("/simsync/guessed_camera", CameraInfo, ros.LATCHED)
    rig.start("tracker", ros.QUICK | AUTO)

    def beat(notes):
        rig.publisher("/simsync/notes", msg.Notes).publish(notes_message(notes, 1))
        rig.publisher("/simsync/mapper_status", msg.MapperStatus).publish(
            msg.MapperStatus(map_id=1)
        )

    beat(Notes())
    rig.play(frames[:3], settle=False)
    rig.values("tracker", lambda values: values["keyframes"] == "1")
    rig.until(lambda: beat(Notes()) or batches)
    assert not sent
    beat(Notes(guessed_focal_length=rig.until(lambda: guesses)[0].k[0]))
    rig.until(lambda: sent)
