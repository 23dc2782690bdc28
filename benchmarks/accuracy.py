"""Final and live error and the verdict on every real recording, in many variants, beside pycolmap.

    python benchmarks/accuracy.py DATA MODEL.onnx [--log FILE] [--only CLIP ...] [--cases CASE ...]

DATA holds the recordings under the names in CLIPS; those that are missing are passed over. The
whole takes most of an hour of one core. With --log, each result is kept as it comes and is not
measured again, so a run can be resumed or shared among processes. cases.py explains the cases.
"""

import argparse
import itertools
import json
import statistics
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from cases import Case, changed

from simsync_ros.config import SENSOR, Config
from simsync_ros.errors import InputError
from simsync_ros.evaluation import evaluate
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.parameters import override

Row = dict[str, Any]


class Clip(NamedTuple):
    """A recording as it is measured."""

    folder: str
    sensor: bool = False
    case: str = "plain"  # applied before each variant
    colmap_stride: int = 0
    damaged_frames: int = 0  # how much of it the damage is done to
    variants: int = 7  # how many of VARIANTS
    held_out: bool = False  # from setting the verdict's thresholds


_FR1, _HOLOLENS = "rgbd_dataset_freiburg1_xyz", "hololens_room"
_DRIVE = "kitti_raw/2011_09_26/2011_09_26_drive_0005_sync"
CLIPS = {
    "KITTI 00": Clip("kitti_odometry/sequences/00", False, "plain", 2, 130, held_out=True),
    "KITTI raw 0005": Clip(_DRIVE, False, "plain", 2, 154),
    "EuRoC MH01": Clip("euroc_mh01", False, "plain", 8, 160, held_out=True),
    "EuRoC MH05": Clip("euroc_mh05", False, "plain", 6, 300),
    "fr1_xyz": Clip(_FR1),
    "fr1_xyz, RGB-D": Clip(_FR1, True, "plain", 0, 200),
    "fr1_xyz with a robot's body, RGB-D": Clip(_FR1, True, "frames=150,body"),
    "HoloLens": Clip(_HOLOLENS, variants=4, held_out=True),
    "HoloLens, RGB-D": Clip(_HOLOLENS, True, "plain", 0, 90, variants=4, held_out=True),
    "HoloLens, cropped": Clip(_HOLOLENS, False, "cropped", variants=4, held_out=True),
    "Bonn crowd": Clip("bonn_crowd"),
    "Bonn crowd, RGB-D": Clip("bonn_crowd", True),
}
VARIANTS = (
    *("plain", "start=20", "stride=2", "reversed"),
    *("seed=1", "tracking.image_size=480", "cropped"),
)
_FEW_MATCHES = "tracking.image_size=160,tracking.points=100"
_ANY_DAMAGE = ("focal=0.7", "focal=1.3", _FEW_MATCHES, "object=0.5", "object=0.9")
DAMAGE = {
    False: (*_ANY_DAMAGE, "stride=6,tracking.keyframe_baseline=0.5"),
    True: (*_ANY_DAMAGE, "mirrored", "unit=1.3", "unit=5"),
}
_COLMAP = "pycolmap"
_WRONG, _RIGHT = 2.0, 0.8  # ATE in per cent of the path


def measure(clip: Clip, name: str, data: Path, model: Path) -> Row:
    """Map one case."""
    sequence = open_sequence(data / clip.folder, with_depth=clip.sensor)
    if sequence.ground_truth is None:
        raise SystemExit(f"{data / clip.folder} has no ground truth")
    if name == _COLMAP:
        from colmap_peer import reconstruct

        frames = itertools.islice(sequence, 0, None, clip.colmap_stride)
        try:
            poses = reconstruct(frames, sequence.camera)[0]
        except InputError as error:
            return {"refused": str(error)}
        return {"ate": evaluate(poses, sequence.ground_truth, True).ate}
    source = {"depth.source": SENSOR if clip.sensor else str(model)}
    case = Case(sequence, len(sequence), sequence.camera, sequence.ground_truth, source)
    for change in f"{clip.case},{name}".split(","):
        case = changed(case, change)
    try:
        run = map_frames(case.frames, case.camera, override(Config(), case.parameters))
        result = run.result
        poses = result.trajectory
        errors = evaluate(poses, case.truth, not clip.sensor)
        live = evaluate(run.live, case.truth, not clip.sensor)
    except InputError as error:
        return {"refused": str(error)}
    path = np.linalg.norm(np.diff(errors.truth_positions, axis=0), axis=1).sum()
    return {
        "ate": errors.ate,
        "live_ate": live.ate,
        "live_placed": len(run.live) / run.frames,
        "percent": 100 * errors.ate / path,
        "placed": len(poses) / run.frames,
        "certified": bool(result.certificate.certified),
        "trusted": result.quality.trusted,
        "reasons": result.quality.reasons,
        "verdict_share": run.timings["verdict"] / sum(run.timings.values()),
    }


