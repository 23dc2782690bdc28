"""What ten passes through one room cost beside one.

python benchmarks/growth.py
"""

import multiprocessing
import resource

import numpy as np

from simsync_ros.config import Config, DepthConfig
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.offline.warmup import warm_up
from simsync_ros.sim.room import DEMO_MODEL, Footage, loop, pinhole, room

_FRAMES_PER_PASS = 150


def _passes(laps: int) -> tuple[int, float, float, bool]:
    """Keyframes, CPU seconds a frame without rendering, peak megabytes, and the verdict."""
    warm_up()
    footage = Footage(
        room(), loop(_FRAMES_PER_PASS * laps, laps=laps), pinhole(400, 300), noise=1.0
    )
    run = map_frames(footage, footage.camera, Config(depth=DepthConfig(source=str(DEMO_MODEL))))
    seconds = sum(run.timings.values()) - run.timings["reading"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    result = run.result
    return len(result.keyframe_stamps_ns), seconds / run.frames, peak, result.certificate.certified


def passes() -> None:
    results = []
    for laps in (1, 10):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            results.append(pool.apply(_passes, (laps,)))
        keyframes, seconds, peak, certified = results[-1]
        print(
            f"{laps} passes: {keyframes} keyframes, {1e3 * seconds:.0f} ms a frame, "
            f"{peak:.0f} MB, certified {certified}"
        )
    ratios = np.divide(results[1][:3], results[0][:3])
    print("ten to one: keyframes {:.2f}, time a frame {:.2f}, memory {:.2f}".format(*ratios))


if __name__ == "__main__":
    passes()
