"""The steps before and after a solve that tie the main segment to the world."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.fusion.gauge import Gauge
from simsync_ros.mapping.fusion.votes import OBSERVABLE, TELLING, UNCALIBRATED, Vote, mean
from simsync_ros.mapping.result import Anchor, Doubt, Track
from simsync_ros.mapping.state.map_state import TRAIL, MapState
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.mapping.state.world import Metres
from simsync_ros.mapping.upright import Basis
from simsync_ros.mapping.world.frame import is_same, reference, saved_fit
from simsync_ros.mapping.world.gnss import FEWEST_FIXES, EarthFit, fit_earth, track_of
from simsync_ros.mapping.world.markers import Located, locate_markers, site_from_solver
from simsync_ros.mapping.world.site import SITE, site_vote

MARKERS, GNSS = "the markers", "GNSS"
_SAME_UNIT, _SAME_SITE = 1e-4, 2e-3
_AS_GOOD = 3  # deviations
_UP_MEASURED, _UP_ASSUMED = np.radians([0.5, 3])
_CURES = {
    MARKERS: "check the markers' size, which is the black square's side in metres",
    GNSS: "check input.gnss_offset and the sensor that gives the scale",
}
_UNSEEN = "no marker was seen from two places far enough apart"
_UNPLACED = "no marker with a known pose was seen well enough in a metric map"
_FEW_FIXES = f"fewer than {FEWEST_FIXES} GNSS fixes fall on tracked frames"
_SHORT_WAY = "the way is too short for the error of the GNSS fixes, or does not fit them"


def with_scale(state: MapState, segment: Sequence[Vertex], gauge: Gauge) -> Gauge:
    """Bring a segment to metres by markers and GNSS, or check its metres by them.

    An adapted model counts only where they and the sensors give no metres and do not object.
    A saved map keeps its unit, unless the sensors show that to be clearly wrong.
    """
    if len(segment) < 2:
        return gauge
    world, why = state.world, [gauge.why_not_metric]
    votes = _marker_votes(locate_markers(world, segment))
    why += [_UNSEEN] * bool(world.markers)
    if world.fixes:
        track, fit = _earth(state, segment, state.frames.trajectories(segment), gauge)
        why.append(_SHORT_WAY if track else _FEW_FIXES)
        if fit:
            deviation = max(fit.scale_deviation, UNCALIBRATED)
            votes.append(Vote(GNSS, float(np.log(fit.enu_from_solver.scale)), deviation))
    votes = [vote for vote in votes if vote.deviation < TELLING]
    if gauge.observable or segment[0].noise.fixed_scale:
        sensor = " and ".join(gauge.scale_from) or "the depth sensor"
        own = Vote(sensor, 0.0, gauge.deviation if gauge.observable else UNCALIBRATED)
        if not segment[0].noise.fixed_scale:
            gauge = replace(gauge, deviation=_take_metres(state, segment, own))
        return replace(gauge, doubts=(*gauge.doubts, *_disputes([own, *votes], segment)))
    gauge, vote = replace(gauge, doubts=(*gauge.doubts, *_disputes(votes, segment))), mean(votes)
    not_by_site = ""
    if not (vote and vote.deviation < OBSERVABLE):
        by_site, not_by_site = site_vote(segment)
        rivals = [*votes, Vote("the sensors", float(np.log(gauge.scale)), gauge.deviation)]
        if by_site and (rival := next(filter(by_site.contradicts, rivals), None)):
            not_by_site = f"{SITE} and {rival.sensor} disagree on the scale"
        elif by_site:
            vote, votes = by_site, [by_site]
        why.append(not_by_site)
    if vote and vote.deviation < OBSERVABLE:
        if not state.frozen or abs(vote.log_scale) < 2 * OBSERVABLE:
            sources = tuple(dict.fromkeys(one.sensor for one in votes))
            metres = Metres(_take_metres(state, segment, vote), sources)
            return _in_metres(state, segment, gauge, metres)
        why = ["the map was saved before its scale was known, and localisation cannot change it"]
    if saved := saved_fit(world, segment):
        _rescale(state, segment, saved.scale)
        known = world.saved_metres  # an edit may have dropped what showed it
        if known and not_by_site and SITE in known.sources:
            known = world.metres = None
        if known and not (
            vote and vote.contradicts(Vote("", np.log(saved.scale), known.deviation))
        ):
            return _in_metres(state, segment, gauge, known)
    if saved or not world.saved:
        world.metres = None
    return replace(gauge, why_not_metric="; ".join(filter(None, why)))


def inherit_metres(state: MapState, vertex: Vertex) -> None:
    """A new keyframe has its neighbours' unit, which markers and GNSS check only at a solve."""
    is_anchored = state.world.markers or state.world.fixes
    if is_anchored and not state.in_metres.isdisjoint(state.graph.adjacent[vertex.id]):
        state.in_metres.add(vertex.id)
    elif not (is_anchored or vertex.keyframe.readings or vertex.noise.metric):
        _follow_site(state, vertex)


def _follow_site(state: MapState, vertex: Vertex) -> None:
    """An adapted model gives metres without waiting for a solve, as long as it sees its site."""
    graph, latest = state.graph, state.latest(vertex.session, TRAIL)
    if not (vote := site_vote([v for v in latest if graph.connected(v.id, vertex.id)])[0]):
        return
    if graph.oldest(vertex.id) not in state.in_metres and not (state.world.saved or state.frozen):
        _rescale(state, segment := graph.segment(vertex.id), float(np.exp(vote.log_scale)))
        state.in_metres.update(member.id for member in segment)
    elif abs(vote.log_scale) < OBSERVABLE:
        state.in_metres.add(vertex.id)


