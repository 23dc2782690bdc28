"""Which files of a folder are one result's, by the checksums in its run.json."""

import hashlib
import json
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from simsync_ros.errors import InputError
from simsync_ros.io.atomic import write_text
from simsync_ros.io.formats.calibration import CALIBRATION_FILE
from simsync_ros.io.formats.occupancy import GRID_FILES, read_grid
from simsync_ros.io.formats.ply import holds_our_triangles
from simsync_ros.mapping.storage.notes import read_origin
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.mapping.storage.store_file import is_map
from simsync_ros.report.robots import trajectory_file
from simsync_ros.report.saved_run import QUALITY_FILE, RUN_FILE, read_about

CERTIFICATE_FILE, REPORT_FILE, MAP_FILE = "certificate.json", "report.html", "map.db"
MESH_FILE, COLMAP_FOLDER, REPLAY_FILE = "mesh.ply", "colmap", "replay.json"
KITTI_FILE, EUROC_FILE = "trajectory_kitti.txt", "trajectory_euroc.csv"
USUAL_FILES = (
    *("trajectory.txt", "keyframes.txt", "cloud.ply", "problem.npz", "solution.npz"),
    *(RUN_FILE, QUALITY_FILE, CERTIFICATE_FILE, REPORT_FILE),
)

_NUMBERED_TRAJECTORY = re.compile(r"trajectory_(0|[1-9][0-9]*)\.txt")
_COLMAP_IMAGES = f"{COLMAP_FOLDER}/images/keyframe_{'[0-9]' * 6}.jpg"
# COLMAP adds the last two, and would prefer their poses to those of a new model.
_COLMAP_TABLES = ("cameras", "images", "points3D", "rigs", "frames")
_INSEPARABLE = ({*GRID_FILES}, {MAP_FILE, f"{MAP_FILE}-journal"})
_OUR_KEY = "half_view"  # in the run.json of every release, and of no other program
_CHUNK_BYTES = 2**20


@dataclass(frozen=True)
class Manifest:
    """Names are relative to the folder."""

    files: dict[str, str]  # what the result wrote, with the SHA-256 of each
    kept: frozenset[str]  # what was there before it, and is of the same map
    origin: str  # of its map, if that has one


def read_manifest(folder: Path) -> Manifest | None:
    """None if the folder holds no result, or one from before results had manifests."""
    about = read_about(folder)
    files, kept = about.get("files"), about.get("kept", [])
    if _OUR_KEY not in about or not isinstance(files, dict) or not isinstance(kept, list):
        return None
    return Manifest(
        {name: digest for name, digest in files.items() if _is_inside(name)},
        frozenset(filter(_is_inside, kept)),
        str(about.get("origin", "")),
    )


def write_manifest(folder: Path, kept: Collection[str], origin: str) -> None:
    """List all files of a folder that holds nothing but a result."""
    files = {name: _digest(folder / name) for name in files_in(folder) if name != RUN_FILE}
    amend(folder, files=files, kept=sorted(kept), origin=origin)


def add_to_manifest(folder: Path, name: str) -> None:
    """List a file that was made from the folder's others."""
    if manifest := read_manifest(folder):
        amend(folder, files=manifest.files | {name: _digest(folder / name)})


def amend(folder: Path, **facts: Any) -> None:
    """Add entries to run.json."""
    write_text(folder / RUN_FILE, json.dumps(read_about(folder) | facts) + "\n")


def files_in(folder: Path) -> list[str]:
    """At any depth."""
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


def origin_of(path: Path) -> str:
    """That of a map file. Empty if it has none, or is no sound map."""
    try:
        with MapStore(path, read_only=True) as store:
            return read_origin(store)
    except InputError:
        return ""


