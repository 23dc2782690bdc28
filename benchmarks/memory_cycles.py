"""The nodes' memory, threads and open files over cycles of mapping a rendered room and a reset.

python benchmarks/memory_cycles.py [--cycles 50]
"""

import argparse
import contextlib
import re
import sys
import tempfile
from pathlib import Path

import numpy as np

from simsync_ros import interfaces
from simsync_ros.sim.room import Footage, loop, pinhole, room

_MOST_GROWTH = 0.05  # from the second fifth of the cycles, when caches are full, to the last


def main() -> int:
    parser = argparse.ArgumentParser(description="Memory over cycles of mapping and reset.")
    parser.add_argument("--cycles", type=int, default=50)
    cycles = parser.parse_args().cycles
    if cycles < 5:
        parser.error("--cycles must be at least 5")
    interfaces.prepare()
    sys.path.append(str(Path(__file__).resolve().parents[1] / "test"))
    from ros_rig import BODY_FROM_OPTICAL, Rig

    footage = Footage(room(), loop(36, laps=0.2), pinhole(320, 240))
    frames, readings = list(footage), []
    mount = " ".join(map(str, [0, 0, 1.4, *BODY_FROM_OPTICAL.quaternion.tolist()]))
    with tempfile.TemporaryDirectory() as folder:
        rig = Rig(Path(folder))
        try:
            rig.start_both(footage.camera, {"input.mount": mount, "input.timeout": 600.0})
            for _ in range(cycles):
                rig.play(frames)
                rig.settle()
                for service in ("solve", "reset"):
                    if not (answer := rig.call(service)).success:
                        raise SystemExit(answer.message)
                rig.until(lambda: rig.status().state == rig.status().WAITING)
                readings.append([_usage(node.child.pid) for node in (rig.tracker, rig.mapper)])
                for messages in rig.heard.values():
                    del messages[:-1]
        finally:
            with contextlib.redirect_stdout(None):  # the nodes' logs
                rig.close()
    fifths = np.array_split(np.array(readings), 5)
    early, late = np.median(fifths[1], axis=0), np.median(fifths[-1], axis=0)
    for node, before, after in zip(("tracker", "mapper"), early, late, strict=True):
        changes = zip(before, after, ("MB", "threads", "open files"), strict=True)
        print(
            f"{node:8}", ", ".join(f"{old:.0f} -> {new:.0f} {unit}" for old, new, unit in changes)
        )
    return 0 if (late <= (1 + _MOST_GROWTH) * early).all() else 1


def _usage(pid: int) -> tuple[float, int, int]:
    """Resident megabytes, threads and open files."""
    status = dict(re.findall(r"(\w+):\s+(\d+)", Path(f"/proc/{pid}/status").read_text()))
    files = len(list(Path(f"/proc/{pid}/fd").iterdir()))
    return int(status["VmRSS"]) / 1000, int(status["Threads"]), files


if __name__ == "__main__":
    sys.exit(main())
