"""Placing a robot in a map without changing that map, whether or not others go on building it.

The robot's own motion predicts each keyframe's pose, and whatever agrees with that may refine it.
A first pose, or one that the motion contradicts, needs broad support and no close rival.
"""

from dataclasses import replace

import numpy as np

from simsync_ros.config import Config
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.linking.admission import check_keyframe
from simsync_ros.mapping.linking.drift import Drift
from simsync_ros.mapping.linking.edges import Link, Linker
from simsync_ros.mapping.linking.growth import PARENT, accepted
from simsync_ros.mapping.loops.fixes import Fix, FixFinder, Lookalikes, gap
from simsync_ros.mapping.loops.hints import Hint
from simsync_ros.mapping.loops.support import BROAD, FAIR, RIVAL, view_area
from simsync_ros.mapping.loops.trail import Trail, fit, tracked_pose, wheel_pose
from simsync_ros.mapping.state.map_state import RECENT, MapState
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.noise import DEPTH_NOISE
from simsync_ros.vision.records import Correction, DepthKind, Keyframe

_MOST_OF_IT = 0.5  # a share of support for the predicted pose that spares the search for others
_SLIGHT = 0.15  # a share below which the motion alone is surer
_SMALLEST_VIEW = 0.25  # of the area of the map's typical view; less may be a single object
_OUTWEIGHS = 0.5  # of the area that has supported the motion, for a pose that contradicts it
_FADING = 0.85  # of that area, with each keyframe
_LONGEST_UNCONFIRMED = 10  # keyframes
_UNCONFIRMED_DRIFT = 4.0  # typical edges for each
_WHEEL_GAP = 3.0  # see `gap`

_UNKNOWN = "the view matches no place in the map"
_NARROW = "only a small part of the view matches the map, which may be a thing that has moved"
_AMBIGUOUS = "the view matches several places in the map; give an initial pose, or move on"
_CONTRADICTED = "the place that the view matches contradicts the motion since the last one"
_UNCONFIRMED = "the camera has moved too far since the view last matched the map"


