"""When the map is solved, published and checkpointed."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

from simsync_ros.errors import InputError
from simsync_ros.io.formats.occupancy import Grid
from simsync_ros.mapping.open_map import OpenMap
from simsync_ros.mapping.result import Cloud, MapResult
from simsync_ros.nodes.common import health
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.mapper.map_in_use import MapInUse
from simsync_ros.nodes.mapper.map_output import MapOutput

_Result = TypeVar("_Result")
_STEP_SECONDS = 0.1
_REST_FACTOR, _LONGEST_REST_SECONDS = 4, 20.0


class _Chore:
    """Periodic work that also rests several times as long as it computed."""

    def __init__(
        self,
        period: float,
        start: Callable[[], Future[float] | None],
        wanted: Callable[[], bool] = lambda: True,
    ) -> None:
        """`start` does the work, or hands it over and returns the future of its CPU seconds."""
        self._period, self._start, self._wanted = period, start, wanted
        self._due = 0.0
        self._handed: Future[float] | None = None

    def run_if_due(self) -> None:
        if self._handed is not None and self._handed.done():
            handed, self._handed = self._handed, None
            self._rest(0.0 if handed.cancelled() else handed.result())
        if self._handed is None and (start := time.monotonic()) >= self._due and self._wanted():
            self._due = start + self._period
            try:
                self._handed = self._start()
            finally:
                self._rest(time.monotonic() - start)

    def hasten(self) -> None:
        self._due = 0.0

    def _rest(self, seconds: float) -> None:
        rest = min(_REST_FACTOR * seconds, _LONGEST_REST_SECONDS)
        self._due = max(self._due, time.monotonic() + rest)


class Publication:
    """Driven by the mapping thread, which hands solving and publishing to the thread beside it.

    `on_solved` is called after each solution is published.
    """

    def __init__(
        self,
        node: SimsyncNode,
        in_use: MapInUse,
        output: MapOutput,
        problems: health.Health,
        on_solved: Callable[[], None],
    ) -> None:
        self._node, self._in_use, self._output = node, in_use, output
        self._health, self._on_solved = problems, on_solved
        periods = node.settings.output
        self._chores = [
            _Chore(periods.period, self._refresh),
            _Chore(
                periods.grid_period,
                partial(self._beside, self._publish_grid),
                lambda: self._is_behind(self._grid_of),
            ),
            _Chore(
                periods.cloud_period,
                partial(self._beside, self._publish_cloud),
                lambda: self._is_behind(self._cloud_of),
            ),
            _Chore(node.settings.map.checkpoint_period, lambda: self._map.checkpoint()),
            _Chore(health.PERIOD, lambda: self._map.save_cache()),
            _Chore(health.PERIOD, in_use.retry_writing),
        ]
        self._cloud_of = self._grid_of = 0  # the count of solves when each was published
        self._why_no_grid = ""

    def step(self) -> float:
        """Do what is due, and return the seconds until the next step."""
        for work in (self._map.tend, *(chore.run_if_due for chore in self._chores)):
            try:
                with self._in_use.writing():
                    if not self._node.interrupts:
                        work()
            except InputError as error:  # more keyframes may mend it, and a restart would not
                self._health.error("solve", f"the map cannot be published: {error}")
        return _STEP_SECONDS

    def solve_fully(
        self, then: Callable[[MapResult, Cloud, Grid | None], _Result]
    ) -> Future[_Result]:
        """Refine the whole map, publish all of it, and pass it on, all beside the mapper."""

        def work() -> _Result:
            result = self._solve(final=not self._map.localize_only)
            if result is None:
                raise InputError("there is no map yet: no two keyframes are linked")
            return then(result, self._publish_cloud(), self._publish_grid())

        return self._map.beside(work, solves=True, must_hold=True)

    def restart(self) -> None:
        """Publish a map that has just taken another's place."""
        self._output.withdraw()
        self._cloud_of = self._grid_of = 0
        for chore in self._chores:
            chore.hasten()

    @property
    def _map(self) -> OpenMap:
        return self._in_use.map

    def _beside(self, work: Callable[[], object], solves: bool = False) -> Future[float]:
        def timed() -> float:
            start = time.thread_time()
            work()
            return time.thread_time() - start

        return self._map.beside(timed, solves)

    def _refresh(self) -> Future[float] | None:
        if self._map.unsolved:
            return self._beside(self._solve, solves=True)
        if self._map.background.idle:  # or an old verdict might follow a new path
            self._output.repeat()
        return None

    def _is_behind(self, shown: int) -> bool:
        return self._map.result is not None and self._map.solves != shown

    def _publish_cloud(self) -> Cloud:
        cloud, self._cloud_of = self._map.cloud(), self._map.solves
        assert self._map.result
        self._output.publish_cloud(cloud, self._map.result.anchor.map_from_solver)
        return cloud

    def _publish_grid(self) -> Grid | None:
        self._grid_of, why_not = self._map.solves, self._map.why_no_grid
        if why_not and why_not != self._why_no_grid:
            self._node.get_logger().info(why_not)
        self._why_no_grid, grid = why_not, self._map.grid()
        self._output.publish_grid(grid)
        return grid

    def _solve(self, final: bool = False) -> MapResult | None:
        result = self._map.solve(final)
        if result:
            robots = dict(self._map.roster.robots)
            self._output.publish(result, result.anchor.map_from_solver, robots)
            self._on_solved()
        return result
