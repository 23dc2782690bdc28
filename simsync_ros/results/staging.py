"""Changing a folder of results as a whole.

The new result is written to `.partial-*/new` inside the folder. Once all of it is on disk, that is
renamed to `ready`, every earlier file moves out, and then the new ones move in. So the folder never
holds files of two results. An error undoes the moves; after a kill, the next command ends them.
"""

import fcntl
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from simsync_ros.errors import InputError
from simsync_ros.io.atomic import PARTIAL, synchronize
from simsync_ros.mapping.storage.store_file import claimed
from simsync_ros.report.saved_run import RUN_FILE
from simsync_ros.results.manifest import (
    CERTIFICATE_FILE,
    MAP_FILE,
    USUAL_FILES,
    displaced,
    files_in,
    origin_of,
    read_manifest,
    write_manifest,
)

_NEW, _READY, _OLD = "new", "ready", "old"
_WORKING_PREFIXES = (PARTIAL, ".replay-")  # earlier releases left the second
_ABANDONED_SECONDS = 3600  # a single file has no lock to show that its writer lives

_Move = tuple[Path, Path]
_log = logging.getLogger(__name__)


def prepare_output(out_dir: Path | str, keep: Collection[Path] = ()) -> None:
    """Create the folder, clear what killed runs left in it, and prove that it takes results.

    Call it before the work. `keep` is as for `Stage`.
    """
    out_dir = Path(out_dir)
    if out_dir.exists() and not out_dir.is_dir():
        raise InputError(f"cannot write the results to {out_dir}: it is a file, not a folder")
    for name in USUAL_FILES:
        if (out_dir / name).is_dir():
            raise InputError(f"cannot write the results to {out_dir}: its {name} is a folder")
    try:
        out_dir.mkdir(parents=True, exist_ok=True)
        with _lock(out_dir):
            _tidy(out_dir)
        with tempfile.TemporaryFile(dir=out_dir, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise InputError(f"cannot write the results to {out_dir}: {error.strerror}") from error
    if not _is_among(out_dir / MAP_FILE, keep):
        with claimed(out_dir / MAP_FILE):
            pass


def finish_change(folder: Path) -> None:
    """If a command was killed while it moved its results into place, move the rest."""
    if any(folder.glob(f"{PARTIAL}*/{_READY}")):
        with _lock(folder):
            _tidy(folder)


class Stage:
    """Write a result into `path`, and `commit` it. Without that, the folder stays as it was.

    `keep` are files that stay if they are in the folder: the map that the result is of.
    """

    def __init__(self, folder: Path | str, keep: Collection[Path] = ()) -> None:
        self.folder, self._keep = Path(folder), keep
        self.folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack, _lock(self.folder):
            _tidy(self.folder)
            made = tempfile.mkdtemp(prefix=PARTIAL, dir=self.folder)
            self.scratch = self.folder / Path(made).name  # Python 3.12 makes the path absolute
            stack.enter_context(_lock(self.scratch))
            stack.callback(self._discard)
            self.path = self.scratch / _NEW
            self.path.mkdir()
            self._resources = stack.pop_all()

    def __enter__(self) -> "Stage":
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def commit(self, origin: str = "", interrupted: bool = False) -> Path:
        """Put the result in place, and return its folder.

        `origin` is that of its map, if it does not bring one. A result that was `interrupted`
        replaces no other, and gets a folder inside that one's.
        """
        if (self.path / MAP_FILE).exists():
            origin = origin_of(self.path / MAP_FILE)
        with _lock(self.folder):
            _tidy(self.folder)
            write_manifest(self.path, self._kept(origin), origin)
            for path in (*self.path.rglob("*"), self.path):
                synchronize(path)
            if interrupted and any((self.folder / n).exists() for n in (*USUAL_FILES, MAP_FILE)):
                os.rename(self.path, own := _unused(self.folder, "interrupted"))
                synchronize(self.folder)
                return own
            _install(self.path, self.folder)
        return self.folder

    def _kept(self, origin: str) -> set[str]:
        """Those asked for, and a copy of the result's map that the user has put there."""
        kept = {path.name for path in self.folder.iterdir() if _is_among(path, self._keep)}
        if origin and MAP_FILE not in kept:
            old = read_manifest(self.folder)
            if not (old and MAP_FILE in old.files) and origin_of(self.folder / MAP_FILE) == origin:
                kept.add(MAP_FILE)
        return {name for name in kept if not (self.path / name).exists()}

    def _discard(self) -> None:
        if not files_in(self.scratch / _READY):  # or else moves were made that are not undone
            shutil.rmtree(self.scratch, ignore_errors=True)


def _install(new: Path, folder: Path) -> None:
    """Exchange the results, or raise and leave both as they were."""
    ready, made = new.with_name(_READY), list[_Move]()
    with ExitStack() as stack:
        moves, notice = _plan(new, folder, stack)
        try:
            for move in ((new, ready), *moves):
                made.append(move)
                _move(*move)
        except BaseException:
            for source, target in reversed(made):
                if os.path.lexists(target) and not os.path.lexists(source):
                    _move(target, source)
            _prune(folder, (target for _, target in made))
            raise
    _conclude(ready, folder, moves, notice)


def _plan(new: Path, folder: Path, stack: ExitStack) -> tuple[list[_Move], str]:
    """The moves that are still to be made, and what the user must be told of them.

    run.json leaves last and comes first, so that it always tells whose the other files are.
    """
    coming = sorted(files_in(new), key=_rank)
    if manifest := read_manifest(new):
        obsolete, precious = displaced(folder, manifest)
    else:  # the earlier result has left already
        obsolete, precious = set(), {name for name in coming if os.path.lexists(folder / name)}
    if MAP_FILE in obsolete | precious:
        stack.enter_context(claimed(folder / MAP_FILE))
    aside, ready = _unused(folder, "earlier"), new.with_name(_READY)
    moves = [
        (folder / name, (aside if name in precious else new.with_name(_OLD)) / name)
        for name in sorted(obsolete | precious, key=_rank, reverse=True)
    ]
    names = ", ".join(sorted({name.partition("/")[0] for name in precious}))
    notice = f"moved to {aside}, to make way for the new results: {names}" if precious else ""
    return moves + [(ready / name, folder / name) for name in coming], notice


def _conclude(ready: Path, folder: Path, moves: Collection[_Move], notice: str) -> None:
    for parent in {path.parent for move in moves for path in move}:
        synchronize(parent)
    _prune(folder, (source for source, _ in moves))
    shutil.rmtree(ready, ignore_errors=True)
    if notice:
        _log.warning("%s", notice)


def _rank(name: str) -> tuple[bool, bool, str]:
    return name != RUN_FILE, name == CERTIFICATE_FILE, name


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.parent.stat().st_dev == target.parent.stat().st_dev:
        os.replace(source, target)
    else:  # colmap/ may be a link to a larger disk
        shutil.move(source, target)


def _prune(folder: Path, gone: Iterable[Path]) -> None:
    """Remove the subfolders that files have left empty."""
    inside = {parent for path in gone for parent in path.relative_to(folder).parents[:-1]}
    for parent in sorted(inside, reverse=True):
        if not parent.parts[0].startswith(PARTIAL):
            with suppress(OSError):
                (folder / parent).rmdir()


def _tidy(folder: Path) -> None:
    """End or remove the work of commands that no longer run. The folder must be locked."""
    for path in [path for path in folder.iterdir() if path.name.startswith(_WORKING_PREFIXES)]:
        if path.is_symlink():
            continue
        if not path.is_dir():
            with suppress(OSError):
                if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                    path.unlink()
            continue
        with _lock(path, wait=False) as is_abandoned, ExitStack() as stack:
            if is_abandoned and (ready := path / _READY).is_dir():
                moves, notice = _plan(ready, folder, stack)
                for move in moves:
                    _move(*move)
                _conclude(ready, folder, moves, notice)
            if is_abandoned:
                shutil.rmtree(path, ignore_errors=True)


@contextmanager
def _lock(folder: Path, wait: bool = True) -> Iterator[bool]:
    """Whether we hold it. The kernel releases it when we die; some file systems have no locks."""
    with ExitStack() as stack:
        try:
            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            is_held = True
        except OSError:
            is_held = False
        yield is_held


def _unused(folder: Path, stem: str) -> Path:
    return next(path for k in count(1) if not os.path.lexists(path := folder / f"{stem}-{k}"))


def _is_among(path: Path, others: Collection[Path]) -> bool:
    return any(os.path.realpath(path) == os.path.realpath(other) for other in others)
