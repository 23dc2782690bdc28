"""The mapper node: keyframes in; corrections, the map and its certificate out.

Callbacks only queue. One thread owns the map and does all the work on it.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from geometry_msgs.msg import PoseStamped
from std_srvs.srv import Trigger

from simsync_ros import msg, srv
from simsync_ros.errors import InputError
from simsync_ros.io.formats.occupancy import Grid
from simsync_ros.mapping.layers.occupancy import check_band
from simsync_ros.mapping.result import Cloud, MapResult
from simsync_ros.mapping.storage.store import MapWriteError
from simsync_ros.nodes.common import conversions, health, sensed, topics
from simsync_ros.nodes.common.runtime import SimsyncNode, run_node
from simsync_ros.nodes.common.worker import Worker, give_way_as_session
from simsync_ros.nodes.mapper.map_folder import MapFolder
from simsync_ros.nodes.mapper.map_output import MapOutput
from simsync_ros.nodes.mapper.open_map import OpenMap
from simsync_ros.nodes.mapper.services import SlowServices
from simsync_ros.offline.warmup import warm_up
from simsync_ros.results.folder import prepare_output, write_results
from simsync_ros.vision.records import NO_KEYFRAME, Correction

NAME = "simsync_mapper"
_HEARTBEAT_SECONDS = 0.5
_STEP_SECONDS = 0.1
_MOST_KEYFRAMES, _MOST_BATCHES = 4, 100  # what finds no room goes unanswered, and comes again
_REST_FACTOR = 4
_NICENESS = 10  # tracking comes first, and then the keyframes that it waits for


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


class MapperNode(SimsyncNode):
    """Adapts a Mapper and its file to ROS."""

    def __init__(self) -> None:
        super().__init__(NAME)
        check_band(self.settings.grid)
        self._folder = MapFolder(self.settings.map)
        self._map = OpenMap(self.settings, *self._folder.active())
        warm_up(self.settings)
        self.get_logger().info(self._describe_map())
        give_way_as_session(_NICENESS)
        self._mapping = Worker("mapping", self._step, _NICENESS)
        self.workers.append(self._mapping)
        self._chores = [
            _Chore(self.settings.output.period, self._refresh),
            _Chore(self.settings.output.grid_period, self._refresh_grid),
            _Chore(self.settings.output.cloud_period, self._refresh_cloud),
            _Chore(self.settings.map.checkpoint_period, lambda: self._map.checkpoint()),
            _Chore(health.PERIOD, self._retry_writing),
        ]
        self._queued_keyframes: list[int] = []
        self._batch_room = threading.Semaphore(_MOST_BATCHES)
        self._batch = 0
        self._hint: PoseStamped | None = None
        self._cloud_of: MapResult | None = None
        self._grid_of: MapResult | None = None
        self._why_no_grid = ""
        self._write_error = ""
        self._answered = self._refused = 0
        self._keyframe_seconds = 0.0
        self._keyframe_rate = health.Rate()

        self._health = health.Health(self, "mapping")
        self._output = MapOutput(self)
        self._corrections = topics.CORRECTION.publisher(self)
        self._statuses = topics.MAPPER_STATUS.publisher(self)
        topics.HINT.subscribe(self, self._on_hint)
        topics.KEYFRAME.subscribe(
            self, lambda got: self._on_keyframe(msg.SensedKeyframe(keyframe=got))
        )
        topics.SENSED_KEYFRAME.subscribe(self, self._on_keyframe)
        topics.FRAMES.subscribe(self, self._on_frames)
        services = SlowServices(self, self._mapping)
        services.add(srv.SaveMap, "simsync/save_map", self._save)
        services.add(srv.LoadMap, "simsync/load_map", self._load)
        services.add(srv.ExportMap, topics.EXPORT_SERVICE, self._export)
        services.add(Trigger, "simsync/reset", self._reset)
        services.add(Trigger, "simsync/solve", self._solve_now)
        self.every(_HEARTBEAT_SECONDS, self._publish_status)
        self.every(health.PERIOD, self._diagnose)
        self._solved = self.create_guard_condition(self._diagnose)

    def close(self) -> None:
        """Save the map."""
        self._map.close()
        self._folder.clear_active()
        if not self._map.localize_only:
            self.get_logger().info(f"saved {self._map.keyframes} keyframes in {self._map.path}")
        self._output.deliver()

    def _on_hint(self, message: PoseStamped) -> None:
        self._hint = message

    def _on_keyframe(self, message: msg.SensedKeyframe) -> None:
        queued = self._queued_keyframes
        if message.keyframe.id not in queued and len(queued) < _MOST_KEYFRAMES:
            queued.append(message.keyframe.id)
            self._mapping.submit(self._add_keyframe, message)

    def _on_frames(self, message: msg.TrackedFrames) -> None:
        is_new = message.batch != self._batch
        if is_new and not self._write_error and self._batch_room.acquire(blocking=False):
            self._batch = message.batch
            self._mapping.submit(self._add_frames, message)
        self._publish_status()

    def _publish_status(self) -> None:
        keyframe = [NO_KEYFRAME, *self._queued_keyframes][-1]
        self._statuses.publish(
            msg.MapperStatus(map_id=self._map.id, keyframe=keyframe, batch=self._batch)
        )

    def _add_keyframe(self, message: msg.SensedKeyframe) -> None:
        if message.keyframe.map_id == self._map.id:
            with self._writing():
                start = time.monotonic()
                answer = self._correction_for(message)
                self._corrections.publish(
                    conversions.correction_message(answer, self._map.id, self._map.upright)
                )
                self._answered += 1
                self._keyframe_seconds = time.monotonic() - start
        self._queued_keyframes.remove(message.keyframe.id)

    def _correction_for(self, whole: msg.SensedKeyframe) -> Correction:
        message = whole.keyframe
        try:
            mount = conversions.pose_from(message.base_from_camera) if message.mounted else None
            hint = self._hint
            is_for_it = hint and hint.header.stamp == message.header.stamp
            pose = conversions.pose_from(hint.pose) if hint and is_for_it else None
            return self._map.add_keyframe(sensed.keyframe_from(whole), mount, pose)
        except InputError as error:
            self._refused += 1
            self._health.error("keyframe", f"keyframe {message.id} was refused: {error}")
            return Correction(message.id, (), False)

    def _add_frames(self, message: msg.TrackedFrames) -> None:
        self._batch_room.release()
        if message.map_id == self._map.id:
            try:
                with self._writing():
                    self._map.add_frames([conversions.frame_from(one) for one in message.frames])
            except InputError as error:
                self._health.error("frames", f"a tracked frame was refused: {error}")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except MapWriteError as error:
            self._write_error = str(error)

    def _step(self) -> float:
        for chore in self._chores:
            try:
                with self._writing():
                    if not self.interrupts:
                        chore.run_if_due()
            except InputError as error:  # more keyframes may mend it, and a restart would not
                self._health.error("solve", f"the map cannot be published: {error}")
        return _STEP_SECONDS

    def _retry_writing(self) -> None:
        if self._write_error:
            self._map.store.flush()
            self._write_error = ""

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
            self.get_logger().info(why_not)
        self._why_no_grid, grid = why_not, self._map.grid()
        self._output.publish_grid(grid)
        return grid

    def _solve(self, final: bool = False) -> MapResult | None:
        result = self._map.solve(final)
        if result:
            self._output.publish(result, self._map.upright)
            self._solved.trigger()
        return result

    def _solve_fully(self) -> tuple[MapResult, Cloud, Grid | None]:
        result = self._solve(final=not self._map.localize_only)
        if result is None:
            raise InputError("there is no map yet: no two keyframes are linked")
        return result, self._publish_cloud(), self._publish_grid()

    def _solve_now(self, _: Trigger.Request) -> str:
        return _verdict(self._solve_fully()[0])

    def _export(self, request: srv.ExportMap.Request) -> str:
        folder = self._folder.inside(request.name)
        result, cloud, grid = self._solve_fully()
        prepare_output(folder)
        write_results(
            folder, result, cloud, self._map.history, grid=grid, timings=self._map.mapper.timings
        )
        return f"wrote {folder}; {_verdict(result)}"

    def _save(self, request: srv.SaveMap.Request) -> str:
        path = self._folder.inside(request.name)
        path.parent.mkdir(parents=True, exist_ok=True)
        with self._writing():  # the copy may have room where the original has none
            self._map.checkpoint()
        self._map.store.save_as(path)
        return f"saved {self._map.keyframes} keyframes in {path}"

    def _load(self, request: srv.LoadMap.Request) -> str:
        path = self._folder.inside(request.name)
        if not path.is_file():
            raise InputError(f"there is no map {path}")
        return self._switch(path, request.localize_only)

    def _reset(self, _: Trigger.Request) -> str:
        return self._switch(self._folder.unused_path(), localize_only=False)

    def _switch(self, path: Path, localize_only: bool) -> str:
        """Change to another map, or raise and stay in this one."""
        old = self._map
        with self._writing():
            old.checkpoint()
        if (path, localize_only) == (old.path, old.localize_only):
            return self._describe_map()
        new = OpenMap(self.settings, path, localize_only)
        try:
            new.renew_id()
            self._folder.set_active(path, localize_only)
        except OSError:
            with self._writing():
                new.close()
            raise
        with self._writing():
            old.close()
        self._map, self._write_error = new, ""
        self._output.withdraw()
        self._publish_status()
        if self._solve():
            self._publish_grid()
            self._publish_cloud()
        return self._describe_map()

    def _describe_map(self) -> str:
        verb = "localising" if self._map.localize_only else "mapping"
        return f"{verb} in {self._map.path}, which holds {self._map.keyframes} keyframes"

    def _diagnose(self) -> None:
        opened, result = self._map, self._map.result
        values: dict[str, object] = {
            "map": opened.path,
            "localize_only": opened.localize_only,
            "keyframes": opened.keyframes,
            "refused": self._refused,
            "keyframe_rate": self._keyframe_rate.of(self._answered),
            "keyframe_seconds": self._keyframe_seconds,
        }
        for subject in ("disk", "certificate", "quality", "scale", "segments"):
            self._health.clear(subject)
        if self._write_error:
            self._health.error(
                "disk", f"{self._write_error}; mapping waits until the disk has room again"
            )
        if result:
            certificate = result.certificate
            values |= {
                "certified": bool(certificate.certified),
                "suboptimality": certificate.suboptimality,
                "solve_seconds": certificate.solve_seconds,
                "trusted": bool(result.quality.trusted),
                "doubts": len(result.quality.doubts),
                "metric": bool(result.metric),
                "scale_deviation": float(result.scale_deviation),
                "edges": len(result.loop_edges),
                "loops": int(result.loop_edges.sum()),
                "segments": result.segments,
                "grid": opened.why_no_grid or "published",
            }
            if not certificate.certified:
                self._health.warn("certificate", _certified(result))
            if not result.quality.trusted:
                self._health.warn("quality", _trusted(result))
            if result.why_not_metric:
                self._health.warn("scale", f"the map is not in metres: {result.why_not_metric}")
            if result.segments > 1:
                self._health.warn(
                    "segments",
                    f"the map is in {result.segments} segments and only the largest is published; "
                    "go back to a mapped place to join them",
                )
        self._health.publish("certified" if result else "waiting for keyframes", values)


def _verdict(result: MapResult) -> str:
    return f"{_certified(result)}; {_trusted(result)}"


def _trusted(result: MapResult) -> str:
    if result.quality.trusted:
        return "it is trusted"
    first, *others = result.quality.reasons
    more = f" ({len(others)} more on {topics.QUALITY.name})" if others else ""
    return f"the map is NOT trusted: {first}{more}"


def _certified(result: MapResult) -> str:
    certificate = result.certificate
    gap = f"suboptimality {certificate.suboptimality:.1e}"
    if certificate.certified:
        return f"the map is certified ({gap})"
    return f"the map is NOT certified ({gap}): {certificate.reason}"


def main() -> int:
    """Run the node."""
    return run_node(NAME, MapperNode)
