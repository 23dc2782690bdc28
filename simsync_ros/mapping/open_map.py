"""A Mapper and the file that backs it, kept in step."""

import secrets
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.occupancy import Grid
from simsync_ros.mapping.background import Background
from simsync_ros.mapping.layers.occupancy import OccupancyLayer, why_no_grid
from simsync_ros.mapping.loops.localiser import Localiser
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.result import Cloud, MapResult
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.paging import Cache
from simsync_ros.mapping.state.readings import session_of
from simsync_ros.mapping.storage.checkpoint import Checkpoints
from simsync_ros.mapping.storage.notes import (
    allowing_for,
    read_lens_error,
    read_mount,
    write_lens_error,
    write_mount,
)
from simsync_ros.mapping.storage.roster import Roster
from simsync_ros.mapping.storage.store import MapStore, MapWriteError
from simsync_ros.mapping.upright import Basis
from simsync_ros.mapping.world.frame import MapFrame, is_same
from simsync_ros.sync import Certificate
from simsync_ros.vision.records import Correction, Keyframe, TrackedFrame

_Result = TypeVar("_Result")
_ID_NOTE = "map_id"
_MOST_HISTORY = 4000
_BACKLOG = 500  # entries of the cache


class OpenMap:
    """Driven by one thread. Methods that write raise MapWriteError when the disk refuses.

    `solve`, `cloud` and `grid` are for the work that is given to `beside`, and for nothing else.
    """

    def __init__(
        self, config: Config, path: Path, localize_only: bool, wake: Callable[[], object] = tuple
    ) -> None:
        """`wake` is called from another thread when `tend` has something to do."""
        self.path, self.localize_only = path, localize_only
        self.keyframes = self.solves = 0
        self.unsolved = True
        self.unsaved = False
        self.result: MapResult | None = None
        self.history: list[tuple[int, Certificate]] = []
        self._config, self._wake = config, wake
        self._occupancy: tuple[Sim3, OccupancyLayer] | None = None  # with its `upright`
        if not localize_only:
            path.parent.mkdir(parents=True, exist_ok=True)
        self.store = MapStore(path, read_only=localize_only)
        try:
            self.roster = Roster(self.store)
            self._restore()
            if localize_only and not self.keyframes:
                raise InputError(f"the map {path} is empty, so there is nothing to localise in")
            mount = read_mount(self.store)
            if mount and self.keyframes and not self.roster.mounts:
                self.roster.set_mount(self._founding_session(), mount)
            self._follow_mount()
            stored_id = "" if localize_only else self.store.note(_ID_NOTE) or ""
            if stored_id.isdecimal():
                self.id = int(stored_id) % 2**64
            else:
                self.renew_id()
        except BaseException:
            with suppress(MapWriteError):
                self.store.close()
            raise

    @property
    def upright(self) -> Sim3:
        """From the solver's optical frame to the ROS map: for the mapping thread."""
        return self._frame.map_from_solver

    @property
    def why_no_grid(self) -> str:
        """What the solved map lacks for an occupancy grid; empty if nothing."""
        if self.result is None:
            return ""
        knows_up = self._frame.mount is not None or self.result.anchor.basis is not Basis.CAMERA
        return why_no_grid(self.result.metric, Sim3() if knows_up else None)

    def grid(self) -> Grid | None:
        """The occupancy grid of the main segment, if it can have one."""
        if self.result is None or self.why_no_grid:
            return None
        upright, kept = self.result.anchor.map_from_solver, self._occupancy
        if kept is None or not is_same(kept[0], upright):
            mounts = self._frame.mounts(self.roster.mounts)
            kept = upright, OccupancyLayer(self._config.grid, upright, mounts)
        self._occupancy, layer = kept, kept[1]
        self.background.whole.refresh(layer)
        return layer.grid()

    def renew_id(self) -> None:
        """Make trackers start afresh, since what they remember may not be in this map."""
        self.id = secrets.randbits(64)
        if not self.localize_only:
            self.store.set_note(_ID_NOTE, str(self.id))

    def add_keyframe(self, keyframe: Keyframe, mount: Sim3 | None, hint: Sim3 | None) -> Correction:
        """Store and map a keyframe. InputError if the mapper fails on it; the map then goes on.

        `hint` is where its camera is said to be in the ROS map.
        """
        vertices = self.mapper.state.graph.vertices
        is_new = keyframe.id not in vertices
        if mount:
            self.roster.set_mount(session_of(keyframe.id), mount)
        self.store.add_keyframe(keyframe)
        try:
            pose = hint and self.upright.inverse() @ hint
            correction = self.background.add_keyframe(keyframe, pose)
        except Exception as error:
            # Left in the file it would fail every restart, and the mapper may be half changed.
            if is_new:
                self.store.remove_keyframe(keyframe.id)
            if not isinstance(error, InputError) or keyframe.id in vertices:
                self.background.close()
                self._restore()
                self._follow_mount()
            raise InputError(str(error) or type(error).__name__) from error
        self.keyframes = len(vertices)
        self.unsolved = self.unsaved = True
        self._follow_mount()
        return correction

    def localiser(self, robot: str) -> Localiser:
        """That of a robot which adds nothing to the map. Poses are the solver's."""
        if robot not in self._localisers:
            self._localisers[robot] = self.mapper.localiser()
        return self._localisers[robot]

    def correction(self, keyframe: int) -> Correction:
        """Where a keyframe and those that share its view are now."""
        return self.mapper.correction(keyframe)

    def add_frames(self, frames: Iterable[TrackedFrame]) -> None:
        """Store and place tracked frames."""
        for frame in frames:
            self.mapper.add_frame(frame)
            self.unsaved = True
            with suppress(MapWriteError):  # the store keeps it, and the flush below tells
                self.store.add_frame(frame)
        self.store.flush()

    def beside(
        self, work: Callable[[], _Result], solves: bool = False, must_hold: bool = False
    ) -> Future[_Result]:
        """Have work done on the map as it is when its turn comes, while mapping goes on."""
        future = self.background.submit(work, must_hold)
        if solves:
            self.unsolved = False
            future.add_done_callback(lambda _: self._changed(solved=True))
        self._wake()
        return future

    def tend(self) -> None:
        """Take in the work that has finished, and start the next. Call it often."""
        if self.background.tend():
            self._changed(solved=False)

    def cloud(self) -> Cloud:
        """The dense cloud of the main segment."""
        return self.background.whole.cloud()

    def solve(self, final: bool = False) -> MapResult | None:
        """Solve and certify. None until two keyframes are linked."""
        self.result = self.background.whole.solve(final)
        self.solves += 1
        if self.result:
            if len(self.history) >= _MOST_HISTORY:
                del self.history[1::2]
            self.history.append(
                (int(self.result.keyframe_stamps_ns.max()), self.result.certificate)
            )
        return self.result

    def checkpoint(self) -> None:
        """Put the mapper's state in the file, if it has changed.

        Not while a loop waits: if we end before it is closed, the next start finds it again.
        """
        if self.unsaved and not self.mapper.loops.waiting:
            self.store.flush()  # or a keyframe that waits for room would count as culled
            write_lens_error(self.store, self._config.mapping.lens_error)
            self._checkpoints.save()
            self._checkpoints.shelf.save(tidy=True)
            self.unsaved = False

    def close(self) -> None:
        """Save, and release the file even if that fails."""
        with self.store:
            self.background.close()
            self.checkpoint()
            self.save_cache(whole=True)

    def save_cache(self, whole: bool = False) -> None:
        """Put some of what solves and layers have worked out in the file, or all of it.

        While the map grows, the little that is new waits for a checkpoint, since it soon changes.
        """
        backlog = len(self.mapper.state.graph.shelf.unsaved)
        more = not self.localize_only and backlog > (_BACKLOG if self.unsaved and not whole else 0)
        while more:
            more = self._checkpoints.shelf.save() and whole

    def _changed(self, solved: bool) -> None:
        self.unsolved |= not solved
        self.unsaved = not self.localize_only

    def _founding_session(self) -> int:
        """That of the main segment's first keyframe, whose camera gives the solver its frame."""
        state = self.mapper.state
        return session_of(state.graph.oldest(next(iter(state.main_members()))))

    def _follow_mount(self) -> None:
        if not self.keyframes:
            return
        before, mount = self._frame.mount, self.roster.mount_of(self._founding_session())
        self._frame.follow(mount)
        if mount and mount is not before and not self.localize_only:
            with suppress(MapWriteError):  # the store keeps it for the next write
                write_mount(self.store, mount)

    def _restore(self) -> None:
        self._config = allowing_for([read_lens_error(self.store) or 0.0], self._config)
        state = MapState(Cache(self._config.mapping.cache_size), robots=self.roster.robots)
        state.readings.mounts = self.roster.mounts
        self._checkpoints = Checkpoints(self.store, state)
        self.mapper = Mapper(self._config, state)
        self.mapper.catch_up(self.store)
        self._frame = MapFrame(state)
        if self.localize_only:
            state.frozen = set(state.graph.vertices)
        self._localisers: dict[str, Localiser] = {}
        self.background = Background(self._config, self.mapper, self._wake)
        self.keyframes, self.unsolved, self._occupancy = len(state.graph.vertices), True, None
