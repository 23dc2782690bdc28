"""Nodes that are misconfigured, overloaded, killed, interrupted or short of disk."""

import resource
import sqlite3
import sys
from contextlib import closing
from copy import deepcopy

import pytest

from simsync_ros.mapping.storage.store import MapStore


def stored_ids(rig):
    with MapStore(rig.folder / "maps" / "map.db", read_only=True) as store:
        return store.keyframe_ids()


@pytest.mark.parametrize(
    ("node", "parameters", "words"),
    [
        ("tracker", {"depth.source": ""}, "depth.source"),
        ("tracker", {"depth.source": __file__}, "test_faults.py"),
        ("tracker", {"input.calibration": "missing.yaml"}, "missing.yaml"),
        ("tracker", {"tracking.points": 5}, "tracking.points must be from 100"),
        ("mapper", {"map.fiel": "a.db"}, "did you mean map.file"),
        ("mapper", {"frames.map": "odom"}, "three different names"),
        ("mapper", {"map.localize_only": True}, "map.db"),
        ("player", {"player.input": "nowhere"}, "nowhere"),
    ],
)
def test_a_bad_start_gives_one_line_and_status_2(rig, node, parameters, words):
    process = rig.start(node, parameters)
    assert process.wait() == 2
    assert len(process.log.splitlines()) == 1 and words in process.log


def test_a_lone_tracker_bounds_its_queues_and_counts_what_it_drops(ros, rig, footage, frames):
    tracker = rig.start("tracker", ros.QUICK | {"input.queue": 2, "link.keyframes": 2})
    rig.calibrate(footage.camera)
    stamps = rig.play(frames[:48], settle=False)
    rig.complaint(tracker, "link.keyframes", "given up")
    assert max(status.pending_keyframes for status in rig.heard["/simsync/tracker_status"]) <= 6
    bases = [rig.base_at(stamp_ns) for stamp_ns in stamps]
    assert max(map(ros.apart, bases, bases[1:])) < 0.15

    picture, depth = ros.image(frames[47].image), ros.image(frames[47].depth, "32FC1")
    first = rig.stamp_ns

    def flood():
        for _ in range(8):
            rig.send(picture, depth)

    rig.complaint(tracker, "images are dropped", meanwhile=flood)
    sent = 48 + (rig.stamp_ns - first) // ros.FRAME_NS
    rig.until(lambda: ros.stamp_of(rig.status()) == rig.stamp_ns)
    counts = rig.values("tracker")
    assert int(counts["images"]) + int(counts["lost"]) == sent
    assert int(counts["tracked"]) + int(counts["dropped"]) == int(counts["images"])
    assert int(counts["keyframes_given_up"]) >= 2
    assert tracker.end() == 0


def test_mapping_outlives_either_node(ros, rig, footage, frames, poses):
    corrections = rig.record("/simsync/correction", ros.msg.Correction)
    sent = rig.record("/simsync/keyframe", ros.msg.Keyframe)
    rig.start_both(footage.camera)
    stamps = rig.play(frames[:24])
    rig.until(lambda: len(corrections) >= 2)
    rig.crash(rig.mapper)
    assert {one.keyframe for one in corrections} <= stored_ids(rig)

    stamps += rig.play(frames[24:48], settle=False)
    assert rig.status().pending_keyframes and all(map(rig.base_at, stamps))
    rig.complaint(rig.tracker, "mapper has been silent")
    mapper = rig.start("mapper", ros.QUICK)
    rig.settle()
    assert "afresh" not in rig.tracker.log

    rig.crash(rig.tracker)
    tracker = rig.start("tracker", ros.QUICK)
    rig.until(lambda: rig.status().images == 0)
    stamps += rig.play(frames[48:])
    path = rig.solved_path()
    assert rig.values("mapper")["segments"] == "1"
    assert {ros.stamp_of(one) for one in path.poses} == {ros.stamp_of(one) for one in sent}
    mount = ros.BODY_FROM_OPTICAL
    for keyframe in path.poses:
        pose = poses[0].inverse() @ poses[stamps.index(ros.stamp_of(keyframe))]
        assert ros.apart(ros.pose_of(keyframe.pose), mount @ pose @ mount.inverse()) < 0.02

    assert (tracker.end(), mapper.end()) == (0, 0)
    assert "Traceback" not in tracker.log + mapper.log and "saved" in mapper.log
    with MapStore(rig.folder / "maps" / "map.db", read_only=True) as store:
        assert store.keyframe_ids() == {one.id for one in sent}
        assert store.has("ballot", "") and not list(store.frames())


