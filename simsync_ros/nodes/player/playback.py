"""What the player measured. Imports without ROS."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from simsync_ros.io.atomic import replacing


@dataclass(frozen=True)
class Playback:
    """Latency runs from publishing an image to receiving its odometry, in the player."""

    rate: float  # 0 if the pipeline set the pace
    played: int
    tracked: int
    seconds: float
    latency_median_seconds: float | None
    latency_95th_percentile_seconds: float | None
    located: int = 0  # frames that had a pose in the map
    start_ns: int | None = None  # the stamp of the first frame

    @classmethod
    def measured(
        cls,
        stamps_ns: Sequence[int],
        located: int,
        latencies: Sequence[float],
        seconds: float,
        rate: float,
    ) -> Playback:
        """From the stamps that were played, and the latency of every frame that was tracked."""
        median, high = np.percentile(latencies, (50, 95)).tolist() if latencies else (None, None)
        start_ns = int(stamps_ns[0]) if stamps_ns else None
        return cls(rate, len(stamps_ns), len(latencies), seconds, median, high, located, start_ns)

    @classmethod
    def load(cls, path: Path) -> Playback:
        """Read what `save` wrote."""
        return cls(**json.loads(path.read_bytes()))

    def save(self, path: Path) -> None:
        """Write as JSON."""
        with replacing(path) as temporary:
            temporary.write_text(json.dumps(asdict(self), indent=2) + "\n")

    def summary(self) -> str:
        """One line."""
        share = self.tracked / max(self.played, 1)
        text = f"tracked {self.tracked} of {self.played} frames ({share:.1%})"
        text += f" in {self.seconds:.1f} s"
        median, high = self.latency_median_seconds, self.latency_95th_percentile_seconds
        if median is None or high is None:
            return text
        return (
            f"{text}; image-to-odometry latency {median * 1e3:.0f} ms (median), "
            f"{high * 1e3:.0f} ms (95th percentile)"
        )
