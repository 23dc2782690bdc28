"""The internal message between mapper and tracker. Unknown keys are ignored, so it can grow."""

import json
from dataclasses import asdict, dataclass, fields, replace

import numpy as np

from simsync_ros import msg
from simsync_ros.errors import InputError
from simsync_ros.vision.calibration import SIZE
from simsync_ros.vision.records import Correction


@dataclass(frozen=True)
class Notes:
    """The latest word of either. The first field is the tracker's, and the rest the mapper's."""

    guessed_unit: bool = False  # of the stereo baseline
    guessed_focal_length: float = 0.0  # of the guessed camera that it has heard of
    metric: bool = False  # this and the rest are of the last correction
    calibration: tuple[float, ...] = (0.0,) * SIZE
    drift: float = 0.0
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    doubt: str = ""

    def __post_init__(self) -> None:
        numbers = [self.guessed_focal_length, self.drift, *self.calibration, *self.origin]
        is_whole = (len(self.calibration), len(self.origin)) == (SIZE, 3)
        if not is_whole or not np.isfinite(np.array(numbers, float)).all() or self.drift < 0:
            raise ValueError("a value is out of range")

    def of(self, correction: Correction) -> "Notes":
        """These notes, with what a Correction message has no field for."""
        lens = np.zeros(SIZE) if correction.calibration is None else correction.calibration
        metric, drift = bool(correction.metric), float(correction.drift)
        numbers, doubt = tuple(lens.tolist()), correction.doubt
        return replace(
            self,
            metric=metric,
            calibration=numbers,
            drift=drift,
            origin=correction.origin,
            doubt=doubt,
        )

    def applied(self, correction: Correction) -> Correction:
        """The inverse. Notes that come late describe the correction before, which will do."""
        lens, metric = np.array(self.calibration, float), bool(self.metric)
        doubt = "" if correction.in_main_segment else str(self.doubt)
        return replace(
            correction,
            metric=metric,
            calibration=lens,
            drift=self.drift,
            origin=tuple(self.origin),
            doubt=doubt,
        )


def notes_message(notes: Notes, map_id: int) -> msg.Notes:
    """The record as a message."""
    return msg.Notes(map_id=map_id, json=json.dumps(asdict(notes)))


def notes_from(message: msg.Notes) -> Notes:
    """The record in a message."""
    try:
        values = json.loads(message.json)
        return Notes(**{one.name: values[one.name] for one in fields(Notes) if one.name in values})
    except (ValueError, TypeError) as error:
        raise InputError(f"its notes are damaged: {error}") from error
