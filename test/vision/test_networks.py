import os
import shutil
import subprocess
import sys

from driving import film

from simsync_ros.sim.room import DEMO_MODEL, loop, pinhole
from simsync_ros.vision.networks import import_onnxruntime

VARIABLE = "ORT_DISABLE_TELEMETRY"


def test_a_run_without_a_network_leaves_an_empty_home_empty(tmp_path, unavailable):
    offline = ["unshare", *(["--map-root-user"] if os.geteuid() else []), "--net"]
    if not shutil.which("unshare") or subprocess.call([*offline, "true"]):
        unavailable("this needs util-linux and leave to make a network namespace")
    home = tmp_path / "home"
    home.mkdir()
    # onnxruntime also keeps quiet where it finds a CI variable, so hardly any are passed on.
    variables = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
    walk = film(loop(4, laps=0.02), camera=pinhole(160, 120)).write_tum(tmp_path / "walk")
    command = ["run", walk, "--depth", DEMO_MODEL, "--out", tmp_path / "out"]
    subprocess.run(
        [*offline, sys.executable, "-m", "simsync_ros.cli", *command],
        env=variables | {"HOME": str(home)},
        check=True,
    )
    assert list(home.rglob("*")) == []


def test_the_users_own_choice_of_telemetry_stands(monkeypatch):
    import_onnxruntime()  # once it is loaded, the variable has no effect on this process
    monkeypatch.setenv(VARIABLE, "0")
    import_onnxruntime()
    assert os.environ[VARIABLE] == "0"
