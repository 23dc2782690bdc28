"""The quality checks: which stretches of a map are in doubt, why, and what would help."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import Config
from simsync_ros.mapping.certify.own_pose import CONFIDENCE_CHI2
from simsync_ros.mapping.certify.synchronization import Synchronizer
from simsync_ros.mapping.quality.articulation import weak_articulation_points
from simsync_ros.mapping.quality.depths import depth_agreement, depth_order
from simsync_ros.mapping.quality.fresh_matches import FreshMatches, changed_sides, divided
from simsync_ros.mapping.quality.repair import redundant_edges
from simsync_ros.mapping.quality.stiffness import Stiffness, lenses, stiffness
from simsync_ros.mapping.refine.factors.motion import MotionFactor
from simsync_ros.mapping.result import Doubt, LensFit, Quality
from simsync_ros.mapping.state.graph import Edge, Graph
from simsync_ros.mapping.state.memo import of_neighbourhood
from simsync_ros.mapping.state.shelf import Arrays
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.calibration import is_unknown

_MOST_TENSION = 400.0  # chi-square of the map's pose under an edge's own
_LEAST_DEPTH_AGREEMENT = 0.5
_STRETCH = 3  # keyframes over which a second motion is counted
_INVERTED = -0.2  # rank correlation
_MOST_SWAY = 0.002  # share of the path; real errors are several times the nominal ones
_MOST_LENS_ERROR = 0.05
_LOOSEST_FOCAL = 0.03  # deviation, where the focal length was not given

_STEADY = "go there again slowly, with still and textured things in view"
_REFUTED = "most descriptor matches speak for another motion", f"mask what moves, or {_STEADY}"
_STRAINED = (
    "a link's own matches disagree with the rest of the map",
    f"check the calibration, and {_STEADY}",
)
_CROWDED = (
    "something large moves in view, and the map may have followed it",
    "mask it, or go there again when it has gone",
)
_ASTRAY = (
    "many matches are not where their depths put them",
    "mask what moves or repeats, and check that depth is registered to the image",
)
_LOOSE = "too few points are seen from three places to hold the map's scale and heading", _STEADY
_BRIDGED = "only the odometry joins the map here, and not firmly enough", "close a loop round it"
_CONTRADICTED = (
    "the depth images disagree with each other under the map's motion",
    "check that depth is registered to the image, in step with it and in one unit",
)
_CHECKS = _CONTRADICTED, _REFUTED, _ASTRAY


class Judge:
    """Gives the verdict on a solved segment."""

    def __init__(
        self, config: Config, graph: Graph, synchronizer: Synchronizer, fresh: FreshMatches
    ) -> None:
        self._graph, self._synchronizer = graph, synchronizer
        self._refined = config.mapping.preset != "paper"
        self._lens_error = config.mapping.lens_error
        self._fresh = fresh

    def assess(
        self,
        vertices: Sequence[Vertex],
        further: Iterable[Doubt] = (),
        motions: Sequence[MotionFactor] = (),
    ) -> Quality:
        """The verdict, with `further` doubts from frames and sensors, and the sensors' factors."""
        edges = list(self._graph.edges(vertices))
        objections = self._objections(vertices, _MOST_TENSION)
        doubts = [Doubt(*self._span(edge), *why) for edge, why in objections.items()]
        held = stiffness(self._graph, vertices, motions) if self._refined else None
        doubts += self.unlinked(vertices)
        overall = [*self._overall(vertices, held), *_joined(self._crowded(vertices)), *further]
        spans = [(d.first_ns, d.last_ns) for d in overall]
        doubtful = [
            edge in objections or any(a <= last and first <= b for a, b in spans)
            for edge in edges
            for first, last in [self._span(edge)]
        ]
        return Quality(
            (*overall, *_joined(doubts)), np.array(doubtful, bool), held.lens if held else None
        )

    def dispensable(self, vertices: Sequence[Vertex]) -> list[Edge]:
        """The lifted edges that disagree with the map, where the others hold it without them."""
        return redundant_edges(self._graph, self._objections(vertices, CONFIDENCE_CHI2))

    def _objections(
        self, vertices: Sequence[Vertex], most_tension: float
    ) -> dict[Edge, tuple[str, str]]:
        """The lifted edges that fail some check, each with a cause and a cure."""
        found, members = {}, {vertex.id for vertex in vertices}
        for new in vertices:
            against = self._against(new)
            for edge in (edge for edge in self._backward(new) if edge.old in members):
                if edge.old in against:
                    found[edge] = _CHECKS[against[edge.old]]
                elif self._synchronizer.tension(edge) > most_tension:
                    found[edge] = _STRAINED
        return found

    def _against(self, new: Vertex) -> dict[int, int]:
        """Its failed checks as rows of `_CHECKS`, by the edge's other end. Kept until a change."""

        def work() -> tuple[Array, Arrays]:
            failed = [(e.old, _CHECKS.index(why)) for e, why in self._failed_checks(new).items()]
            return np.array(failed, np.int64), ()

        entry = of_neighbourhood(self._graph, new, "checks", work, self._fresh.seed)
        return dict(entry.summary.tolist())

    def _failed_checks(self, new: Vertex) -> dict[Edge, tuple[str, str]]:
        """What depth images and descriptors have against a vertex's edges to older ones."""
        found = {}
        for rank, edge in enumerate(self._backward(new)):
            old = self._graph.vertices[edge.old]
            measured = old.noise.fixed_scale and new.noise.fixed_scale
            if measured and depth_agreement(old, new, edge) < _LEAST_DEPTH_AGREEMENT:
                found[edge] = _CONTRADICTED
            elif rank == 0 and self._fresh.of(old, new).refutes(old, new):
                found[edge] = _REFUTED
            elif rank == 0 and measured and self._fresh.of(old, new).hides_a_motion(old, new):
                found[edge] = _ASTRAY
        return found

    def unlinked(self, vertices: Sequence[Vertex]) -> list[Doubt]:
        """Successive keyframes that no edge joins, though descriptors do, and by another motion.

        That is left where a stretch of the map has followed something other than the world.
        """
        return [
            Doubt(old.keyframe.stamp_ns, new.keyframe.stamp_ns, *_REFUTED)
            for old, new in pairwise(vertices)
            if new.id == old.id + 1
            and new.id not in self._graph.adjacent[old.id]
            and self._fresh.of(old, new).refutes(old, new)
        ]

    def _crowded(self, vertices: Sequence[Vertex]) -> list[Doubt]:
        """Stretches in which two motions compete. One link alone may be a repeated pattern."""
        known = self._graph.vertices
        links = {v.id: found[0] for v in vertices if (found := self._backward(v))}
        heard = {edge: self._fresh.of(known[edge.old], known[edge.new]) for edge in links.values()}
        edges = list(heard)
        windows = (edges[k : k + _STRETCH] for k in range(len(edges) - _STRETCH + 1))
        stretches = [window for window in windows if divided([heard[edge] for edge in window])]
        stretches += [
            [before, after]
            for after in edges
            if (before := links.get(after.old)) and changed_sides(heard[before], heard[after])
        ]
        spans = ([stamp for edge in own for stamp in self._span(edge)] for own in stretches)
        return [Doubt(min(stamps), max(stamps), *_CROWDED) for stamps in spans]

    def _backward(self, vertex: Vertex) -> list[Edge]:
        """Its edges to older keyframes, the strongest first."""
        edges = self._graph.adjacent[vertex.id].values()
        return sorted(
            (edge for edge in edges if edge.new == vertex.id and not edge.bridge),
            key=len,
            reverse=True,
        )

    def _overall(self, vertices: Sequence[Vertex], held: Stiffness | None) -> Iterator[Doubt]:
        stamps = [vertex.keyframe.stamp_ns for vertex in vertices]
        whole = min(stamps), max(stamps)
        if not self._refined:
            cause = "the depths are taken as given, so nothing shows their errors"
            yield Doubt(*whole, cause, "set mapping.preset to refined")
            return
        if not vertices[0].noise.fixed_scale:
            if depth_order(vertices) < _INVERTED:
                cause = "parallax finds near what the network calls far"
                yield Doubt(*whole, cause, "set depth.preset to metric if the network gives depth")
            for vertex in weak_articulation_points(self._graph, vertices):
                yield Doubt(vertex.keyframe.stamp_ns, vertex.keyframe.stamp_ns, *_LOOSE)
        if held is None:
            yield Doubt(*whole, "the matches leave the map's shape open", _STEADY)
            return
        if held.is_stabilised:
            yield Doubt(*whole, "the video seems stabilised", "record without stabilisation")
        for own, lens in [(vertices, held.lens)] if held.lens else lenses(self._graph, vertices):
            if why := _against_lens(lens, self._lens_error):
                theirs = [vertex.keyframe.stamp_ns for vertex in own]
                yield Doubt(min(theirs), max(theirs), *why)
        positions = np.array([vertex.map_from_camera.translation for vertex in vertices])
        steps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
        path = steps[np.diff([vertex.session for vertex in vertices]) == 0].sum()
        if held.sway > _MOST_SWAY * max(path, np.median([v.median_depth for v in vertices])):
            if bridges := [edge for edge in self._graph.edges(vertices) if edge.bridge]:
                yield from (Doubt(*self._span(edge), *_BRIDGED) for edge in bridges)
                return
            around = stamps[max(held.weakest - 1, 0) : held.weakest + 2]
            yield Doubt(min(around), max(around), *_LOOSE)

    def _span(self, edge: Edge) -> tuple[int, int]:
        stamps = [self._graph.vertices[end].keyframe.stamp_ns for end in (edge.old, edge.new)]
        return min(stamps), max(stamps)


