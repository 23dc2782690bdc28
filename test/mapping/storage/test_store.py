import os
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from shutil import rmtree

import numpy as np
import pytest
from recordings import CAMERA, contents, files_limited_to

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.storage import store_file
from simsync_ros.mapping.storage.codec import decode_record, encode_record
from simsync_ros.mapping.storage.records import SignatureRecord
from simsync_ros.mapping.storage.store import MapStore, MapWriteError
from simsync_ros.vision.records import DepthKind, Features, Keyframe, TrackedFrame


def keyframe(number):
    rng = np.random.default_rng(number)
    pixels = rng.uniform(0, 48, (50, 2)).astype(np.float32)
    return Keyframe(
        id=number,
        stamp_ns=1_305_031_102_175_304_001 + number,
        parent=number - 1,
        parent_from_camera=Sim3.from_quaternion(rng.normal(size=4), rng.normal(size=3)),
        camera=CAMERA,
        jpeg=rng.bytes(30_000) + b"\0",
        points=pixels,
        inverse_depths=np.append(pixels[1:, 0], np.float32("nan")),
        inverse_depth_map=rng.uniform(size=(6, 8)).astype(np.float16),
        depth_kind=DepthKind.RELATIVE,
        features=Features("sift", pixels, rng.integers(256, size=(50, 128), dtype=np.uint8)),
    )


def frame(number):
    arrays = np.arange(5, dtype=np.uint16), np.ones((5, 2), np.float32), np.ones((5, 3), np.float16)
    return TrackedFrame(number, 0, Sim3(), *arrays)


def checkpoint(store, values, keyframe_ids):
    store.put_checkpoint({("signature", "0"): SignatureRecord(values)}, keyframe_ids)
    store.flush()


def checkpointed(store):
    return [record.codes for _, record in store.records("signature", SignatureRecord)]


def ids(store):
    return [stored.id for stored in store.keyframes()]


def stamps(store):
    return [stored.stamp_ns for stored in store.frames()]


@pytest.fixture
def path(tmp_path):
    """A map of three keyframes, under a name that would break an unquoted URI."""
    with MapStore(tmp_path / "my map?#%.db") as store:
        for number in range(3):
            store.add_keyframe(keyframe(number))
    return store.path


def test_everything_comes_back_as_it_went_in(path):
    last = keyframe(2**62 + 5)
    with MapStore(path) as store:
        for record in (last, keyframe(7), replace(keyframe(9), id=1)):
            store.add_keyframe(record)
        store.add_frame(frame(4))
        store.set_note("mount", "'; DROP TABLE records; ü")
    with MapStore(path, read_only=True) as store:
        assert ids(store) == [0, 1, 2, last.id, 7]
        stored = list(store.keyframes())
        np.testing.assert_equal(
            [asdict(stored[k]) for k in (1, 3)], [*map(asdict, (keyframe(1), last))]
        )
        assert (stored[3].inverse_depth_map.dtype, type(stored[3].id)) == (np.float16, int)
        np.testing.assert_equal([*map(asdict, store.frames())], [asdict(frame(4))])
        assert (store.note("mount"), store.note("other")) == ("'; DROP TABLE records; ü", None)
        assert not store.is_legacy
    assert os.listdir(path.parent) == [path.name]


def test_a_field_that_is_added_later_takes_its_default():
    @dataclass
    class Before:
        id: int

    @dataclass
    class After:
        id: int
        pose: Sim3 | None
        blur: float = 0.5

    assert decode_record(After, encode_record(Before(3))) == After(3, None, 0.5)


def test_a_checkpoint_drops_the_frames_and_the_keyframes_that_have_gone(path):
    with MapStore(path) as store:
        store.add_frame(frame(10))
        checkpoint(store, np.eye(2), {0, 2})
        store.add_keyframe(keyframe(3))
        store.add_frame(frame(11))
    with MapStore(path) as store:
        assert (ids(store), stamps(store)) == ([0, 2, 3], [11])
        assert np.array_equal(checkpointed(store), [np.eye(2)])
        store.put_checkpoint({("signature", "0"): None}, {2})
    with MapStore(path) as store:
        assert (ids(store), stamps(store), checkpointed(store)) == ([2], [], [])