class Localiser:
    """For one robot. It takes a `Mapper`'s place towards the tracker."""

    def __init__(self, config: Config, state: MapState, lookalikes: Lookalikes) -> None:
        self._state, self._graph = state, state.graph
        self._linker, self._drift = Linker(config), Drift(state.graph)
        self._finder = FixFinder(state, self._linker, lookalikes, config.seed)
        self._trail = Trail(doubt=_UNKNOWN)
        self._wheels: tuple[Vertex, Sim3] | None = None  # the last keyframe, and its `wheel_pose`

    def add_keyframe(self, keyframe: Keyframe, hint: Sim3 | None = None) -> Correction:
        """Place a keyframe in the main segment, or else beside its parent, and say why."""
        if keyframe.id in self._trail.vertices:
            return self.correction(keyframe.id)
        self._check(keyframe)
        self._trail.follow(self._graph)
        vertex = self._state.vertex_for(keyframe)
        parent = None if hint else self._trail.vertices.get(keyframe.parent)
        if parent is None:
            self._start(vertex, hint)
        link = self._follow(parent, vertex) if parent else None
        self._trail.keep(vertex)
        by_wheels = self._follow_wheels(vertex, tracked=parent is not None, hinted=bool(hint))
        if not (link or by_wheels):  # the tracker alone may have taken one wall for another
            self._trail.vertices, self._trail.evidence = {vertex.id: vertex}, 0.0
            self._trail.doubt = self._trail.doubt or _UNKNOWN
        if self._state.main_members() and (fix := self._choose(vertex, by_wheels)):
            self._take(fix, vertex, [(parent, link)] if parent and link else [])
        return self.correction(keyframe.id)

    def correction(self, keyframe: int) -> Correction:
        """Where one of the last keyframes is now, with those before it."""
        trail = self._trail
        if (vertex := trail.vertices.get(keyframe)) is None:
            return Correction(keyframe, (), False)
        trail.follow(self._graph)
        in_main = self._is_anchored() and not trail.doubt
        anchors = [self._graph.vertices[key] for key in trail.anchors]
        metric = any(map(self._state.is_metric, [vertex, *anchors]))
        drift = 1 + min((self._drift.of(anchor.id) for anchor in anchors), default=0.0)
        drift += _UNCONFIRMED_DRIFT * trail.unconfirmed
        others = [other for other in trail.vertices.values() if other is not vertex][-RECENT:]
        estimates = tuple(member.corrected() for member in (vertex, *others))
        doubt = "" if in_main else trail.doubt or _UNKNOWN
        return Correction(
            keyframe, estimates, in_main, metric, vertex.calibration, drift, doubt=doubt
        )

    def _check(self, keyframe: Keyframe) -> None:
        """A network's depths take any unit, so one camera can use a map of measured ones."""
        member = next(iter(self._graph.vertices.values()), None)
        if member and not DEPTH_NOISE[keyframe.depth_kind].fixed_scale:
            keyframe = replace(keyframe, depth_kind=member.keyframe.depth_kind)
        check_keyframe(keyframe, member)

    def _is_anchored(self) -> bool:
        return not self._state.main_members().isdisjoint(self._trail.anchors)

    def _start(self, vertex: Vertex, hint: Sim3 | None) -> None:
        """The last fix is remembered only for `_follow_wheels`, which may bridge the break."""
        last = self._trail
        self._trail = Trail({}, last.anchors, last.evidence, hinted=bool(hint), doubt=_UNKNOWN)
        if hint and (main := self._state.main_segment()):
            vertex.place(hint @ _unit_for(vertex, Hint.among(main, hint).depth))

    def _follow(self, parent: Vertex, vertex: Vertex) -> Link | None:
        pose = tracked_pose(vertex, parent)
        link = accepted(self._linker.from_guess(parent, vertex, pose.inverse()), PARENT)
        link = link or accepted(self._linker.by_descriptors(parent, vertex), PARENT)
        step = link.old_from_new if link else pose @ _unit_for(vertex, parent.median_depth)
        vertex.place(parent.map_from_camera @ step)
        if link:
            fit(vertex, [(parent, link)])
        self._trail.keep(parent)
        self._trail.unconfirmed += 1
        self._trail.evidence *= _FADING
        return link

    def _follow_wheels(self, vertex: Vertex, tracked: bool, hinted: bool) -> bool:
        """Say whether the wheels confirm the images' step. If not, theirs is the prediction.

        They may have slipped or been carried, so the map has to confirm it.
        """
        trail, last, pose = self._trail, self._wheels, wheel_pose(vertex)
        self._wheels = (vertex, pose) if pose else None
        metric = any(self._state.is_metric(self._graph.vertices[key]) for key in trail.anchors)
        if last is None or pose is None or hinted or not metric:
            if not tracked:
                trail.anchors, trail.evidence = {}, 0.0
            return False
        predicted = last[0].map_from_camera @ last[1].inverse() @ pose
        if tracked and gap(vertex, predicted) <= _WHEEL_GAP:
            return True
        unit = Sim3() if tracked else _unit_for(vertex, last[0].median_depth)
        trail.move(predicted @ unit @ vertex.map_from_camera.inverse())
        trail.doubt = _CONTRADICTED if tracked else _UNKNOWN
        return False

    def _choose(self, vertex: Vertex, by_wheels: bool) -> Fix | None:
        """The fix to take, if any. Leaves the trail's doubt as it stands without one."""
        trail, anchored = self._trail, self._is_anchored()
        expected = self._finder.at(vertex) if anchored else None
        share = expected.support.share if expected else 0.0
        if share >= _MOST_OF_IT:
            return expected
        main = self._state.main_segment()
        hint = Hint.among(main, vertex.map_from_camera)
        fixes = self._finder.anywhere(vertex, hint.keyframes if anchored or trail.hinted else ())
        found, why_not = _undisputed(fixes, hint, trail.hinted)
        if not anchored:
            trail.doubt = why_not
            return found
        if found and RIVAL * found.support.share > share:
            has_drifted = gap(vertex, found.vertex.map_from_camera) <= np.sqrt(trail.unconfirmed)
            if has_drifted or found.support.area >= _OUTWEIGHS * trail.evidence:
                return found
        if not by_wheels and share < FAIR and fixes and fixes[0].support.share >= FAIR:
            if gap(vertex, fixes[0].vertex.map_from_camera) <= 1:
                return fixes[0]
            trail.doubt = _CONTRADICTED
        if expected and share >= (FAIR if trail.doubt else _SLIGHT):
            return expected
        if trail.unconfirmed > _LONGEST_UNCONFIRMED:
            trail.doubt = trail.doubt or _UNCONFIRMED
        return None

    def _take(self, fix: Fix, vertex: Vertex, to_parent: list[tuple[Vertex, Link]]) -> None:
        trail, placed = self._trail, fix.vertex
        links = [(self._graph.vertices[link.edge.old], link) for link in fix.links]
        unit = _unit_for(vertex, placed.median_depth)
        fit(placed, links)
        if gap(vertex, placed.map_from_camera) > 1:  # the error may lie in any step before
            trail.vertices, to_parent = {vertex.id: vertex}, []
        trail.move(placed.map_from_camera @ unit @ vertex.map_from_camera.inverse())
        if vertex.keyframe.depth_kind is not DepthKind.SENSOR:  # its depths gain from every view
            fit(vertex, links + to_parent)
        trail.anchor([old for old, _ in links])
        trail.evidence = max(trail.evidence, fix.support.area)
        trail.doubt, trail.hinted = "", False
        trail.unconfirmed = 0 if fix.support.share >= FAIR else max(trail.unconfirmed - 1, 0)


def _undisputed(fixes: list[Fix], hint: Hint, hinted: bool) -> tuple[Fix | None, str]:
    """The first of some ranked fixes if it can stand by itself, or else why it cannot."""
    if not fixes:
        return None, _UNKNOWN
    likely = [fix for fix in fixes if fix.support.share >= RIVAL * fixes[0].support.share]
    named = [fix for fix in likely if hinted and hint.admits(fix.vertex.map_from_camera)]
    best, *rivals = named or likely
    smallest = 0.0 if named else _SMALLEST_VIEW * view_area(best.vertex.camera, hint.depth)
    if best.support.share < (FAIR if named else BROAD) or best.support.area < smallest:
        return None, _NARROW
    return (None, _AMBIGUOUS) if rivals else (best, "")


def _unit_for(vertex: Vertex, depth: float) -> Sim3:
    """The scaling that gives a vertex this median depth, unless its unit is fixed."""
    return Sim3(1.0 if vertex.noise.fixed_scale else depth / vertex.median_depth)