def _against_lens(lens: LensFit, allowed: float) -> tuple[str, str] | None:
    """A cause and a cure, if the lens is not what it was said to be, or cannot be told."""
    if is_unknown(allowed):
        return _against_estimate(lens, allowed)
    if abs(np.log(lens.focal_factor)) > max(_MOST_LENS_ERROR, 2 * lens.focal_deviation):
        cause = f"the images fit a focal length {lens.focal_factor:.2f} times the calibration's"
        return cause, "calibrate the camera, or use --calibration auto"
    if abs(lens.radial) > max(_MOST_LENS_ERROR, 2 * lens.radial_deviation):
        cause = f"distortion that the calibration lacks moves the corners by {abs(lens.radial):.0%}"
        return cause, "calibrate the camera, and check its distortion model"
    return None


def _against_estimate(lens: LensFit, allowed: float) -> tuple[str, str] | None:
    if lens.focal_deviation > _LOOSEST_FOCAL:
        cause = f"the motion shows the focal length only to {lens.focal_deviation:.0%}"
        return cause, "turn the camera as well as moving it, or give a calibration"
    if lens.focal_lag > _LOOSEST_FOCAL:
        cause = f"the images fit a focal length {lens.focal_lag:.0%} from the one in use"
        return cause, "go on mapping, or have the map solved in full"
    if max(abs(np.log(lens.focal_factor)), abs(lens.radial)) > allowed:
        cause = "the lens is far from the first guess, with which the images were tracked"
        return cause, "map again with the estimated camera.yaml as the calibration"
    return None


def _joined(doubts: list[Doubt]) -> list[Doubt]:
    """Doubts of one cause whose spans touch, as one."""
    joined: list[Doubt] = []
    for doubt in sorted(doubts, key=lambda doubt: (doubt.cause, doubt.first_ns)):
        if joined and joined[-1].cause == doubt.cause and doubt.first_ns <= joined[-1].last_ns:
            joined[-1] = replace(joined[-1], last_ns=max(joined[-1].last_ns, doubt.last_ns))
        else:
            joined.append(doubt)
    return sorted(joined, key=lambda doubt: doubt.first_ns)