def test_a_large_map_is_checked_as_it_is_read(path, monkeypatch):
    monkeypatch.setattr(store_file, "_CHECKED_AT_ONCE", 1000)
    data = bytearray(path.read_bytes())
    data[data.index(keyframe(1).jpeg[5000:5020])] ^= 1
    path.write_bytes(data)
    with MapStore(path, read_only=True) as store:
        assert next(store.keyframes()).id == 0
        with pytest.raises(InputError, match=r"is damaged .keyframe 1.*checksum"):
            ids(store)


def test_culling_keeps_the_file_from_growing(path):
    sizes = []
    with MapStore(path) as store:
        for number in range(3, 23):
            store.add_keyframe(keyframe(number))
            checkpoint(store, np.array(number), {0, number})
            sizes.append(path.stat().st_size)
    assert sizes[-1] < 1.2 * sizes[0]


def test_frames_reach_the_disk_without_being_asked(path):
    with MapStore(path) as store, ThreadPoolExecutor(2) as threads:
        list(threads.map(store.add_frame, map(frame, range(70))))
        with MapStore(path, read_only=True) as reader:
            assert len(stamps(reader)) > 40


WRITER = """
import itertools, sys
from dataclasses import replace
import numpy as np
from simsync_ros.mapping.storage.records import SignatureRecord
from simsync_ros.mapping.storage.store import MapStore

store = MapStore(sys.argv[1])
model, state = next(store.keyframes()), np.zeros(500_000)
for number in itertools.count(max(store.keyframe_ids()) + 1):
    store.add_keyframe(replace(model, id=number))
    print(number, flush=True)
    store.put_checkpoint({("signature", "0"): SignatureRecord(state + number)}, range(number + 1))
    store.flush()
"""