@pytest.fixture(scope="module")
def pair(make_rig, ros, footage, frames):
    with make_rig() as rig:
        rig.corrections = rig.record("/simsync/correction", ros.msg.Correction)
        rig.sent = rig.record("/simsync/keyframe", ros.msg.Keyframe)
        rig.beats = rig.record("/simsync/mapper_status", ros.msg.MapperStatus)
        rig.start_both(footage.camera)
        rig.frames = iter(frames)
        rig.play([next(rig.frames) for _ in range(16)])
        rig.settle()
        yield rig


def play_to_a_keyframe(rig):
    while not rig.status().pending_keyframes:
        rig.play([next(rig.frames)], settle=False)


def test_a_full_disk_holds_keyframes_back_until_there_is_room(ros, pair):
    pid, path = pair.mapper.child.pid, pair.folder / "maps" / "map.db"
    limits = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (path.stat().st_size, limits[1]))
    stored = stored_ids(pair)
    play_to_a_keyframe(pair)
    pair.complaint(pair.mapper, "cannot write the map", "disk has room", level=ros.ERROR)
    pair.until(lambda: pair.sent[-1].id not in stored)
    assert {one.keyframe for one in pair.corrections} <= stored == stored_ids(pair)
    assert pair.status().pending_keyframes

    resource.prlimit(pid, resource.RLIMIT_FSIZE, limits)
    pair.settle()
    assert pair.sent[-1].id in stored_ids(pair)
    pair.until(lambda: pair.statuses("mapper")[-1][1] == "certified")


def test_the_mapper_keeps_answering_while_its_work_is_held_up(ros, pair):
    with closing(sqlite3.connect(pair.folder / "maps" / "map.db", timeout=ros.PATIENCE)) as reader:
        reader.execute("BEGIN EXCLUSIVE")
        since = len(pair.beats)
        play_to_a_keyframe(pair)
        pair.until(lambda: sum(beat.keyframe != -1 for beat in pair.beats[since:]) >= 3)
    pair.settle()


@pytest.mark.parametrize(
    ("field", "words"), [("inverse_depths", "inverse_depths has 0 values"), ("jpeg", "image")]
)
def test_a_malformed_keyframe_is_refused_and_not_stored(ros, pair, field, words):
    keyframe = deepcopy(pair.sent[0])
    keyframe.id = len(field)
    setattr(keyframe, field, [])
    publisher = pair.publisher("/simsync/keyframe", ros.msg.Keyframe)
    pair.until(lambda: publisher.get_subscription_count() == 2)
    publisher.publish(keyframe)
    pair.complaint(pair.mapper, f"keyframe {keyframe.id} was refused", words, level=ros.ERROR)
    pair.until(lambda: pair.corrections[-1].keyframe == keyframe.id)
    assert not pair.corrections[-1].keyframes and keyframe.id not in stored_ids(pair)
    assert pair.call("solve").success


def test_an_uncertified_map_is_published_as_such(ros, rig, footage, frames):
    # The room always certifies, so this mapper is made to accept no gap at all.
    code = (
        "from simsync_ros.sync.search import certificate; certificate.closes = lambda *_: False;"
        "from simsync_ros.nodes.mapper.node import main; main()"
    )
    options = ["-p", f"map.folder:={rig.folder}", "-p", "mapping.solve_budget:=0.2"]
    mapper = rig.run([sys.executable, "-c", code, "--ros-args", *options])
    rig.start("tracker", ros.QUICK)
    rig.calibrate(footage.camera)
    rig.play(frames[:16])
    rig.complaint(mapper, "NOT certified")
    certificate = rig.until(lambda: rig.last("/simsync/certificate"))
    assert not certificate.certified and certificate.reason
    verdict = rig.until(lambda: rig.last("/simsync/graph")).markers[-1]
    assert "NOT_CERTIFIED" in verdict.text and verdict.color.r > verdict.color.g
    assert rig.values("mapper")["certified"] == "false"
