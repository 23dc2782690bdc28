"""The services, against one tracker and one mapper."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

from simsync_ros.cli.main import main
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.mapping.storage.store import MapStore

MAPPED = 40


@pytest.fixture(scope="module")
def srv(ros):
    from simsync_ros import srv

    return srv


@pytest.fixture(scope="module")
def mapped(make_rig, srv, footage, frames):
    with make_rig() as rig:
        rig.maps = rig.folder / "maps"
        rig.start_both(footage.camera)
        assert "no map yet" in rig.call("export", srv.ExportMap, name="early").message
        rig.play(frames[:MAPPED])
        rig.path = rig.solved_path()
        assert rig.call("save_map", srv.SaveMap, name="saved/room.db").success
        yield rig


@pytest.fixture
def rig(mapped, srv, request):
    """Mapping in a copy of the saved map."""
    mapped.copy = mapped.maps / f"{request.node.originalname}-{len(list(mapped.maps.iterdir()))}.db"
    mapped.copy.write_bytes((mapped.maps / "saved" / "room.db").read_bytes())
    switch(mapped, "load_map", srv.LoadMap, name=mapped.copy.name)
    return mapped


def switch(rig, *service, **fields):
    """Change the map, and wait until the tracker knows."""
    answer = rig.call(*service, **fields)
    assert answer.success, answer.message
    rig.until(lambda: rig.status().state == rig.status().WAITING)


def placed(ros, rig, frames, poses, indices):
    """Play frames, and return how far from the truth TF puts the last."""
    stamp_ns = rig.play([frames[k] for k in indices])[-1]
    correction = rig.until(lambda: rig.edges("map", "odom").get(stamp_ns))
    mount = ros.BODY_FROM_OPTICAL
    truth = mount @ poses[0].inverse() @ poses[indices[-1]] @ mount.inverse()
    return ros.apart(correction @ rig.base_at(stamp_ns), truth)


def test_export_writes_the_published_map_in_the_optical_frame(ros, rig, srv):
    assert rig.call("export", srv.ExportMap, name="results/first").success
    folder = rig.maps / "results" / "first"
    assert main(["verify", str(folder)]) == 0
    assert len(read_trajectory(folder / "trajectory.txt")) == MAPPED
    assert (folder / "report.html").exists() and (folder / "cloud.ply").exists()
    exported = ros.BODY_FROM_OPTICAL.apply(np.load(folder / "solution.npz")["translations"])

    def is_published():
        positions = [ros.pose_of(one.pose).translation for one in rig.last("/simsync/path").poses]
        return len(positions) == len(exported) and np.allclose(positions, exported, 0, 1e-12)

    rig.until(is_published)


def test_a_loaded_map_is_continued(ros, rig, frames, poses):
    assert placed(ros, rig, frames, poses, range(MAPPED - 4, 64)) < 0.02
    path = rig.solved_path()
    assert len(path.poses) > len(rig.path.poses)
    with MapStore(rig.copy, read_only=True) as store:
        assert len(store.keyframe_ids()) == len(path.poses)


def test_localising_finds_the_camera_and_leaves_the_file_alone(ros, rig, srv, frames, poses):
    saved = rig.maps / "saved" / "room.db"
    before = saved.read_bytes()
    rig.play(frames[:1])
    switch(rig, "load_map", srv.LoadMap, name="saved/room.db", localize_only=True)
    assert placed(ros, rig, frames, poses, range(30, 10, -1)) < 0.02
    assert len(rig.solved_path().poses) == len(rig.path.poses)
    switch(rig, "reset")
    assert saved.read_bytes() == before


def test_pause_ignores_images_until_resume(ros, rig, frames):
    assert rig.call("pause").success
    rig.until(lambda: rig.status().state == rig.status().PAUSED)
    ignored = rig.play(frames[:2])
    assert rig.call("resume").success
    rig.until(lambda: rig.status().state != rig.status().PAUSED)
    rig.base_at(rig.play(frames[2:3])[0])
    assert not set(ignored) & set(map(ros.stamp_of, rig.heard["/simsync/odometry"]))


def test_a_reset_keeps_the_old_file_and_outlives_a_crash(ros, rig, frames):
    rig.play(frames[:1])
    switch(rig, "reset")
    rig.until(lambda: not rig.last("/simsync/path").poses and not rig.last("/simsync/cloud").width)
    rig.until(lambda: not rig.last("/simsync/certificate").certified)
    with MapStore(rig.copy, read_only=True) as store:
        assert len(store.keyframe_ids()) >= len(rig.path.poses)
    stamps = rig.play(frames[50:])
    rig.crash(rig.mapper)
    rig.mapper = rig.start("mapper", ros.QUICK)
    rig.until(lambda: "mapping in" in rig.mapper.log)
    rig.heard["/simsync/path"].clear()
    path = rig.until(lambda: rig.last("/simsync/path"))
    assert ros.stamp_of(path.poses[0]) == stamps[0]


def test_damaged_newer_and_missing_maps_are_refused_untouched(mapped, srv):
    whole = (mapped.maps / "saved" / "room.db").read_bytes()
    middle = len(whole) // 2
    files = {
        "cut.db": (whole[:middle], "damaged"),
        "flipped.db": (whole[:middle] + bytes(20000) + whole[middle + 20000 :], "damaged"),
        "notes.db": (b"not a map", "not a"),
        "newer.db": (whole, "newer"),
    }
    for name, (content, _) in files.items():
        (mapped.maps / name).write_bytes(content)
    with closing(sqlite3.connect(mapped.maps / "newer.db")) as connection:
        connection.execute("PRAGMA user_version = 999")
    in_use = mapped.values("mapper")["map"]
    for name, (_, cause) in files.items():
        before = (mapped.maps / name).read_bytes()
        answer = mapped.call("load_map", srv.LoadMap, name=name)
        assert not answer.success and cause in answer.message.replace(name, "")
        assert not mapped.call("save_map", srv.SaveMap, name=name).success
        assert (mapped.maps / name).read_bytes() == before
    assert not mapped.call("load_map", srv.LoadMap, name="missing.db").success
    assert not (mapped.maps / "missing.db").exists()
    assert mapped.values("mapper")["map"] == in_use


def test_services_stay_inside_the_folder(mapped, srv):
    outside = mapped.folder / "outside"
    outside.mkdir()
    (mapped.maps / "link").symlink_to(outside)
    services = {"save_map": srv.SaveMap, "load_map": srv.LoadMap, "export": srv.ExportMap}
    for service, kind in services.items():
        for name in ("../outside/x", str(outside / "x"), "link/x"):
            answer = mapped.call(service, kind, name=name)
            assert not answer.success and "outside map.folder" in answer.message
        for name in ("", "x" * 5000):
            assert not mapped.call(service, kind, name=name).success
    assert not list(outside.iterdir())


def test_saving_over_a_map_keeps_it_and_says_where(rig, srv):
    assert rig.call("save_map", srv.SaveMap, name="twice/map.db").success
    first = (rig.maps / "twice/map.db").read_bytes()
    answer = rig.call("save_map", srv.SaveMap, name="twice/map.db")
    (older,) = (rig.maps / "twice").glob("map-*.db")
    assert answer.success and str(older) in answer.message and older.read_bytes() == first
    assert rig.call("export", srv.ExportMap, name="twice").success
    assert (rig.maps / "twice/map.db").exists() and main(["verify", str(rig.maps / "twice")]) == 0


def test_a_deleted_file_comes_back_and_a_clock_that_jumps_back_loses_no_pose(rig, srv, frames):
    rig.copy.unlink()
    rig.complaint(rig.mapper, "renamed or deleted")
    start_ns = rig.stamp_ns
    rig.play(frames[20:44])
    rig.stamp_ns = start_ns
    rig.play(frames[40:56])
    assert rig.call("pause").success
    rig.settle()
    answer = rig.call("export", srv.ExportMap, name="jumped")
    assert rig.call("resume").success and "time jumped back once" in answer.message
    stamps_ns = read_trajectory(rig.maps / "jumped/trajectory.txt").stamps_ns
    # The first four after the jump pass for images that are out of order.
    assert (len(stamps_ns), len(set(stamps_ns))) == (MAPPED + 24 + 12, MAPPED + 24)
    with MapStore(rig.copy, read_only=True) as store:
        assert len(store.keyframe_ids()) > len(rig.path.poses)
