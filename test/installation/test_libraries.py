"""Environments that other packages have spoilt."""

import os
import subprocess
import sys
from importlib.util import find_spec

import pytest

from simsync_ros.installation.libraries import displaced_runtime


@pytest.mark.parametrize("program", [["cli", "verify", "result"], ["nodes.mapper"]])
def test_a_coverage_that_breaks_numba_is_named_with_its_cure(tmp_path, unavailable, program):
    if program == ["nodes.mapper"] and not find_spec("rclpy"):
        unavailable("ROS 2 is not installed")
    # Like Ubuntu 24.04's, it lacks `coverage.types.Tracer`.
    (tmp_path / "coverage").mkdir()
    (tmp_path / "coverage" / "types.py").touch()
    (tmp_path / "coverage" / "__init__.py").write_text("from . import types\n__version__ = '7.4.4'")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    if not subprocess.run([sys.executable, "-c", "import numba"], env=environment).returncode:
        pytest.skip("this Numba does not mind an old coverage")
    command = [sys.executable, "-m", f"simsync_ros.{program[0]}", *program[1:]]
    ended = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    (line,) = ended.stderr.splitlines()
    assert ended.returncode == 2
    assert f"coverage 7.4.4 in {tmp_path}" in line and "pip install 'coverage>=7.6.1'" in line


def test_a_gpu_runtime_that_was_written_over_is_reported(tmp_path, monkeypatch):
    assert displaced_runtime() == ""
    record = tmp_path / "onnxruntime_gpu-1.20.0.dist-info"  # all that pip leaves of it
    record.mkdir()
    (record / "METADATA").write_text("Name: onnxruntime-gpu\nVersion: 1.20.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert "--no-deps onnxruntime-gpu==1.20.0" in displaced_runtime()
