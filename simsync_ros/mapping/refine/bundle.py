"""Bundle refinement of poses, depths, and each keyframe's scale and shift."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import exp_rotation, hat
from simsync_ros.mapping.refine.factors.affine_prior import AffinePrior
from simsync_ros.mapping.refine.factors.depth_prior import DepthPrior
from simsync_ros.mapping.refine.factors.disparity import Disparity
from simsync_ros.mapping.refine.factors.factor import (
    LOG_SCALE,
    SHIFT,
    UNKNOWNS,
    Factor,
    NormalEquations,
    Views,
    depth_steps,
    linearize,
)
from simsync_ros.mapping.refine.factors.motion import MotionFactor
from simsync_ros.mapping.refine.factors.reprojection import Reprojection
from simsync_ros.mapping.refine.system import Layout, System
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.calibration import SIZE

FACTORS = (Reprojection, DepthPrior, AffinePrior, Disparity)

_LARGEST_SHIFT = 0.7  # at 1 the scene is flat, and beyond it inside out
_DEPTH_RANGE = 1e3  # inverse depths stay within this factor of the keyframe's median
_DEVIATION_FLOOR = 0.01  # share of an inverse depth that uncertain poses add
_CONVERGED = 2e-4
_KEPT_HOSTS = 80  # the factors of further keyframes are gathered anew for every step

Term = tuple[float, Array, Array]  # a cost, and its Hessian and gradient with depths eliminated


@dataclass(frozen=True, eq=False)
class _State:
    rotations: Array  # (N, 3, 3) camera from map
    translations: Array  # (N, 3)
    affine: Array  # (N, 2) log scale and shift
    recalibration: Array | None
    inverse_depths: list[Array]  # of each host
    depth_curvatures: list[Array]


def refine(
    graph: Graph,
    vertices: Sequence[Vertex],
    held: Collection[int],
    iterations: int,
    calibration_deviations: Array | None = None,
    motions: Sequence[MotionFactor] = (),
) -> float:
    """Refine the vertices in place by Levenberg-Marquardt. Their other neighbours stay as they are.

    Those whose ids are in `held` keep pose and scale. If nothing else ties the vertices to the
    map, the first one does. With `calibration_deviations`, the prior's about zero, the calibration
    that the vertices share is refined too. Returns the cost that is left.
    """
    bundle = Bundle(graph, vertices, held, calibration_deviations, motions=motions)
    (state, system), damping = bundle.triangulated(), 1e-5
    for _ in range(iterations):
        step = system.solve(-system.gradient[None], damping, 1e-9)
        if step is not None:
            trial, trial_system = bundle.moved(state, step[0])
        if step is None or not trial_system.cost <= system.cost:
            damping = max(100 * damping, 1e-4)
            continue
        gain = system.cost - trial_system.cost
        state, system, damping = trial, trial_system, max(damping / 30, 1e-10)
        if gain < _CONVERGED * system.cost:
            break
    bundle.store(state)
    return system.cost


class Bundle:
    """The unknowns are a row of eight for each keyframe, and a last row for the calibration."""

    def __init__(
        self,
        graph: Graph,
        vertices: Sequence[Vertex],
        held: Collection[int],
        calibration_deviations: Array | None,
        kinds: Sequence[type[Factor]] = FACTORS,
        motions: Sequence[MotionFactor] = (),
    ) -> None:
        self._graph, self._vertices, self._kinds = graph, vertices, kinds
        ids = [vertex.id for vertex in vertices]
        ids = list(dict.fromkeys(ids + [other for k in ids for other in graph.adjacent[k]]))
        rows = {vertex: row for row, vertex in enumerate(ids)}
        everyone = [graph.vertices[vertex] for vertex in ids]
        # Of each host: itself, the keyframes that see its points, and the calibration
        self._members = [
            np.array([rows[v.id], *map(rows.get, graph.adjacent[v.id]), -1]) for v in vertices
        ]
        self._kept: dict[int, list[Factor]] = {}
        self._motions = [(f, np.array([rows[key] for key in f.keyframes])) for f in motions]
        rotations = np.array([vertex.map_from_camera.rotation.T for vertex in everyone])
        positions = np.array([vertex.map_from_camera.translation for vertex in everyone])
        self._start = _State(
            rotations,
            -(rotations @ positions[..., None])[..., 0],
            np.array([(vertex.log_scale, vertex.shift) for vertex in everyone]),
            None if calibration_deviations is None else np.zeros(len(calibration_deviations)),
            [],
            [],
        )

        held = {ids[0]} if len(ids) == len(vertices) and not held else held
        free = np.zeros((len(ids) + 1, UNKNOWNS), bool)
        self._size = size = 0 if calibration_deviations is None else len(calibration_deviations)
        self._calibration_precision = np.zeros(size)
        if calibration_deviations is not None:
            free[-1, :size] = estimated = calibration_deviations > 0
            self._calibration_precision[estimated] = calibration_deviations[estimated] ** -2
        for row, vertex in enumerate(vertices):
            noise, is_free = vertex.noise, vertex.id not in held
            free[row, :LOG_SCALE] = is_free
            has_unit = noise.metric or bool(motions)
            free[row, LOG_SCALE] = not noise.fixed_scale and (is_free or has_unit)
            free[row, SHIFT] = noise.shift > 0
        self._layout = Layout(free, [*self._members, *(members for _, members in self._motions)])

    def term(self, row: int) -> Term:
        """What one of the vertices adds where the map stands."""
        views = _views(self._start, self._members[row])
        equations = linearize(self._gathered(row), views, self._vertices[row].inverse_depths)
        return equations.cost, *_eliminate_depths(equations, views)

    def system(self, terms: Iterable[Term]) -> System:
        """The normal equations where the map stands, from each vertex's `term`."""
        system = self._shared(self._start)
        for members, term in zip(self._members, terms, strict=True):
            system.add(members, *term)
        return system

    def triangulated(self) -> tuple[_State, System]:
        """Where the map stands, with the depths that are still guesses fitted to their matches.

        From a wrong guess a match looks like an outlier, and the poses would bend to the guess.
        """

        def fit(row: int, factors: list[Factor], views: Views) -> Array:
            vertex = self._vertices[row]
            depths, guessed = vertex.inverse_depths, ~vertex.triangulated
            for _ in range(2 * (guessed.any() and not vertex.noise.fixed_scale)):
                steps = depth_steps(factors, views, depths, robust=False)
                depths = _in_range(vertex, depths + guessed * steps)
            return depths

        return self._fitted(self._start, fit)

    def moved(self, state: _State, step: Array) -> tuple[_State, System]:
        """The state after a step (N + 1, 8) of the keyframes, with the depths fitted to it."""
        recalibration = (
            None if state.recalibration is None else state.recalibration + step[-1, : self._size]
        )
        step = step[:-1]
        turns = exp_rotation(step[:, 3:LOG_SCALE])
        translations = (turns @ state.translations[..., None])[..., 0] + step[:, :3]
        affine = state.affine + np.clip(step[:, [LOG_SCALE, SHIFT]], -1, 1)
        affine[:, 1] = np.minimum(affine[:, 1], _LARGEST_SHIFT)

        def fit(row: int, factors: list[Factor], views: Views) -> Array:
            # A change of the keyframe's scale carries all of its points along.
            depths = state.inverse_depths[row] * np.exp(affine[row, 0] - state.affine[row, 0])
            for _ in range(2):
                steps = depth_steps(factors, views, depths)
                depths = _in_range(self._vertices[row], depths + steps)
            return depths

        moved = _State(turns @ state.rotations, translations, affine, recalibration, [], [])
        return self._fitted(moved, fit)

    def store(self, state: _State) -> None:
        """Write a state into the vertices."""
        for row, vertex in enumerate(self._vertices):
            give_way()
            vertex.map_from_camera = Sim3(
                1.0, state.rotations[row], state.translations[row]
            ).inverse()
            vertex.log_scale, vertex.shift = map(float, state.affine[row])
            vertex.inverse_depths = state.inverse_depths[row]
            spread = np.minimum(state.depth_curvatures[row] ** -0.5, vertex.prior_spread)
            vertex.deviations = np.hypot(spread, _DEVIATION_FLOOR * vertex.inverse_depths)
            if state.recalibration is not None:
                vertex.calibration = vertex.calibration + np.pad(
                    state.recalibration, (0, SIZE - self._size)
                )
            vertex.revise()

    def _fitted(
        self, poses: _State, fit: Callable[[int, list[Factor], Views], Array]
    ) -> tuple[_State, System]:
        """Give each host the depths that `fit` finds, and linearise there."""
        state = replace(poses, inverse_depths=[], depth_curvatures=[])
        system = self._shared(state)
        for row, members in enumerate(self._members):
            factors, views = self._factors(row), _views(state, members)
            state.inverse_depths.append(fit(row, factors, views))
            equations = linearize(factors, views, state.inverse_depths[-1])
            state.depth_curvatures.append(equations.depths[:, 0].astype(np.float32))
            system.add(members, equations.cost, *_eliminate_depths(equations, views))
        return state, system

    def _shared(self, state: _State) -> System:
        """The terms that belong to no host."""
        system = System(self._layout)
        if state.recalibration is not None:
            precision = self._calibration_precision
            values = self._vertices[0].calibration[: self._size] + state.recalibration
            system.add(
                np.array([-1]), precision @ values**2, np.diag(precision), precision * values
            )
        for factor, members in self._motions:
            poses = state.rotations[members], state.translations[members]
            system.add(members, *factor.linearize(*poses))
        return system

    def _factors(self, row: int) -> list[Factor]:
        if row < _KEPT_HOSTS and row not in self._kept:
            self._kept[row] = self._gathered(row)
        return self._kept.get(row) or self._gathered(row)

    def _gathered(self, row: int) -> list[Factor]:
        host = self._vertices[row]
        edges = self._graph.adjacent[host.id]
        others = [self._graph.vertices[other] for other in edges]
        factors = (kind(host, others, list(edges.values())) for kind in self._kinds)
        return [factor for factor in factors if len(factor.links)]


