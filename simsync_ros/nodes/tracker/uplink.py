"""Getting keyframes and frames to the mapper, in order, across restarts and cut links.

DDS retransmits only while both ends live and see each other. So one keyframe and one batch of
frames are under way at a time, and each is repeated until the mapper has answered it.
"""

import math
import secrets
import time
from collections import deque
from typing import Any

from rclpy.publisher import Publisher
from rclpy.serialization import serialize_message

from simsync_ros import msg
from simsync_ros.geometry import Camera
from simsync_ros.mapping.state.readings import session_of
from simsync_ros.nodes.common import topics
from simsync_ros.nodes.common.conversions import frame_message
from simsync_ros.nodes.common.notes import Notes, notes_from, notes_message
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.common.sensed import adds_nothing
from simsync_ros.vision.calibration import is_guess
from simsync_ros.vision.records import NO_KEYFRAME, TrackedFrame
from simsync_ros.vision.sensors import Rig

BATCH_SECONDS = 0.2
_BATCH_FRAMES = 30
_NOTES_PATIENCE_SECONDS = 10.0
_FIRST_RETRY_SECONDS = 2.0
_LAST_RETRY_SECONDS = 16.0  # a slow link must get one copy through before the next comes


class _Channel:
    """One message under way."""

    def __init__(self, publisher: Publisher) -> None:
        self.message: Any = None
        self.sent_at = 0.0
        self.bytes = 0
        self.publisher = publisher
        self._patience = _FIRST_RETRY_SECONDS

    def send(self, message: Any) -> None:
        self.message, self._patience = message, _FIRST_RETRY_SECONDS
        self._publish()

    def repeat_if_overdue(self) -> None:
        if self.message is not None and time.monotonic() - self.sent_at > self._patience:
            self._patience = min(2 * self._patience, _LAST_RETRY_SECONDS)
            self._publish()

    def _publish(self) -> None:
        data = serialize_message(self.message)
        self.publisher.publish(data)
        self.bytes += len(data)
        self.sent_at = time.monotonic()


