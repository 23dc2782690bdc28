"""A folder of results under errors, kills and the user's own changes."""

import errno
import itertools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from driving import WITH_SENSOR, film
from saved_maps import VERSION_1

from simsync_ros.cli.main import main
from simsync_ros.errors import InputError
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.results import staging
from simsync_ros.results.staging import Stage, prepare_output
from simsync_ros.sim.room import loop


def tree(folder):
    files = {path.relative_to(folder): path for path in folder.rglob("*") if path.is_file()}
    return {str(name): path.read_bytes() for name, path in files.items()}


def visible(folder):
    return {name: data for name, data in tree(folder).items() if not name.startswith(".")}


def verify(folder):
    return main(["verify", str(folder)])


@pytest.fixture(scope="module")
def run():
    footage = film(loop(12, laps=0.06))
    return map_frames(footage, footage.camera, WITH_SENSOR)


@pytest.fixture(scope="module")
def made(run, tmp_path_factory):
    """The results of a run, and the export of another map."""
    folder = tmp_path_factory.mktemp("results")
    run.save(folder / "run")
    assert main(["export", str(VERSION_1), "--out", str(folder / "export")]) == 0
    return folder


@pytest.fixture
def copy(made, tmp_path):
    numbers = itertools.count()
    return lambda kind: shutil.copytree(made / kind, tmp_path / f"{next(numbers)}")


def put(source, folder):
    with Stage(folder) as stage:
        shutil.copytree(source, stage.path, dirs_exist_ok=True)
        stage.commit()


def test_a_folder_may_be_named_by_a_relative_path(tmp_path, monkeypatch):
    make = tempfile.mkdtemp  # whose answer is absolute from Python 3.12 on
    monkeypatch.setattr(tempfile, "mkdtemp", lambda **options: os.path.abspath(make(**options)))
    monkeypatch.chdir(tmp_path)
    with Stage("out") as stage:
        (stage.path / "run.json").write_text("{}")
        assert stage.commit() == Path("out")
    assert os.listdir(tmp_path / "out") == ["run.json"]


class Killed(BaseException):
    pass


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt(), Killed()])
def test_whichever_move_fails_the_folder_holds_one_result(made, copy, monkeypatch, fault):
    old, new, move = tree(made / "export"), tree(made / "run"), staging._move
    mine = {"notes.txt": b"mine"}
    for failing in itertools.count():
        (out := copy("export")).joinpath("notes.txt").write_text("mine")
        calls, left = itertools.count(), out.with_name(f"left-{failing}")

        def faulty(source, target, failing=failing, calls=calls, out=out, left=left):
            if next(calls) == failing:
                shutil.copytree(out, left)  # what a kill at this moment leaves
                raise fault
            move(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(staging, "_move", faulty)
            try:
                put(made / "run", out)
                break
            except type(fault):
                assert tree(out) == old | mine
        if isinstance(fault, Killed):
            assert any(visible(left).items() <= (one | mine).items() for one in (old, new))
            prepare_output(left)
            assert tree(left) == (new if failing else old) | mine
    assert failing > len(old) + len(new) and tree(out) == new | mine
    assert not (out / "colmap").exists()


def test_verify_ends_a_killed_change_and_a_live_one_is_left_alone(made, copy):
    script = """
import os, shutil, sys
from simsync_ros.results import staging
move = staging._move
staging._move = lambda a, b: os._exit(9) if a.match("ready/problem.npz") else move(a, b)
with staging.Stage(sys.argv[2]) as stage:
    shutil.copytree(sys.argv[1], stage.path, dirs_exist_ok=True)
    stage.commit()
"""
    out = copy("export")
    (out / ".partial-dead").mkdir()
    with Stage(out) as live:
        assert subprocess.run([sys.executable, "-c", script, made / "run", out]).returncode == 9
        assert verify(out) == 0 and list(out.glob(".*")) == [live.scratch]
    assert tree(out) == tree(made / "run")


def test_what_a_user_wrote_or_changed_is_set_aside_and_no_map_is_deleted(made, copy, caplog):
    out = copy("run")
    mine = {"cloud.ply": b"cleaned", "mesh.ply": b"my mesh", "camera.yaml": b"my camera"}
    for name, data in mine.items():
        (out / name).write_bytes(data)
    put(made / "export", out)
    assert tree(out / "earlier-1") == {
        "cloud.ply": b"cleaned",
        "mesh.ply": b"my mesh",
        "map.db": (made / "run/map.db").read_bytes(),
    }
    assert "earlier-1" in caplog.text and (out / "camera.yaml").read_bytes() == b"my camera"
    assert not (out / "map.db").exists() and not (out / "live.txt").exists() and verify(out) == 0


def test_the_run_json_of_another_program_is_no_manifest(made, tmp_path):
    mine = {"run.json": b'{"files": {"notes.txt": ""}}', "notes.txt": b"mine"}
    for name, data in mine.items():
        (tmp_path / name).write_bytes(data)
    put(made / "run", tmp_path)
    assert tree(tmp_path / "earlier-1") == {"run.json": mine["run.json"]}


def test_a_map_is_exported_beside_itself_and_keeps_its_live_poses(made, copy):
    out = copy("run")
    assert main(["export", str(out / "map.db"), "--out", str(out)]) == verify(out) == 0
    for name in ("map.db", "live.txt"):
        assert (out / name).read_bytes() == (made / "run" / name).read_bytes()
    shutil.copy(VERSION_1, out / "map.db")
    assert verify(out) == 1


def test_verify_names_each_file_of_another_result(made, copy, capsys):
    names = {*os.listdir(made / "export")} - {"trajectory_kitti.txt", "trajectory_euroc.csv"}
    for kind, name in [*(("run", name) for name in names), ("export", "map.db")]:
        out, source = copy(kind), made / {"run": "export", "export": "run"}[kind] / name
        (shutil.copytree if source.is_dir() else shutil.copy)(source, out / name)
        status, printed = verify(out), capsys.readouterr()
        assert status, name
        assert name.endswith(".npz") or (name in printed.out and "MIXED" in printed.out)


def test_a_result_still_verifies_after_more_mapping_a_second_solve_or_a_deletion(copy):
    out = copy("run")
    with MapStore(out / "map.db") as store:
        store.set_note("later", "mapping")
    assert main(["solve", str(out / "problem.npz"), "--out", str(out)]) == 0
    (out / "cloud.ply").unlink()
    assert verify(out) == 0


def test_the_folder_of_an_earlier_release_verifies_and_is_replaced(made, copy):
    about = json.loads(((out := copy("export")) / "run.json").read_text())
    earlier = {k: v for k, v in about.items() if k not in ("files", "kept", "origin", "start_ns")}
    (out / "run.json").write_text(json.dumps(earlier))
    assert verify(out) == 0
    put(made / "run", out)
    assert tree(out) == tree(made / "run")


def test_a_map_in_use_is_not_moved(run, made, copy):
    out = copy("run")
    with MapStore(out / "map.db"):
        for attempt in (prepare_output, run.save):
            with pytest.raises(InputError, match="in use"):
                attempt(out)
    assert tree(out) == tree(made / "run")


def test_a_manifest_reaches_no_file_outside_its_folder(made, copy):
    out, other = copy("run"), copy("run")
    about = json.loads((out / "run.json").read_text())
    digest = about["files"]["cloud.ply"]
    names = str(other / "cloud.ply"), str(Path("..", other.name, "cloud.ply")), "."
    about["files"] |= dict.fromkeys(names, digest)
    (out / "run.json").write_text(json.dumps(about))
    put(made / "run", out)
    assert tree(out) == tree(other) == tree(made / "run")
