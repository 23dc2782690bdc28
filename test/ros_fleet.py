"""Three robots and a base station, each a host of its own on one switch.

test_fleet.py runs this in new namespaces. They are the base station; it makes the robots, in which
this file runs again as their drivers. They drive round the middle of a room and look outwards.
"""

import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid

from simsync_ros import msg, srv
from simsync_ros.nodes.common.conversions import pose_message
from simsync_ros.sim.room import Footage, look, pinhole, room
from simsync_ros.sim.room.floors import on_floor

import ros_rig as ros  # isort: skip
from ros_two_hosts import OWN_HOST, SUBNET, shell  # isort: skip

CAMERA = pinhole(320, 240)
PARAMETERS = ros.QUICK | {"tracking.points": 250, "input.timeout": 600.0}
MOUNTS = {
    "ant": look((0, 0, 1.4), 0, -5),
    "bee": look((0.15, 0, 1.2), 0, -15),
    "yard/cat": look((0, 0.1, 1.3), 10, -10),
}


def world_from_base(degrees):
    angle = np.radians(degrees)
    return on_floor(0.7 * np.cos(angle), 0.7 * np.sin(angle), angle)


class Driver:
    """A robot's camera and tracker. The methods are what the base station can ask of it."""

    def __init__(self, folder, name):
        self.name, self.scene, self.degrees = name, room(), None
        self.rig = rig = ros.Rig(folder, SUBNET | {"ROS_DOMAIN_ID": os.environ["DOMAIN"]}, name)
        self.sent = rig.record("/simsync/keyframe", msg.Keyframe)
        self.grids = rig.record("/map", OccupancyGrid, ros.LATCHED)
        mount = ros.transform(f"{name}/base_link", f"{name}/camera", MOUNTS[name])
        rig.publisher("/tf_static", ros.TFMessage, ros.LATCHED, heard=False).publish(mount)

    def start(self):
        frames = {"frames.prefix": f"{self.name}/", "frames.camera": "camera"}
        self.tracker = self.rig.start("tracker", PARAMETERS | frames)

    def restart(self):
        self.rig.crash(self.tracker)
        self.start()
        self.rig.until(lambda: self.rig.status().images == 0)

    def leave(self):
        return self.tracker.end()

    def drive(self, first, last, linked=True):
        """Returns the number of frames, and of the keyframes that are not answered."""
        self.rig.calibrate(CAMERA)
        way = np.linspace(first, last, 1 + abs(last - first) // 5)
        poses = [world_from_base(degrees) @ MOUNTS[self.name] for degrees in way]
        frames, self.degrees = list(Footage(self.scene, poses, CAMERA)), last
        self.view = frames[-1]
        self.rig.play(frames, settle=linked)
        return len(frames), self.rig.status().pending_keyframes

    def settle(self):
        """Returns the stamps of all its keyframes, once everything is delivered."""
        self.rig.settle()
        return sorted({ros.stamp_of(keyframe) for keyframe in self.sent})

    def lose_the_mapper(self):
        self.rig.until(lambda: "mapper has been silent" in self.tracker.log)

    def hint(self, degrees):
        base = world_from_base(0).inverse() @ world_from_base(degrees)
        message = PoseWithCovarianceStamped(header=ros.header(0, "map"))
        message.pose.pose = pose_message(base.translation, base.quaternion)
        self.rig.publisher("/initialpose", PoseWithCovarianceStamped).publish(message)
        self.rig.until(lambda: "taken as a hint" in self.tracker.log)

    def is_placed(self):
        return bool(self.rig.edges("map", f"{self.name}/odom"))

    def stand(self):
        """Until there is map -> odom. Returns the frames that took, and the error of TF."""
        rig, stamps = self.rig, []

        def edge(parent, child):
            return rig.edges(parent, f"{self.name}/{child}").get(stamps[-1])

        def placed():
            stamps.extend(rig.play([self.view]))
            time.sleep(0.2)
            to_odom, to_base = edge("map", "odom"), edge(f"{self.name}/odom", "base_link")
            return to_odom and to_base and to_odom @ to_base

        truth = world_from_base(0).inverse() @ world_from_base(self.degrees)
        error = ros.apart(rig.until(placed), truth)
        return len(stamps), error

    def own_path(self, stamp_ns):
        """The stamps in its own path under that header, once it has a grid too."""
        rig = self.rig
        rig.until(lambda: self.grids and ros.stamp_of(rig.last("/simsync/path")) == stamp_ns)
        rig.until(lambda: ros.stamp_of(rig.last("/simsync/certificate")) == stamp_ns)
        return [ros.stamp_of(pose) for pose in rig.last("/simsync/path").poses]


def obey(folder, name):
    print(flush=True)
    sys.stdin.readline()  # the cable is in
    driver = Driver(folder, name)
    try:
        for line in sys.stdin:
            method, *arguments = json.loads(line)
            print(json.dumps(getattr(driver, method)(*arguments)), flush=True)
    finally:
        sys.stdout = sys.stderr
        driver.rig.close()


class Host:
    """A robot, as the base station sees it."""

    def __init__(self, rig, number, name):
        self.port, folder = f"port{number}", rig.folder / f"robot{number}"
        folder.mkdir()
        unshare = ["unshare", "--net", "--mount", "--ipc"]
        own = ["sh", "-c", f'{OWN_HOST} && exec "$@"', "-", sys.executable, __file__, folder, name]
        domain = {"DOMAIN": rig.variables["ROS_DOMAIN_ID"]}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.number = number
        self.process = subprocess.Popen([*unshare, *own], env=os.environ | domain, **pipes)

    def plug_in(self):
        self.process.stdout.readline()
        pid = self.process.pid
        shell(f"ip link add {self.port} type veth peer name cable netns {pid}")
        shell(f"ip link set {self.port} master switch up")
        shell(
            f"ip address add 10.77.0.{self.number}/24 dev cable && ip link set cable up",
            ["nsenter", f"--target={pid}", "--net"],
        )
        print(file=self.process.stdin, flush=True)

    def __call__(self, *request):
        print(json.dumps(request), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


def main(folder):
    assert not subprocess.check_output(["ip", "route"]), "run this in a new network namespace"
    shell(OWN_HOST)
    shell("ip link add switch type bridge mcast_snooping 0")
    shell("ip address add 10.77.0.1/24 dev switch && ip link set switch up")
    shell("ip link add own type veth peer name spare && ip link set own master switch up")
    shell("ip link set spare up")  # DDS ignores an interface without a carrier
    rig = ros.Rig(folder, SUBNET)
    hosts = [Host(rig, number, name) for number, name in enumerate(MOUNTS, 2)]
    try:
        fleet = {"fleet.robots": "ant, any"}
        mapper = rig.start("mapper", PARAMETERS | fleet)
        for host in hosts:
            host.plug_in()
        report = work(rig, *hosts)
        report["statuses"].append(mapper.end())
    finally:
        for host in hosts:
            host.process.stdin.close()
        rig.close()
        for host in hosts:
            host.process.wait()
    (folder / "report.json").write_text(json.dumps(report))


def work(rig, ant, bee, cat):
    frames, errors, report = dict.fromkeys(MOUNTS, 0), {}, {}

    def drive(host, *way):
        count, pending = host("drive", *way)
        frames[list(MOUNTS)[host.number - 2]] += count
        return pending

    def stand(host):
        name = list(MOUNTS)[host.number - 2]
        count, errors[name] = host("stand")
        frames[name] += count

    def diagnosis(name, condition):
        return rig.values(f"mapper: robot {name}", condition)

    # The second robot maps much more than the first, on the other side of the room.
    ant("start"), bee("start")
    drive(ant, 0, 30)
    drive(bee, 240, 135)
    bee_keyframes = bee("settle")
    report["apart"] = diagnosis("bee", lambda v: int(v["keyframes"]) == len(bee_keyframes))
    report["placed_early"] = bee("is_placed")

    # The first gets there while its link is down, and the second only stands and waits.
    shell(f"ip link set {ant.port} down")
    report["waited"] = drive(ant, 35, 150, False)
    ant("lose_the_mapper")
    cat("start")
    shell(f"ip link set {ant.port} up")
    ant("settle")
    stand(ant), stand(bee)
    report["ant_sent"] = ant("settle")
    report["statuses"] = [ant("leave")]
    report["left"] = diagnosis("ant", lambda values: values["state"] == "absent")

    bee("settle"), bee("restart")
    with Flood(rig):
        diagnosis("pest", lambda values: int(values["refused"]) > 50)
        rig.until(lambda: "sends more" in rig.statuses("mapper: robot pest")[-1][1])
        cat("hint", 60)
        drive(cat, 60, 30)
        stand(cat)
    drive(bee, 140, 160)
    stand(bee)
    bee("settle"), cat("settle")

    before = ros.stamp_of(rig.last("/simsync/path"))
    assert rig.call("export", srv.ExportMap, name="out").success
    time.sleep(3 * PARAMETERS["output.period"])
    rig.until(lambda: ros.stamp_of(rig.last("/simsync/path")) > before)
    path = rig.last("/simsync/path")
    markers = rig.last("/simsync/graph").markers
    return report | {
        "frames": frames,
        "errors": errors,
        "path": len(path.poses),
        "own_paths": [host("own_path", ros.stamp_of(path)) for host in (ant, bee, cat)],
        "colors": {one.ns: [one.color.r, one.color.g, one.color.b] for one in markers},
    }


class Flood:
    """A fourth robot that sends empty keyframes without waiting for the answers."""

    def __init__(self, rig):
        statuses = rig.record("/simsync/mapper_status", msg.MapperStatus)
        self.map_id = rig.until(lambda: statuses)[-1].map_id
        self.publisher = rig.publisher("/pest/simsync/keyframe", msg.Keyframe)
        self.thread, self.over = threading.Thread(target=self.run), threading.Event()

    def __enter__(self):
        self.thread.start()

    def __exit__(self, *_):
        self.over.set()
        self.thread.join()

    def run(self):
        keyframe = msg.Keyframe(map_id=self.map_id)
        while not self.over.wait(0.005):
            keyframe.id += 1
            self.publisher.publish(keyframe)


if __name__ == "__main__":
    obey(Path(sys.argv[1]), sys.argv[2]) if sys.argv[2:] else main(Path(sys.argv[1]))
