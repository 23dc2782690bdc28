"""When the map is solved, published and checkpointed."""

import time
from collections.abc import Callable

from simsync_ros.errors import InputError
from simsync_ros.io.formats.occupancy import Grid
from simsync_ros.mapping.result import Cloud, MapResult
from simsync_ros.nodes.common import health
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.mapper.map_in_use import MapInUse
from simsync_ros.nodes.mapper.map_output import MapOutput
from simsync_ros.nodes.mapper.open_map import OpenMap

_STEP_SECONDS = 0.1
_REST_FACTOR = 4


class _Chore:
    """Periodic work that also rests several times as long as it took."""

    def __init__(self, period: float, work: Callable[[], object]) -> None:
        self._period, self._work = period, work
        self._due = 0.0

    def run_if_due(self) -> None:
        if (start := time.monotonic()) >= self._due:
            try:
                self._work()
            finally:
                end = time.monotonic()
                self._due = max(start + self._period, end + _REST_FACTOR * (end - start))


class Publication:
    """Driven by the mapping thread. `on_solved` is called after each solution is published."""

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
            _Chore(periods.grid_period, self._refresh_grid),
            _Chore(periods.cloud_period, self._refresh_cloud),
            _Chore(node.settings.map.checkpoint_period, lambda: self._map.checkpoint()),
            _Chore(health.PERIOD, in_use.retry_writing),
        ]
        self._cloud_of: MapResult | None = None
        self._grid_of: MapResult | None = None
        self._why_no_grid = ""

    def step(self) -> float:
        """Do what is due, and return the seconds until the next step."""
        for chore in self._chores:
            try:
                with self._in_use.writing():
                    if not self._node.interrupts:
                        chore.run_if_due()
            except InputError as error:  # more keyframes may mend it, and a restart would not
                self._health.error("solve", f"the map cannot be published: {error}")
        return _STEP_SECONDS

    def solve_fully(self) -> tuple[MapResult, Cloud, Grid | None]:
        """Refine the whole map, and publish all of it now."""
        result = self._solve(final=not self._map.localize_only)
        if result is None:
            raise InputError("there is no map yet: no two keyframes are linked")
        return result, self._publish_cloud(), self._publish_grid()

    def restart(self) -> None:
        """Publish a map that has just taken another's place."""
        self._output.withdraw()
        if self._solve():
            self._publish_grid()
            self._publish_cloud()

    @property
    def _map(self) -> OpenMap:
        return self._in_use.map

    def _refresh(self) -> None:
        if self._map.unsolved:
            self._solve()
        else:
            self._output.repeat()

    def _refresh_cloud(self) -> None:
        if self._map.result not in (None, self._cloud_of):
            self._publish_cloud()

    def _publish_cloud(self) -> Cloud:
        cloud, self._cloud_of = self._map.mapper.cloud(), self._map.result
        self._output.publish_cloud(cloud, self._map.upright)
        return cloud

    def _refresh_grid(self) -> None:
        if self._map.result not in (None, self._grid_of):
            self._publish_grid()

    def _publish_grid(self) -> Grid | None:
        self._grid_of, why_not = self._map.result, self._map.why_no_grid
        if why_not and why_not != self._why_no_grid:
            self._node.get_logger().info(why_not)
        self._why_no_grid, grid = why_not, self._map.grid()
        self._output.publish_grid(grid)
        return grid

    def _solve(self, final: bool = False) -> MapResult | None:
        result = self._map.solve(final)
        if result:
            self._output.publish(result, self._map.upright, self._map.roster.robots)
            self._on_solved()
        return result
