"""Tracker and mapper on two hosts joined by a cable, which is pulled and plugged in again.

test_two_hosts.py runs this in new namespaces. They are the robot; it makes the base station.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from simsync_ros import msg, srv
from simsync_ros.sim import room

import ros_rig as ros  # isort: skip

OWN_HOST = "ip link set lo up && mount -t tmpfs tmpfs /dev/shm"
SUBNET = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET"}


def shell(command, prefix=()):
    subprocess.run([*prefix, "sh", "-c", command], check=True)


def main(folder):
    assert not subprocess.check_output(["ip", "route"]), "run this in a new network namespace"
    shell(OWN_HOST)
    base = ros.processes.start(
        ["unshare", "--net", "--mount", "--ipc", "sh", "-c", "echo && exec sleep 3600"],
        {},
        stdout=subprocess.PIPE,
    )
    base.stdout.readline()
    on_base = [
        "nsenter",
        f"--target={base.pid}",
        "--net",
        "--mount",
        "--ipc",
        f"--wd={os.getcwd()}",
    ]
    shell(f"ip link add robot type veth peer name base netns {base.pid}")
    shell("ip address add 10.77.0.1/24 dev robot && ip link set robot up")
    shell(f"{OWN_HOST} && ip address add 10.77.0.2/24 dev base && ip link set base up", on_base)
    rig = ros.Rig(folder, SUBNET)
    try:
        report = drive(rig, on_base)
    finally:
        rig.close()
        ros.processes.stop(base, 5)
    (folder / "report.json").write_text(json.dumps(report))


def drive(rig, on_base):
    footage = room.Footage(room.room(), room.loop(60, laps=0.25), room.pinhole(320, 240))
    frames = list(footage)
    sent = rig.record("/simsync/keyframe", msg.Keyframe)
    mapper = rig.start("mapper", ros.QUICK, prefix=on_base)
    tracker = rig.start("tracker", ros.QUICK)
    rig.calibrate(footage.camera)
    stamps = rig.play(frames[:20])

    shell("ip link set base down", on_base)
    stamps += rig.play(frames[20:45], settle=False)
    rig.complaint(tracker, "mapper has been silent", "network")
    rig.until(lambda: not rig.node.count_publishers("/simsync/correction"))  # DDS has given up too
    waiting = rig.status().pending_keyframes

    shell("ip link set base up", on_base)
    rig.settle()
    stamps += rig.play(frames[45:])
    path = rig.solved_path()
    assert rig.call("export", srv.ExportMap, name="out").success
    return {
        "tracked": sum(map(bool, map(rig.base_at, stamps))),
        "waited": waiting,
        "sent": sorted({ros.stamp_of(keyframe) for keyframe in sent}),
        "mapped": [ros.stamp_of(pose) for pose in path.poses],
        "bytes_to_the_mapper": next(
            int(line.split()[9]) for line in interfaces() if "robot" in line
        ),
        "statuses": [tracker.end(), mapper.end()],
    }


def interfaces():
    return Path("/proc/self/net/dev").read_text().splitlines()[2:]


if __name__ == "__main__":
    main(Path(sys.argv[1]))
