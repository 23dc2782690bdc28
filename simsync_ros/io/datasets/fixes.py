"""The satellite fixes of a recording, handed out with its frames."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from simsync_ros.errors import InputError
from simsync_ros.io.datasets.recording import ReadOptions, Recording
from simsync_ros.io.sensors.gnss import ANY, read_fixes
from simsync_ros.io.text.tables import NANOSECONDS
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Fix

_EARLY_NS = NANOSECONDS // 20  # a fix so long before the first image still counts


def load_fixes(path: Path, recording: Recording, options: ReadOptions) -> list[Fix]:
    """Those that the options ask for, in the order of time."""
    if not options.gnss:
        return []
    if (file := Path(options.gnss).expanduser()).is_file():
        found, source = read_fixes(file), file
    elif options.gnss != ANY and not any(recording.topics):
        raise InputError(f"--gnss {options.gnss} is no file, and {path} has no topics")
    elif recording.load_fixes:
        found, source = recording.load_fixes(), path
    else:
        raise InputError(f"{path} has no satellite fixes; give --gnss a file of them, or omit it")
    offset_ns, antenna = round(options.gnss_offset * NANOSECONDS), options.antenna
    fixes = [replace(fix, stamp_ns=fix.stamp_ns + offset_ns) for fix in found if fix]
    if not fixes:
        raise InputError(f"{source} holds no valid satellite fix; leave out --gnss")
    if antenna is not None:
        fixes = [replace(fix, antenna=tuple(antenna.tolist())) for fix in fixes]
    return sorted(fixes, key=lambda fix: fix.stamp_ns)


def with_fixes(frames: Iterator[Frame], fixes: list[Fix]) -> Iterator[Frame]:
    """Each frame with those since the frame before."""
    stamps_ns, taken = [fix.stamp_ns for fix in fixes], None
    for frame in frames:
        first = bisect_right(stamps_ns, frame.stamp_ns - _EARLY_NS) if taken is None else taken
        taken = bisect_right(stamps_ns, frame.stamp_ns)
        yield replace(frame, fixes=tuple(fixes[first:taken])) if taken > first else frame