def foreign_files(folder: Path) -> list[str]:
    """Those that pass for the result's own and are not. A file that is missing misleads nobody.

    The result's map is still its own after a mapper has gone on in it.
    """
    if (manifest := read_manifest(folder)) is None:
        return []
    present = {name for name in manifest.files if (folder / name).is_file()}
    foreign = {name for name in present if _digest(folder / name) != manifest.files[name]}
    foreign |= _recognised(folder) - present - manifest.kept - _later_colmap_tables()
    if manifest.origin and MAP_FILE in foreign | manifest.kept and (folder / MAP_FILE).exists():
        foreign.discard(MAP_FILE)
        foreign |= set() if origin_of(folder / MAP_FILE) == manifest.origin else {MAP_FILE}
    return sorted(foreign)


def displaced(folder: Path, new: Manifest) -> tuple[set[str], set[str]]:
    """The files that must leave for a new result: those to delete, and those to set aside.

    Only what an earlier result wrote, and nobody has changed since, is deleted. A map is deleted
    only for a new one.
    """
    if old := read_manifest(folder):
        leaving = {*old.files, *old.kept}
        unchanged = {name for name in old.files if _is_as_written(folder / name, old.files[name])}
        unchanged.add(RUN_FILE)
    else:
        leaving, unchanged = set(), _of_earlier_release(folder)
    leaving |= unchanged | _recognised(folder) | {RUN_FILE, *new.files}
    if any(map(_NUMBERED_TRAJECTORY.fullmatch, new.files)):
        leaving |= {p.name for p in folder.iterdir() if _NUMBERED_TRAJECTORY.fullmatch(p.name)}
    if any(name.startswith(f"{COLMAP_FOLDER}/") for name in new.files):
        leaving |= _later_colmap_tables()
    if CALIBRATION_FILE not in new.files:  # it may be this very run's calibration
        leaving.discard(CALIBRATION_FILE)
    if MAP_FILE not in new.files:
        unchanged.discard(MAP_FILE)
    leaving -= new.kept
    for group in _INSEPARABLE:
        present = {name for name in group if _exists(folder / name)}
        if group & leaving and not present <= unchanged:
            leaving, unchanged = leaving | group, unchanged - group
    leaving = {name for name in leaving if _exists(folder / name)}
    return leaving & unchanged, leaving - unchanged


def _recognised(folder: Path) -> set[str]:
    """Files whose content shows that simsync wrote them. Their names are common."""
    names = {path.relative_to(folder).as_posix() for path in folder.glob(_COLMAP_IMAGES)}
    if names:
        names |= {name for name in _colmap_tables(_COLMAP_TABLES) if (folder / name).is_file()}
    if (folder / MAP_FILE).is_file() and is_map(folder / MAP_FILE):
        names.add(MAP_FILE)
    if holds_our_triangles(folder / MESH_FILE):
        names.add(MESH_FILE)
    with suppress(InputError):
        names |= {*GRID_FILES} if read_grid(folder) else set()
    return names


def _of_earlier_release(folder: Path) -> set[str]:
    """Nothing tells whether its map has been worked on since, so that is left out."""
    about = read_about(folder)
    if _OUR_KEY not in about:
        return set()
    names = {*USUAL_FILES, KITTI_FILE, EUROC_FILE, REPLAY_FILE} | _recognised(folder) - {MAP_FILE}
    try:
        names |= {trajectory_file(robot["name"]) for robot in about.get("robots", [])}
    except (LookupError, TypeError, AttributeError):
        return names
    return names | {CALIBRATION_FILE} if "focal_length" in about else names


def _colmap_tables(tables: Collection[str]) -> set[str]:
    return {f"{COLMAP_FOLDER}/sparse/0/{table}.bin" for table in tables}


def _later_colmap_tables() -> set[str]:
    return _colmap_tables(_COLMAP_TABLES[3:])


def _is_inside(name: object) -> bool:
    if not isinstance(name, str) or "\0" in name:
        return False
    path = PurePosixPath(name)
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts


def _exists(path: Path) -> bool:
    return path.is_symlink() or path.exists()


def _is_as_written(path: Path, digest: str) -> bool:
    return path.is_file() and not path.is_symlink() and _digest(path) == digest


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        while chunk := file.read(_CHUNK_BYTES):
            digest.update(chunk)
    return digest.hexdigest()
