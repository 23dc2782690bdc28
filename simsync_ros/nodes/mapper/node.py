"""The mapper node: keyframes in; corrections, the map and its certificate out.

Callbacks only queue. One thread owns the map and does all the work on it.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from std_srvs.srv import Trigger

from simsync_ros import srv
from simsync_ros.errors import InputError
from simsync_ros.io.formats.occupancy import Grid
from simsync_ros.mapping.layers.occupancy import check_band
from simsync_ros.mapping.result import Cloud, MapResult
from simsync_ros.mapping.world.frame import hold
from simsync_ros.nodes.common import health, topics
from simsync_ros.nodes.common.runtime import SimsyncNode, run_node
from simsync_ros.nodes.common.worker import Worker, give_way_as_session
from simsync_ros.nodes.mapper.diagnosis import diagnose_map, verdict
from simsync_ros.nodes.mapper.earth import Earth
from simsync_ros.nodes.mapper.fleet.members import Fleet
from simsync_ros.nodes.mapper.fleet.names import FleetNames
from simsync_ros.nodes.mapper.live_survey import LiveSurvey
from simsync_ros.nodes.mapper.map_in_use import MapInUse
from simsync_ros.nodes.mapper.map_output import MapOutput
from simsync_ros.nodes.mapper.publication import Publication
from simsync_ros.nodes.mapper.services import Answer, SlowServices
from simsync_ros.offline.warmup import warm_up
from simsync_ros.report.saved_run import read_run
from simsync_ros.report.summary import clock_jumps, focal_length
from simsync_ros.results.folder import prepare_output, write_results
from simsync_ros.vision.calibration import is_unknown

NAME = "simsync_mapper"
_SURVEY_SECONDS = 0.25
_NICENESS = 5  # tracking comes first, and then the keyframes that it waits for


class MapperNode(SimsyncNode):
    """Adapts a Mapper and its file to ROS."""

    def __init__(self) -> None:
        super().__init__(NAME)
        check_band(self.settings.grid)
        names = FleetNames.of(self.settings.fleet, self.get_namespace())
        self._in_use = MapInUse(self.settings, lambda: mapping.wake())
        warm_up(self.settings)
        self.get_logger().info(str(self._in_use))
        give_way_as_session(_NICENESS)
        self._health = health.Health(self, "mapping")
        self._output = MapOutput(self)
        solved = self.create_guard_condition(self._diagnose)
        self._publication = Publication(
            self, self._in_use, self._output, self._health, solved.trigger
        )
        mapping = Worker("mapping", self._publication.step, _NICENESS)
        self.workers.append(mapping)
        self._fleet = Fleet(self, names, self._in_use, mapping, self._health, self._output.serve)
        self._earth = Earth(self, self._in_use, mapping)
        self._slow_services = SlowServices(self, mapping)
        self._offer(srv.SaveMap, "simsync/save_map", self._save)
        self._offer(srv.LoadMap, "simsync/load_map", self._load)
        self._offer(srv.ExportMap, topics.EXPORT_SERVICE, self._export)
        self._offer(Trigger, "simsync/reset", self._reset)
        self._offer(Trigger, "simsync/solve", self._solve_now)
        self.every(health.PERIOD, self._diagnose)
        if is_unknown(self.settings.mapping.lens_error) and not names.is_fleet:
            survey = LiveSurvey(self, self._in_use, self._restart)
            self.every(_SURVEY_SECONDS, lambda: mapping.submit(survey.step))

    def close(self) -> None:
        """Save the map."""
        self._in_use.close()
        if not (opened := self._in_use.map).localize_only:
            self.get_logger().info(f"saved {opened.keyframes} keyframes in {self._in_use.path}")
        self._output.deliver()

    def _offer(self, kind: Any, name: str, work: Callable[[Any], Answer]) -> None:
        """A service, whose work sees all that the robots had delivered when it was called."""

        def after_the_robots(request: Any) -> Answer:
            self._fleet.catch_up()
            return work(request)

        self._slow_services.add(kind, name, after_the_robots)

    def _solve_now(self, _: Trigger.Request) -> Answer:
        return self._publication.solve_fully(lambda result, *_: verdict(result))

    def _export(self, request: srv.ExportMap.Request) -> Answer:
        folder, opened = self._in_use.folder.inside(request.name), self._in_use.map

        def write(result: MapResult, cloud: Cloud, grid: Grid | None) -> str:
            keep = self._in_use.path, self._in_use.folder.configured_path
            prepare_output(folder, keep)
            camera = self._in_use.estimate_camera(result)
            write_results(
                *(folder, result, cloud, opened.history),
                keep=keep,
                origin=self._in_use.origin,
                grid=grid,
                camera=camera,
                timings=opened.background.timings,
                robots=dict(opened.roster.robots),
            )
            lens = f"{focal_length(camera.camera.fx, camera.focal_deviation)}; " if camera else ""
            jumps = read_run(folder).clock_jumps
            clock = f"{clock_jumps(jumps)}; " if jumps else ""
            return f"wrote {folder}; {lens}{clock}{verdict(result)}"

        return self._publication.solve_fully(write)

    def _save(self, request: srv.SaveMap.Request) -> str:
        path, opened = self._in_use.folder.inside(request.name), self._in_use.map
        with self._in_use.writing():  # the copy may have room where the original has none
            self._in_use.save()
        spare = opened.store.save_as(path)
        hold(opened.mapper.state)
        kept = f"; the map that was there is now {spare}" if spare else ""
        return f"saved {opened.keyframes} keyframes in {path}{kept}"

    def _load(self, request: srv.LoadMap.Request) -> str:
        path = self._in_use.folder.inside(request.name)
        if not path.is_file():
            raise InputError(f"there is no map {path}")
        return self._switch(path, request.localize_only)

    def _reset(self, _: Trigger.Request) -> str:
        return self._switch(self._in_use.folder.unused_path(), localize_only=False)

    def _switch(self, path: Path, localize_only: bool) -> str:
        if self._in_use.switch(path, localize_only):
            self._restart()
        return str(self._in_use)

    def _restart(self) -> None:
        self._fleet.restart()
        self._publication.restart()

    def _diagnose(self) -> None:
        diagnose_map(self._health, self._in_use, self._fleet.totals())


def main() -> int:
    """Run the node."""
    return run_node(NAME, MapperNode)
