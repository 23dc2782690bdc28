"""A node with the tracker's real input, which saves what that delivers instead of tracking it."""

import pickle
import sys
from pathlib import Path

from simsync_ros.errors import InputError
from simsync_ros.nodes.common import health, topics
from simsync_ros.nodes.common.runtime import SimsyncNode, run_node
from simsync_ros.nodes.tracker.sensors.camera_input import CameraInput
from simsync_ros.nodes.tracker.sensors.transforms import TransformTree


class Probe(SimsyncNode):
    def __init__(self):
        super().__init__("simsync_probe")
        self.health, transforms = health.Health(self, "input"), TransformTree()
        self.input = CameraInput(self, transforms, self.health, lambda: None)
        topics.TF_STATIC.subscribe(self, transforms.add_static)
        self.every(0.01, self.step)
        self.every(0.1, lambda: self.health.publish("listening", {}))

    def step(self):
        if self.input.calibration and (arrival := self.input.inbox.take()):
            try:
                shot = self.input.develop(arrival)
            except InputError as error:
                self.health.error("image", str(error))
                return
            if shot is None:
                return
            file = Path(self.settings.map.folder, f"{shot.frame.stamp_ns}.shot")
            file.with_suffix(".part").write_bytes(pickle.dumps((shot.rig, shot.frame)))
            file.with_suffix(".part").rename(file)


if __name__ == "__main__":
    sys.exit(run_node("simsync_probe", Probe))