class Uplink:
    """Driven by the tracking thread alone."""

    def __init__(self, node: SimsyncNode) -> None:
        self.map_id: int | None = None
        self.heard_at = time.monotonic()
        self.notes = Notes()
        self._guess: Camera | None = None  # the camera as recorded, if it is no more than a guess
        self._notes_at = self._met_at = -math.inf
        self.epoch = 0  # counts the times that everything was given up
        self.frames_given_up = 0
        self.keyframes_given_up = 0
        self._answered = self._placed = NO_KEYFRAME  # the last ones; the second in the main segment
        self._most_keyframes = node.settings.link.keyframes
        self._keyframes: deque[msg.SensedKeyframe] = deque()
        self._frames: deque[TrackedFrame] = deque(maxlen=node.settings.link.frames)
        self._lens_error, self._own_notes = node.settings.mapping.lens_error, Notes()
        self._notes_publisher = topics.TRACKER_NOTES.publisher(node)
        self._plain = topics.KEYFRAME.publisher(node)
        self._sensed = topics.SENSED_KEYFRAME.publisher(node)
        self._keyframe = _Channel(self._plain)
        self._batch = _Channel(topics.FRAMES.publisher(node))

    @property
    def pending_keyframes(self) -> int:
        """How many are not yet answered."""
        return len(self._keyframes)

    @property
    def pending_frames(self) -> int:
        """How many the mapper has not yet taken in."""
        batch = self._batch.message
        return len(self._frames) + (len(batch.frames) if batch else 0)

    @property
    def bytes_sent(self) -> int:
        """Serialised sizes, repeats included."""
        return self._keyframe.bytes + self._batch.bytes

    @property
    def full(self) -> bool:
        """Whether there is no room for another keyframe."""
        return len(self._keyframes) >= self._most_keyframes

    def describe(self, rig: Rig) -> None:
        """Note what is only guessed of the rig, which no keyframe has a field for."""
        self._guess = rig.camera if is_guess(rig.camera, self._lens_error) else None
        if (
            guessed_unit := bool(rig.right and rig.right.guessed_unit)
        ) != self._own_notes.guessed_unit:
            self._own_notes = Notes(guessed_unit=guessed_unit)
            self._notes_publisher.publish(notes_message(self._own_notes, self.map_id or 0))

    def add_keyframe(self, keyframe: msg.SensedKeyframe) -> None:
        """Queue a keyframe."""
        self._keyframes.append(keyframe)

    def add_frame(self, frame: TrackedFrame) -> None:
        """Queue a frame."""
        self.frames_given_up += len(self._frames) == self._frames.maxlen
        self._frames.append(frame)

    def give_up(self) -> None:
        """Forget all that is not yet delivered."""
        self.epoch += 1
        self.keyframes_given_up += self.pending_keyframes
        self.frames_given_up += self.pending_frames
        self._keyframes.clear()
        self._frames.clear()
        self._keyframe.message = self._batch.message = None

    def hear(self, status: msg.MapperStatus) -> bool:
        """Take in a heartbeat, and say whether the mapper has moved to another map."""
        moved = self.map_id not in (None, status.map_id)
        self._met_at = time.monotonic() if self.map_id is None else self._met_at
        self.map_id, self.heard_at = status.map_id, time.monotonic()
        if moved:
            self.give_up()
        if self._batch.message and self._batch.message.batch == status.batch:
            self._batch.message = None
        if self._keyframe.message and self._keyframes[0].keyframe.id == status.keyframe:
            self._keyframe.sent_at = self.heard_at
        # Only here, so that nothing is repeated into a link that is down.
        self._keyframe.repeat_if_overdue()
        self._batch.repeat_if_overdue()
        return moved

    def hear_notes(self, message: msg.Notes) -> None:
        """Take in the mapper's notes. Raises InputError if they are damaged."""
        self.notes, self._notes_at = notes_from(message), time.monotonic()

    def acknowledge(self, correction: msg.Correction) -> bool:
        """Say whether this is the awaited answer, which releases its keyframe, or a revised one."""
        sent, keyframe = self._keyframe.message and self._keyframes[0].keyframe, correction.keyframe
        if sent is not None and (sent.map_id, sent.id) == (correction.map_id, keyframe):
            self._keyframes.popleft()
            self._keyframe.message, self._answered = None, keyframe
        elif not self._revises(correction):
            return False
        if correction.in_main_segment:
            self._placed = keyframe
        return True

    def takes_back(self, correction: msg.Correction) -> bool:
        """Whether the keyframe that last placed the robot in the map is no longer in it."""
        about_it = (correction.map_id, correction.keyframe) == (self.map_id, self._placed)
        return about_it and not correction.in_main_segment

    def _revises(self, correction: msg.Correction) -> bool:
        """Loops and other robots move keyframes that were answered, or bring them into the map."""
        keyframe, last = correction.keyframe, self._answered
        was_answered = session_of(keyframe) == session_of(last) and keyframe <= last
        return was_answered and correction.map_id == self.map_id and bool(correction.keyframes)

    def send(self) -> None:
        """Send what is next."""
        if self.map_id is None:
            return
        if self._keyframes and self._keyframe.message is None and self._knows_of_guess():
            message = self._keyframes[0]
            message.keyframe.map_id, plain = self.map_id, adds_nothing(message)
            self._keyframe.publisher = self._plain if plain else self._sensed
            self._keyframe.send(message.keyframe if plain else message)
        due = time.monotonic() - self._batch.sent_at > BATCH_SECONDS
        if self._batch.message is None and len(self._frames) >= (1 if due else _BATCH_FRAMES):
            count = min(len(self._frames), _BATCH_FRAMES)
            frames = [frame_message(self._frames.popleft()) for _ in range(count)]
            batch = secrets.randbits(64)  # unlike a count, never one of an earlier tracker's
            self._batch.send(msg.TrackedFrames(map_id=self.map_id, batch=batch, frames=frames))

    def _knows_of_guess(self) -> bool:
        """A guess travels on a topic of its own, and a keyframe must not overtake it."""
        if self._guess is None or math.isclose(self.notes.guessed_focal_length, self._guess.fx):
            return True
        # A mapper of an earlier release sends no notes.
        return self._notes_at < 0 and time.monotonic() - self._met_at > _NOTES_PATIENCE_SECONDS