def test_kill_9_inside_a_write_loses_no_acknowledged_keyframe(path):
    journal, interrupted = path.with_name(f"{path.name}-journal"), 0
    for _ in range(20):
        command = [sys.executable, "-c", WRITER, path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as writer:
            try:
                acknowledged = [int(writer.stdout.readline()) for _ in range(2)]
                deadline = time.monotonic() + 5
                while not is_hot(journal) and time.monotonic() < deadline:
                    time.sleep(0.0005)
            finally:
                writer.kill()
            acknowledged += map(int, writer.stdout.read().split())
        interrupted += is_hot(journal)
        with MapStore(path, read_only=bool(interrupted % 2)) as store:
            assert ids(store)[: acknowledged[-1] + 1] == list(range(acknowledged[-1] + 1))
            (number,) = set(checkpointed(store)[0])
            assert number >= acknowledged[-2]
        if interrupted == 2:
            break
    assert interrupted == 2


def is_hot(journal):
    """SQLite writes a journal's first bytes just before it starts to change the map."""
    try:
        with open(journal, "rb") as file:
            return any(file.read(8))
    except FileNotFoundError:
        return False


def test_a_full_disk_keeps_the_map_and_what_did_not_fit_is_written_later(path):
    with MapStore(path) as store:
        with files_limited_to(path.stat().st_size + 10_000):
            with pytest.raises(MapWriteError, match="cannot write the map"):
                store.add_keyframe(keyframe(3))
            with pytest.raises(MapWriteError):
                store.add_keyframe(keyframe(3))
            with pytest.raises(MapWriteError):
                checkpoint(store, np.eye(2), {0, 1, 2, 3})
        with MapStore(path, read_only=True) as reader:
            assert (ids(reader), checkpointed(reader)) == ([0, 1, 2], [])
        store.save_as(path.with_name("elsewhere.db"))
        store.add_keyframe(keyframe(4))
    with MapStore(path) as store, MapStore(path.with_name("elsewhere.db")) as copy:
        assert (ids(store), ids(copy)) == ([0, 1, 2, 3, 4], [0, 1, 2, 3])
        assert np.array_equal(checkpointed(store) + checkpointed(copy), [np.eye(2)] * 2)


def test_a_full_disk_leaves_no_half_made_map_and_spares_an_older_copy(path):
    MapStore(path.with_name("copy.db")).close()
    before = contents(path.parent)
    with MapStore(path) as store, files_limited_to(5000):
        with pytest.raises(MapWriteError):
            MapStore(path.with_name("new.db"))
        with pytest.raises(MapWriteError):
            store.save_as(path.with_name("copy.db"))
    assert contents(path.parent) == before


def run_sql(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def flip_a_bit_of_an_image(path):
    data = bytearray(path.read_bytes())
    data[data.index(keyframe(1).jpeg[9000:9016])] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: run_sql(path, "PRAGMA user_version = 4"), "version 4, which is newer"),
        (lambda path: run_sql(path, "PRAGMA application_id = 0"), "not a simsync map"),
        (lambda path: run_sql(path, "DROP TABLE records"), "damaged"),
        (lambda path: path.write_text("my notes"), "not a simsync map"),
        (lambda path: os.truncate(path, 0), "not a simsync map"),
        (lambda path: os.truncate(path, 50_000), "damaged"),
        (flip_a_bit_of_an_image, "record 2 fails its checksum"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_and_left_untouched(path, damage, cause):
    with MapStore(path.with_name("other.db")) as other:
        damage(path)
        before = contents(path.parent)
        for attempt in (MapStore, lambda path: MapStore(path, read_only=True), other.save_as):
            with pytest.raises(InputError, match=cause):
                attempt(path)
        assert contents(path.parent) == before


def test_a_map_has_one_writer_and_a_reader_changes_nothing(path):
    before = contents(path.parent)
    with MapStore(path), MapStore(path, read_only=True) as reader:
        with pytest.raises(InputError, match="in use"):
            MapStore(path)
        with pytest.raises(MapWriteError, match="only for reading"):
            reader.add_keyframe(keyframe(3))
        with pytest.raises(InputError, match="No such file"):
            MapStore(path.with_name("missing.db"), read_only=True)
    assert contents(path.parent) == before


def test_save_as_keeps_an_older_copy_under_another_name_and_the_two_then_part(path):
    copy = path.with_name("copy.db")
    with MapStore(path) as store:
        assert store.save_as(copy) is None
        older = copy.read_bytes()
        store.add_keyframe(keyframe(3))
        store.add_frame(frame(8))
        assert store.save_as(copy).read_bytes() == older
        assert store.save_as(path) is None
        store.add_keyframe(keyframe(4))
    with MapStore(path, read_only=True) as store:
        store.save_as(path.with_name("third.db"))
    with MapStore(copy) as second, MapStore(path.with_name("third.db")) as third:
        assert (ids(second), stamps(second), ids(third)) == ([0, 1, 2, 3], [8], [0, 1, 2, 3, 4])


@pytest.mark.parametrize(
    "lose", [os.unlink, lambda path: path.rename(f"{path}.old"), lambda path: rmtree(path.parent)]
)
@pytest.mark.parametrize("goes_on", [False, True])
def test_a_file_that_is_renamed_or_deleted_in_use_is_written_again(path, lose, goes_on):
    with MapStore(path) as store:
        lose(path)
        if goes_on:
            store.add_keyframe(keyframe(3))
            assert "renamed or deleted" in store.take_notice() and not store.take_notice()
            with pytest.raises(InputError, match="in use"):
                MapStore(path)
    with MapStore(path) as store:
        assert ids(store) == [0, 1, 2, 3][: 3 + goes_on]


@pytest.mark.parametrize("read_only", [False, True])
def test_save_as_rescues_a_map_whose_file_is_gone(path, read_only):
    with MapStore(path, read_only) as store:
        path.unlink()
        store.save_as(path.with_name("rescued.db"))
    with MapStore(path.with_name("rescued.db")) as store:
        assert ids(store) == [0, 1, 2]


def test_a_file_that_takes_the_name_of_a_map_in_use_is_left_alone(path):
    with MapStore(path) as store:
        path.unlink()
        path.write_text("mine")
        store.add_keyframe(keyframe(3))
        assert f"goes on in {store.path}" in store.take_notice()
    with MapStore(store.path) as moved:
        assert ids(moved) == [0, 1, 2, 3] and path.read_text() == "mine"
