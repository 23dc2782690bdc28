"""The poses that a map offers for a keyframe, each with the part of the view that supports it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.mapping.linking.covisibility import in_view
from simsync_ros.mapping.linking.edges import Link, Linker
from simsync_ros.mapping.linking.growth import accepted
from simsync_ros.mapping.loops.support import RIVAL, Support
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.vertex import Vertex, relative_pose
from simsync_ros.vision.features.matching import locate, match_descriptors
from simsync_ros.vision.records import Features

Lookalikes = Callable[[Features], Sequence[int]]  # ids of the map's keyframes, the best first

_SHIFT, _TURN = 0.04, np.radians(2.5)  # in median depths: one pose, as two links measure it
_DEMAND = 20, 0.1  # of a link, as for `accepted`. Most of its points may be on what has moved
_LINKS, _MOST_TRIED = 3, 5  # keyframes of the map, for one pose
_PLACES, _LOOKALIKES = 4, 16  # that are tried, among so many
_ROUGH = 3.0  # the `gap` within which descriptors give the same pose
_EXPLAINED = 0.03  # of the focal length, between a feature and where a pose expects it
_WHOLE_VIEW = 0.85  # a share of support that leaves no room for another pose


@dataclass(frozen=True, eq=False)
class Fix:
    """Links to the map that agree on one pose."""

    vertex: Vertex  # a copy, at that pose and in the map's unit
    links: tuple[Link, ...]
    support: Support


def gap(vertex: Vertex, map_from_camera: Sim3) -> float:
    """How far a pose is from the vertex's. Up to 1 is the error of a link."""
    step = vertex.map_from_camera.inverse() @ map_from_camera
    shift = float(np.linalg.norm(step.translation)) / vertex.median_depth
    return max(shift / _SHIFT, rotation_angle(step.rotation) / _TURN)


def moved(vertex: Vertex, map_from_camera: Sim3) -> Vertex:
    """A copy at another pose, whose scale goes into the depths."""
    (copy := replace(vertex)).place(map_from_camera)
    return copy


class FixFinder:
    """Reads the main segment, and changes nothing."""

    def __init__(self, state: MapState, linker: Linker, lookalikes: Lookalikes, seed: int) -> None:
        self._state, self._graph, self._linker = state, state.graph, linker
        self._lookalikes, self._seed = lookalikes, seed

    def at(self, vertex: Vertex, links: Sequence[Link] = ()) -> Fix | None:
        """What supports the vertex's own pose, beside some links that are known to."""
        links, linked = list(links), {link.edge.old for link in links}
        for old in [old for old in self._in_view(vertex) if old.id not in linked][:_MOST_TRIED]:
            link = accepted(
                self._linker.from_guess(old, vertex, relative_pose(vertex, old)), _DEMAND
            )
            if link and gap(vertex, old.map_from_camera @ link.old_from_new) <= 1:
                links.append(link)
            if len(links) >= _LINKS:
                break
        if not links:
            return None
        links.sort(key=lambda link: -len(link.edge))
        placed = moved(vertex, self._pose(links[0]))
        return Fix(placed, tuple(links), Support.of(placed, (link.edge for link in links)))

    def anywhere(self, vertex: Vertex, likely: Sequence[Vertex] = ()) -> list[Fix]:
        """All poses that descriptors suggest, the best supported first.

        A second round leaves out what the first has explained, which may be a thing that has moved.
        """
        features, fixes = vertex.keyframe.features, list[Fix]()
        self._add(fixes, vertex, features, likely)
        self._add(fixes, vertex, features, self._alike(features))
        if fixes and _share(leader := max(fixes, key=_share)) < _WHOLE_VIEW:
            rest = self._unexplained(leader)
            self._add(fixes, vertex, rest, [*self._in_view(leader.vertex)[:1], *self._alike(rest)])
        return sorted(fixes, key=_share, reverse=True)

    def best_for(self, vertex: Vertex, link: Link) -> Link | None:
        """A link that would join a vertex to the main segment, or one that more of the view
        supports. None if several poses are about as likely."""
        if Support.of(vertex, [link.edge]).share >= _WHOLE_VIEW:
            return link
        if not (fixes := self.anywhere(vertex, [self._graph.vertices[link.edge.old]])):
            return link
        best, *others = fixes
        if others and _share(others[0]) >= RIVAL * _share(best):
            return None
        if _among([best], self._pose(link)):
            return link
        unit, link = Sim3(best.vertex.median_depth / vertex.median_depth), best.links[0]
        return replace(link, old_from_new=link.old_from_new.rigid() @ unit)

    def _add(
        self, fixes: list[Fix], vertex: Vertex, features: Features, olds: Iterable[Vertex]
    ) -> None:
        """Try several places, and not only the many keyframes of the likeliest."""
        explained, tries = set[int](), 0
        for old in olds:
            if old.id in explained or (tries := tries + 1) > _PLACES:
                continue
            theirs, depths = old.keyframe.features, old.inverse_depths_at
            guess = locate(theirs, old.camera, depths, features, vertex.camera, self._seed)
            if guess is None:
                continue
            if (fix := _among(fixes, old.map_from_camera @ guess.inverse())) is None:
                if not (link := accepted(self._linker.from_guess(old, vertex, guess), _DEMAND)):
                    continue
                if (fix := _among(fixes, self._pose(link))) is None:
                    fix = self._widened(vertex, link)
                    fixes.append(fix)
            explained.update(other.id for other in self._in_view(fix.vertex))

    def _unexplained(self, fix: Fix) -> Features:
        """The keyframe's features without those that the map has where the fix expects them."""
        camera, features = fix.vertex.camera, fix.vertex.keyframe.features
        left = np.ones(len(features.pixels), bool)
        for old in (self._graph.vertices[link.edge.old] for link in fix.links):
            theirs, ours = match_descriptors(old.keyframe.features, features).T
            pixels = old.keyframe.features.pixels[theirs]
            if len(pixels):
                pose, inverse_depths = relative_pose(fix.vertex, old), old.inverse_depths_at(pixels)
                rays = old.camera.rays(pixels) @ pose.rotation.T
                expected = camera.project(rays + np.outer(inverse_depths, pose.translation))
                errors = np.linalg.norm(expected - features.pixels[ours], axis=1)
                left[ours[errors < _EXPLAINED * camera.fx]] = False
        return Features(features.kind, features.pixels[left], features.descriptors[left])

    def _widened(self, vertex: Vertex, link: Link) -> Fix:
        placed = moved(vertex, self._pose(link))
        fix = self.at(placed, [replace(link, old_from_new=link.old_from_new.rigid())])
        assert fix is not None
        return fix

    def _pose(self, link: Link) -> Sim3:
        return self._graph.vertices[link.edge.old].map_from_camera @ link.old_from_new

    def _alike(self, features: Features) -> list[Vertex]:
        main = self._state.main_members()
        keys = [key for key in self._lookalikes(features) if key in main]
        return [self._graph.vertices[key] for key in keys[:_LOOKALIKES]]

    def _in_view(self, vertex: Vertex) -> list[Vertex]:
        return in_view(vertex, [self._graph.vertices[key] for key in self._state.main_members()])


def _among(fixes: Iterable[Fix], map_from_camera: Sim3) -> Fix | None:
    return next((fix for fix in fixes if gap(fix.vertex, map_from_camera) < _ROUGH), None)


def _share(fix: Fix) -> float:
    return fix.support.share
