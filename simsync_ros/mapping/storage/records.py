"""The records of a checkpoint. Their kinds, names and fields are the map format."""

from dataclasses import dataclass

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.state.paged_keyframe import KeyframeHead
from simsync_ros.vision.sensors import Readings
from simsync_ros.vision.tracking.views import Sightings

# Named by a keyframe's id
HEAD, SIGNATURE, VERTEX, DEPTHS, CULLED = "head", "signature", "vertex", "depths", "culled"
MATCHES = "matches"  # named by the ids of the points' host and of the keyframe that sees them
BATCH, SEEN = "batch", "seen"  # named by a keyframe's id and a count
LOOP_VOTES = "ballot"  # the name in existing files, which must keep opening


@dataclass(frozen=True, eq=False)
class HeadRecord:
    """What opening a map needs of a keyframe, so that it reads no image."""

    keyframe: KeyframeHead
    feature_kind: str
    priors: Array
    prior_deviations: Array
    prior_slopes: Array
    digest: int = 0


@dataclass(frozen=True, eq=False)
class SignatureRecord:
    """A keyframe's entry in the index of places."""

    codes: Array


@dataclass(frozen=True, eq=False)
class VertexRecord:
    """What a solve changes."""

    order: int
    map_from_camera: Sim3
    log_scale: float
    shift: float
    velocity: Array
    calibration: Array
    edges: Array  # (k, 4) of which it is the new end: the old end, the loop, both counts of matches
    fingerprints: Array | None = None  # (k, 2) of those matches, by which the cache knows them


@dataclass(frozen=True, eq=False)
class DepthsRecord:
    """What a refinement changes."""

    log_scale: float  # the vertex's at the time; the values scale with it
    inverse_depths: Array
    deviations: Array


@dataclass(frozen=True, eq=False)
class MatchesRecord:
    """One direction of an edge."""

    sightings: Sightings
    target_priors: Array


@dataclass(frozen=True, eq=False)
class BatchRecord:
    """Frames without their sightings."""

    session: int
    stamps_ns: Array
    poses: Array
    loop: int
    observed: bool  # whether there is a SEEN record of the same name
    fitted_to: int = 0  # the keyframe's fingerprint, if every pose was fitted to its depths


@dataclass(frozen=True, eq=False)
class CulledRecord:
    """What outlasts a culled keyframe. Existing files call its successor keyframe `heir`."""

    heir: int
    heir_from_culled: Sim3
    stamp_ns: int
    readings: Readings | None


@dataclass(frozen=True, eq=False)
class LoopVotesRecord:
    """Rows (k, 2) of a loop and its votes."""

    support: Array
    dissent: Array