def _in_range(vertex: Vertex, inverse_depths: Array) -> Array:
    typical = 1 / vertex.median_depth
    return np.clip(inverse_depths, typical / _DEPTH_RANGE, typical * _DEPTH_RANGE)


def _views(state: _State, members: Array) -> Views:
    members = members[:-1]
    rotations = state.rotations[members] @ state.rotations[members[0]].T
    translations = state.translations[members] - rotations @ state.translations[members[0]]
    return Views(rotations, translations, state.affine[members], state.recalibration)


def _eliminate_depths(equations: NormalEquations, views: Views) -> tuple[Array, Array]:
    """Hessian and gradient over the host and its views, by the Schur complement."""
    root = np.sqrt(equations.depths[:, 0])
    coupling = equations.coupling / root[:, None]
    hessian = equations.views[:, :-1] - coupling.T @ coupling
    gradient = equations.views[:, -1] - (equations.depths[:, 1] / root) @ coupling

    # Moving the host moves every relative pose the other way, through the adjoint.
    adjoints = np.zeros((len(views.affine) + 1, UNKNOWNS, 6))
    adjoints[:-1, :3, :3] = adjoints[:-1, 3:6, 3:] = -views.rotations
    adjoints[:-1, :3, 3:] = -hat(views.translations) @ views.rotations
    chain = adjoints.reshape(-1, 6)
    hessian[:, :6] = hessian @ chain
    hessian[:6] = chain.T @ hessian
    gradient[:6] = gradient @ chain
    return hessian, gradient
