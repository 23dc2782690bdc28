"""The kernels' cache, in real processes whose folders cannot be written."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

_MODULE = """
from simsync_ros.installation.kernels import njit

@njit(cache=True, nogil=True)
def double(x):
    return 2 * x
"""
# Root may write anywhere, so it becomes nobody, once Numba has imported all that it needs.
_PROGRAM = """
import os, sys, numba
import simsync_ros.installation.kernels
numba.njit(lambda x: x)(1)
if sys.argv[1] == "unprivileged" and os.getuid() == 0:
    os.setuid(65534)
from product import double
print(double(21), sum(double.stats.cache_hits.values()))
"""


@pytest.fixture
def installed():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "product.py").write_text(_MODULE)
        yield Path(folder)


def run(folder, read_only):
    """The kernel's answer, and how often it came from a cache."""
    for path in (folder, *folder.glob("__pycache__")):
        path.chmod(0o555 if read_only else 0o755)
    environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    environment |= {"HOME": str(folder / "home"), "XDG_CACHE_HOME": str(folder / "home")}
    environment["PYTHONPATH"] = os.pathsep.join([str(folder), *sys.path])
    command = [sys.executable, "-c", _PROGRAM, "unprivileged" if read_only else "owner"]
    return subprocess.check_output(command, env=environment, text=True).split()


def test_without_a_writable_folder_kernels_compile_or_come_from_the_prebuilt_cache(installed):
    assert run(installed, read_only=True) == ["42", "0"]
    assert run(installed, read_only=False) == ["42", "0"]
    assert run(installed, read_only=True) == ["42", "1"]
    assert not (installed / "home").exists()


def test_a_long_compilation_says_how_far_it_is(installed, monkeypatch, capsys):
    from simsync_ros.installation import progress

    monkeypatch.setattr(progress, "_PAUSE_SECONDS", -1.0)
    monkeypatch.setattr(progress.COMPILING, "shown", True)
    monkeypatch.syspath_prepend(installed)
    assert __import__("product").double(1.5) == 3
    del sys.modules["product"]
    said = capsys.readouterr().err
    assert said.startswith("Compiling (first use only): kernel ") and "of at most" in said
    assert said.rstrip().endswith("double")
