import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from simsync_ros.io.formats.trajectory import read_trajectory


def test_a_cut_link_loses_no_keyframe_and_no_frame(ros, unavailable, tmp_path):
    as_root = ["--map-root-user"] if os.geteuid() else []
    unshare = ["unshare", *as_root, "--net", "--mount", "--ipc"]
    cable = ["ip", "link", "add", "robot", "type", "veth", "peer", "name", "base"]
    if not all(map(shutil.which, ("unshare", "nsenter", "ip"))) or subprocess.call(unshare + cable):
        unavailable("two hosts need util-linux, iproute2 and leave to make network namespaces")
    script = Path(ros.__file__).with_name("ros_two_hosts.py")
    hosts = ros.Process([*unshare, sys.executable, script, tmp_path], {}, tmp_path / "hosts.log")
    try:
        assert hosts.wait(4 * ros.PATIENCE) == 0, hosts.log
    finally:
        hosts.child.kill()

    report = json.loads((tmp_path / "report.json").read_text())
    assert report["tracked"] == 60 and report["waited"] >= 2 and report["statuses"] == [0, 0]
    assert report["mapped"] == report["sent"]
    assert len(read_trajectory(tmp_path / "maps" / "out" / "trajectory.txt")) == 60
    # Keyframes cross the link, and images do not.
    assert 50_000 * len(report["sent"]) < report["bytes_to_the_mapper"] < 60 * 320 * 240 * 3 / 2
