"""The topics between the mapper and one tracker."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace

from geometry_msgs.msg import PoseStamped
from sensor_msgs.msg import CameraInfo

from simsync_ros import msg
from simsync_ros.errors import InputError
from simsync_ros.mapping.dialogue import Dialogue
from simsync_ros.nodes.common import conversions, sensed, topics
from simsync_ros.nodes.common.health import Health
from simsync_ros.nodes.common.notes import Notes, notes_from, notes_message
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.mapper.fleet.gate import Gate
from simsync_ros.nodes.mapper.fleet.names import FleetNames
from simsync_ros.nodes.mapper.map_in_use import MapInUse
from simsync_ros.vision.records import NO_KEYFRAME, Correction

_MOST_KEYFRAMES, _MOST_BATCHES = 4, 100  # what finds no room goes unanswered, and comes again
_NEWS_SECONDS = 0.5


class Intake:
    """Callbacks queue what comes, and `submit` has the mapping thread take one message."""

    def __init__(
        self,
        node: SimsyncNode,
        name: str,
        names: FleetNames,
        in_use: MapInUse,
        submit: Callable[[Callable[[], None]], None],
        health: Health,
    ) -> None:
        self.name, self.health = name, health
        self.localize_only = name in names.localizing
        self.answered = self.refused = 0
        self.heard_at = self.answered_at = -math.inf
        self.keyframe_seconds = 0.0  # of work on the last one
        self.latency = 0.0  # from its arrival to its answer
        self.is_flooding = False
        self._in_fleet, self._in_use, self._submit = names.is_fleet, in_use, submit
        self._keyframes: deque[tuple[msg.SensedKeyframe, float]] = deque()
        self._batches: deque[msg.TrackedFrames] = deque()
        self._batch = 0
        self._hint: PoseStamped | None = None
        self._news_at, self._guessed_unit = 0.0, False
        self.restart()

        self._corrections = topics.CORRECTION.of(name).publisher(node)
        self._notes_publisher = topics.NOTES.of(name).publisher(node)
        self._statuses = topics.MAPPER_STATUS.of(name).publisher(node)
        self._gates = hints, keyframes, batches = (
            Gate(),
            Gate(lambda: len(self._keyframes) < _MOST_KEYFRAMES),
            Gate(lambda: len(self._batches) < _MOST_BATCHES),
        )
        topics.HINT.of(name).subscribe(node, self._on_hint, hints)
        topics.GUESSED_CAMERA.of(name).subscribe(node, self._on_guess, hints)
        topics.TRACKER_NOTES.of(name).subscribe(node, self._on_notes, hints)
        topics.KEYFRAME.of(name).subscribe(
            node, lambda got: self._on_keyframe(msg.SensedKeyframe(keyframe=got)), keyframes
        )
        topics.SENSED_KEYFRAME.of(name).subscribe(node, self._on_keyframe, keyframes)
        topics.FRAMES.of(name).subscribe(node, self._on_frames, batches)

    @property
    def in_map(self) -> bool:
        """Whether the robot was last told that it is in the published map."""
        return self._dialogue.in_map

    def restart(self) -> None:
        """Turn to the map that is now in use."""
        self._dialogue = Dialogue(self._in_use.map, self.name, self._in_fleet, self.localize_only)
        self._notes = Notes()

    def beat(self) -> None:
        """Publish the heartbeat, and renew the robot's allowance of messages."""
        # A tracker has one keyframe under way, and a second just after it has restarted.
        self.is_flooding = len(self._keyframes) > 2 or not all(g.is_open for g in self._gates)
        for gate in self._gates:
            gate.renew()
        self._publish_notes()
        self.publish_status()

    def publish_status(self) -> None:
        """Say which map is in use, and what has arrived."""
        keyframe = [NO_KEYFRAME, *self._waiting()][-1]
        self._statuses.publish(
            msg.MapperStatus(map_id=self._in_use.map.id, keyframe=keyframe, batch=self._batch)
        )

    def _waiting(self) -> list[int]:
        return [message.keyframe.id for message, _ in self._keyframes.copy()]

    def _publish_notes(self) -> None:
        guess = self._in_use.cameras.of(self.name)
        notes = replace(self._notes, guessed_focal_length=guess.fx if guess else 0.0)
        self._notes_publisher.publish(notes_message(notes, self._in_use.map.id))

    def _on_guess(self, message: CameraInfo) -> None:
        self._in_use.cameras.hear(self.name, message)
        self._publish_notes()

    def _on_notes(self, message: msg.Notes) -> None:
        try:
            self._guessed_unit = bool(notes_from(message).guessed_unit)
        except InputError as error:
            self._refuse("notes", "a message", error)

    def _on_hint(self, message: PoseStamped) -> None:
        self._hint = message

    def _on_keyframe(self, message: msg.SensedKeyframe) -> None:
        self.heard_at = time.monotonic()
        if message.keyframe.id not in self._waiting():
            self._keyframes.append((message, self.heard_at))
            self._submit(self._add_keyframe)

    def _on_frames(self, message: msg.TrackedFrames) -> None:
        self.heard_at = time.monotonic()
        if message.batch != self._batch and not self._in_use.write_error:
            self._batch = message.batch
            self._batches.append(message)
            self._submit(self._add_frames)
        self.publish_status()

    def _add_keyframe(self) -> None:
        message, arrived_at = self._keyframes[0]
        if message.keyframe.map_id == self._in_use.map.id:
            with self._in_use.writing():
                start = time.monotonic()
                self._send(self._answer(message))
                self.answered, self.answered_at = self.answered + 1, time.monotonic()
                self.keyframe_seconds = self.answered_at - start
                self.latency = self.answered_at - arrived_at
        self._keyframes.popleft()

    def _answer(self, whole: msg.SensedKeyframe) -> list[Correction]:
        message = whole.keyframe
        try:
            mount = conversions.pose_from(message.base_from_camera) if message.mounted else None
            hint = self._hint
            is_for_it = hint and hint.header.stamp == message.header.stamp
            pose = conversions.pose_from(hint.pose) if hint and is_for_it else None
            keyframe = sensed.keyframe_from(whole, self._guessed_unit)
            self._in_use.cameras.check(keyframe.camera)
            return self._dialogue.add_keyframe(keyframe, mount, pose)
        except InputError as error:
            self.refused += 1
            self._refuse("keyframe", f"keyframe {message.id}", error)
            return [Correction(message.id, (), False)]

    def _add_frames(self) -> None:
        message = self._batches.popleft()
        if message.map_id != self._in_use.map.id:
            return
        try:
            with self._in_use.writing():
                self._dialogue.add_frames([conversions.frame_from(one) for one in message.frames])
        except InputError as error:
            self._refuse("frames", "a tracked frame", error)
        # Frames show that the link is up, so news is not sent into the void.
        if (now := time.monotonic()) > self._news_at:
            self._news_at = now + _NEWS_SECONDS
            self._send(self._dialogue.news())

    def _send(self, corrections: Iterable[Correction]) -> None:
        opened = self._in_use.map
        for one in corrections:
            if one.keyframes:
                origin = tuple(opened.upright.translation.tolist())
                self._notes = self._notes.of(replace(one, origin=origin))
                self._publish_notes()
            self._corrections.publish(
                conversions.correction_message(one, opened.id, opened.upright)
            )

    def _refuse(self, subject: str, what: str, error: InputError) -> None:
        whose = f" of {self.name}" if self.name else ""
        self.health.error(subject, f"{what}{whose} was refused: {error}")