def variants(clip: Clip) -> list[str]:
    """The undamaged cases of a clip."""
    return list(VARIANTS[: clip.variants])


def all_cases(clip: Clip) -> list[str]:
    """Those, the damaged ones and the peer's."""
    damage = DAMAGE[clip.sensor] if clip.damaged_frames else ()
    damaged = [f"frames={clip.damaged_frames},{name}" for name in damage]
    return [*variants(clip), *damaged, *[_COLMAP] * bool(clip.colmap_stride)]


def print_accuracy(rows: dict[tuple[str, str], Row]) -> None:
    """A line for each clip."""
    final, live = "Plain | Median | Worst | pycolmap", "Live median | Live worst"
    print(f"| Clip | {final} | {live} | Fewest placed | Certified | Trusted |")
    print("|---" * 10 + "|")
    for title, clip in CLIPS.items():
        runs = {name: rows[title, name] for name in variants(clip) if (title, name) in rows}
        if not (mapped := {name: run for name, run in runs.items() if "ate" in run}):
            continue
        worst = max(mapped, key=lambda name: mapped[name]["ate"])
        plain, peer = (rows.get((title, name), {}).get("ate") for name in ("plain", _COLMAP))
        live_ates = [run["live_ate"] for run in mapped.values()]
        cells = (
            f"{plain:.3g}" if plain else "",
            f"{statistics.median(run['ate'] for run in mapped.values()):.3g}",
            f"{mapped[worst]['ate']:.3g} (`{worst}`)",
            f"{peer:.3g}" if peer else "",
            f"{statistics.median(live_ates):.3g}",
            f"{max(live_ates):.3g}",
            f"{min(run.get('placed', 0) for run in runs.values()):.0%}",
            *(
                f"{sum(r[key] for r in mapped.values())} of {len(runs)}"
                for key in ("certified", "trusted")
            ),
        )
        print(f"| {title} | {' | '.join(cells)} |")


def print_verdicts(rows: dict[tuple[str, str], Row]) -> None:
    """How often wrong and right maps were trusted, and each one that was misjudged."""
    judged = {key: row for key, row in rows.items() if "trusted" in row}
    print(f"\n| Recordings | Runs | Over {_WRONG:g}% | Trusted | Within {_RIGHT:g}% | Trusted |")
    print("|---|---|---|---|---|---|")
    for label, held_out in (("used for the thresholds", False), ("held out", True)):
        runs = [row for (title, _), row in judged.items() if CLIPS[title].held_out == held_out]
        wrong = [row["trusted"] for row in runs if row["percent"] > _WRONG]
        right = [row["trusted"] for row in runs if row["percent"] <= _RIGHT]
        print(
            f"| {label} | {len(runs)} | {len(wrong)} | {sum(wrong)} | {len(right)} | {sum(right)} |"
        )
    for (title, name), row in judged.items():
        if row["percent"] > _WRONG if row["trusted"] else row["percent"] <= _RIGHT:
            print(f"{title}, {name}: {row['percent']:.2f}%,", *row["reasons"][:1] or ["trusted"])
    if shares := [row["verdict_share"] for row in judged.values()]:
        print(f"The verdict's time: median {np.median(shares):.0%}, most {max(shares):.0%}")


def read_log(path: Path | None) -> dict[tuple[str, str], Row]:
    """The results so far, by clip and case."""
    lines = path.read_text().splitlines() if path and path.exists() else []
    return {(row["clip"], row["case"]): row for row in map(json.loads, lines)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("model", type=Path)
    parser.add_argument("--log", type=Path)
    parser.add_argument("--only", nargs="+", choices=CLIPS, default=list(CLIPS), metavar="CLIP")
    parser.add_argument("--cases", nargs="+", metavar="CASE")
    arguments = parser.parse_args()
    rows: dict[tuple[str, str], Row] = {}
    for title in arguments.only:
        clip = CLIPS[title]
        for name in arguments.cases or all_cases(clip):
            rows |= read_log(arguments.log)
            if (title, name) in rows or not (arguments.data / clip.folder).exists():
                continue
            row = {
                "clip": title,
                "case": name,
                **measure(clip, name, arguments.data, arguments.model),
            }
            rows[title, name] = row
            print(json.dumps(row), flush=True)
            if arguments.log:
                with arguments.log.open("a") as log:
                    log.write(json.dumps(row) + "\n")
    print_accuracy(rows)
    print_verdicts(rows)


if __name__ == "__main__":
    main()
