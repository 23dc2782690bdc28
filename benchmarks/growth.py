"""What ten passes through one room cost beside one, and place recognition in a large map.

python benchmarks/growth.py [passes] [places]
"""

import argparse
import multiprocessing
import resource
import time

import numpy as np

from simsync_ros.config import Config, DepthConfig
from simsync_ros.mapping.loops.places import PlaceIndex
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.offline.warmup import warm_up
from simsync_ros.sim.room import DEMO_MODEL, Footage, loop, pinhole, room
from simsync_ros.vision.records import Features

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


def places() -> None:
    """Generated descriptors; each query is a noisy copy of one keyframe's."""

    def features(seed: int, noise: float = 0.0) -> Features:
        values = np.random.default_rng(seed).exponential(25, (500, 128))
        values += np.random.default_rng(0).normal(0, noise, values.shape)
        return Features("sift", np.zeros((500, 2)), values.clip(0, 255).astype(np.uint8))

    index = PlaceIndex(0)
    for count in range(1, 10_001):
        index.add(count, features(count))
        if count in (100, 1000, 10_000):
            queries = {k: features(k, noise=4) for k in range(1, count, count // 20)}
            index.candidates(queries[1])
            start = time.process_time()
            hits = sum(index.candidates(query)[:1] == [k] for k, query in queries.items())
            each = (time.process_time() - start) / len(queries)
            print(f"{count} keyframes: {1e3 * each:.1f} ms a query, {hits}/{len(queries)} first")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["passes", "places"])
    for part in parser.parse_args().parts:
        {"passes": passes, "places": places}[part]()