def locate(
    state: MapState, segment: Sequence[Vertex], frames: Mapping[int, Trajectory], gauge: Gauge
) -> tuple[Anchor, list[Doubt]]:
    """Where a solved segment lies, given its frames by session."""
    world, doubts, why = state.world, [], []
    upright, fit = reference(world, segment)
    if upright.mount is None and (mount := state.readings.mounts.get(segment[0].session)):
        first = segment[0]
        upright.follow(first.id, mount, first.keyframe.readings, fit @ first.map_from_camera)
    if gauge.up is not None:
        upright.level(fit.rotation @ gauge.up, segment[0].id)
    if any(marker.pose for marker in world.markers):
        is_metric = gauge.observable or segment[0].noise.fixed_scale
        site, misplaced = site_from_solver(locate_markers(world, segment) if is_metric else [])
        if misplaced:
            cause = f"the markers do not lie as their poses say, marker {misplaced.id} least of all"
            doubts.append(Doubt(*misplaced.stamps_ns, cause, "measure their poses again"))
        elif site is None:
            why += [_UNPLACED] * (world.resurveyed or not upright.basis.is_site)
        elif world.resurveyed or not (upright.held and upright.basis.is_site):
            pose, before = site @ fit.inverse(), upright.map_from_reference
            upright.set(before if is_same(pose, before, _SAME_SITE) else pose, Basis.MARKERS, False)
            world.resurveyed = False
    if world.saved and upright is world.upright and upright.basis is not Basis.CAMERA:
        upright.held = True
    map_from_solver = upright.map_from_reference @ fit
    anchor = Anchor(
        map_from_solver, map_from_solver if upright.basis.is_site else fit, upright.basis
    )
    if world.fixes:
        unit = UNCALIBRATED if segment[0].noise.fixed_scale else np.inf
        if gauge.observable and GNSS not in gauge.scale_from:
            unit = gauge.deviation
        track, earth = _earth(state, segment, frames, gauge, unit)
        if earth and max(earth.scale_deviation, earth.turn_deviation) < TELLING:
            anchor = replace(anchor, track=track, enu_from_solver=earth.enu_from_solver)
        else:
            why.append(_SHORT_WAY if track else _FEW_FIXES)
    return replace(anchor, why_not="; ".join(why)), doubts


def _earth(
    state: MapState,
    segment: Sequence[Vertex],
    frames: Mapping[int, Trajectory],
    gauge: Gauge,
    unit: float = np.inf,
) -> tuple[Track | None, EarthFit | None]:
    """The receiver is on the robot in the mapper's own namespace."""
    own = (one for session, one in frames.items() if not state.robots.get(session))
    if (track := track_of(state.world.fixes, own)) is None:
        return None, None
    if gauge.up is not None:
        up = segment[0].map_from_camera.rotation @ gauge.up
        return track, fit_earth(track, up, _UP_MEASURED, unit)
    mount = state.readings.mounts.get(segment[0].session) or state.world.upright.mount
    up = (track.poses.rotations @ (mount or BODY_FROM_OPTICAL).rotation[2]).mean(axis=0)
    return track, fit_earth(track, up / np.linalg.norm(up), _UP_ASSUMED, unit)


def _marker_votes(located: Sequence[Located]) -> list[Vote]:
    """One vote, without the markers that contradict the median, as one of another size does."""
    votes = [
        Vote(MARKERS, -float(np.log(one.solver_from_marker.scale)), one.scale_deviation)
        for one in located
        if one.scale_deviation < TELLING
    ]
    if not votes:
        return []
    median = sorted(votes, key=lambda vote: vote.log_scale)[len(votes) // 2]
    agreeing = [vote for vote in votes if not vote.contradicts(median)]
    if 2 * len(agreeing) <= len(votes):
        return [median, max(votes, key=lambda vote: (vote.contradicts(median), -vote.deviation))]
    return [vote] if (vote := mean(agreeing)) else []


def _disputes(votes: Sequence[Vote], segment: Sequence[Vertex]) -> list[Doubt]:
    stamps, doubts = [vertex.keyframe.stamp_ns for vertex in segment], []
    for first, second in combinations(votes, 2):
        if second.contradicts(first):
            ratio = np.exp(second.log_scale - first.log_scale)
            names = ("one marker", "another") if first.sensor == second.sensor else None
            one, other = names or (second.sensor, first.sensor)
            cause = f"distances are {ratio:.3g} times as long by {one} as by {other}"
            doubts.append(Doubt(min(stamps), max(stamps), cause, _CURES[second.sensor]))
    return doubts


def _in_metres(state: MapState, segment: Sequence[Vertex], gauge: Gauge, metres: Metres) -> Gauge:
    world = state.world
    state.in_metres.update(vertex.id for vertex in segment)
    if not world.saved or any(vertex.id in world.saved for vertex in segment):
        world.metres = metres
    return replace(gauge, deviation=metres.deviation, why_not_metric="", scale_from=metres.sources)


def _take_metres(state: MapState, segment: Sequence[Vertex], vote: Vote) -> float:
    """Rescale by a vote, or back to the saved unit if that is as good. Returns the deviation."""
    if saved := saved_fit(state.world, segment):
        gap = abs(float(np.log(saved.scale)) - vote.log_scale)
        if gap < min(OBSERVABLE, _AS_GOOD * vote.deviation):
            _rescale(state, segment, saved.scale)
            return max(vote.deviation, gap)
    _rescale(state, segment, float(np.exp(vote.log_scale)))
    return vote.deviation


def _rescale(state: MapState, segment: Sequence[Vertex], scale: float) -> None:
    if abs(scale - 1) > _SAME_UNIT and not state.frozen:
        state.graph.moves += 1
        for vertex in segment:
            vertex.place(Sim3(scale) @ vertex.map_from_camera)
