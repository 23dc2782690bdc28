"""Generation on first use: its cache, its lock and what it says when it cannot work."""

import importlib.util
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from simsync_ros import interfaces
from simsync_ros.errors import InputError
from simsync_ros.interfaces import generation


@pytest.fixture
def ros(unavailable):
    if importlib.util.find_spec("rclpy") is None:
        unavailable("rclpy is not installed; install the extra `ros`")


@pytest.fixture
def cache(ros, tmp_path, monkeypatch):
    """The user's cache, as it is chosen outside a virtual environment."""
    monkeypatch.setattr(sys, "base_prefix", sys.prefix)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "a cache"))
    return tmp_path / "a cache/simsync_ros/interfaces"


def define(folder, text):
    (folder / "msg").mkdir(exist_ok=True)
    (folder / "msg/Probe.msg").write_text(text)
    return folder


def python(code, **variables):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)


def test_racing_users_build_once_and_a_changed_definition_is_built_anew(cache, tmp_path, capsys):
    definitions = define(tmp_path, "int32 count\n")
    with ThreadPoolExecutor() as pool:
        (prefix,) = set(pool.map(generation.generate, ["probe_msgs"] * 3, [definitions] * 3))
    assert capsys.readouterr().err.count("(first use only)\n") == 1
    assert (prefix / "lib/libprobe_msgs__rosidl_typesupport_fastrtps_c.so").is_file()

    with pytest.raises(InputError, match=r"probe_msgs failed: see .*\.log") as failure:
        generation.generate("probe_msgs", define(tmp_path, "int32 Not_A_Name\n"))
    assert "Not_A_Name" in Path(str(failure.value).split("see ")[1]).read_text()
    assert [path for path in cache.iterdir() if path.is_dir()] == [prefix]


def test_a_missing_compiler_is_named(cache, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CXX", raising=False)
    with pytest.raises(InputError, match=r"apt install g\+\+"):
        generation.generate("probe_msgs", define(tmp_path, "int32 count\n"))


def test_an_unwritable_cache_is_named(cache, tmp_path):
    (tmp_path / "a cache").touch()
    with pytest.raises(InputError, match="set XDG_CACHE_HOME"):
        generation.generate("probe_msgs", define(tmp_path, "int32 count\n"))


def test_without_ros_the_modules_import_and_a_type_names_the_cure():
    done = python(
        "import sys; sys.modules['rclpy'] = None\n"
        "import simsync_ros.msg, simsync_ros.srv\n"
        "try: from simsync_ros.msg import Certificate\n"
        "except ImportError as error: print(error)"
    )
    assert "[ros] extra" in done.stdout, done.stderr


def test_an_outside_program_imports_the_types_with_no_preparation(ros):
    interfaces.prepare()
    done = python(
        "from tf2_msgs.msg import TFMessage\n"
        "from simsync_ros.srv import SaveMap\n"
        "from simsync_ros.msg import *\n"
        "from rclpy.serialization import deserialize_message, serialize_message\n"
        "serialize_message(TFMessage()), serialize_message(SaveMap.Request())\n"
        "print(deserialize_message(serialize_message(Certificate(cost=2.5)), Certificate).cost)"
    )
    assert done.stdout == "2.5\n", done.stderr


def test_a_real_tf2_msgs_wins_over_ours(tmp_path):
    (tmp_path / "tf2_msgs").mkdir()
    (tmp_path / "tf2_msgs/__init__.py").write_text("print('real')")
    done = python("import simsync_ros.nodes, tf2_msgs", PYTHONPATH=str(tmp_path))
    assert done.stdout == "real\n", done.stderr
