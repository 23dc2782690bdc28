"""Bundle refinement of poses, depths, and each keyframe's scale and shift."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse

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
from simsync_ros.mapping.state.calibration import SIZE
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.sync.sparse.cholesky import solve_spd

FACTORS = (Reprojection, DepthPrior, AffinePrior, Disparity)

_LARGEST_SHIFT = 0.7  # at 1 the scene is flat, and beyond it inside out
_DEPTH_RANGE = 1e3  # inverse depths stay within this factor of the keyframe's median
_DEVIATION_FLOOR = 0.01  # share of an inverse depth that uncertain poses add
_LARGEST_DENSE = 400
_CONVERGED = 2e-4


@dataclass(frozen=True, eq=False)
class _Host:
    members: Array  # rows of the state: the host, the keyframes that see its points, and -1
    factors: list[Factor]
    limits: tuple[float, float]


@dataclass(frozen=True, eq=False)
class _State:
    rotations: Array  # (N, 3, 3) camera from map
    translations: Array  # (N, 3)
    affine: Array  # (N, 2) log scale and shift
    recalibration: Array | None
    inverse_depths: list[Array]  # of each host


@dataclass(frozen=True, eq=False)
class _Model:
    cost: float
    hessian: scipy.sparse.csc_matrix | Array  # of the free unknowns, depths eliminated
    gradient: Array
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
    bundle = _Bundle(graph, vertices, held, calibration_deviations, motions=motions)
    state = bundle.triangulated(bundle.start)
    model, damping = bundle.model(state), 1e-5
    for _ in range(iterations):
        step = _solve(model, damping)
        if step is not None:
            trial = bundle.moved(state, step)
            trial_model = bundle.model(trial)
        if step is None or not trial_model.cost <= model.cost:
            damping = max(100 * damping, 1e-4)
            continue
        gain = model.cost - trial_model.cost
        state, model, damping = trial, trial_model, max(damping / 30, 1e-10)
        if gain < _CONVERGED * model.cost:
            break
    bundle.store(state, model)
    return model.cost


def normal_equations(
    graph: Graph,
    vertices: Sequence[Vertex],
    calibration_deviations: Array,
    kinds: Sequence[type[Factor]],
    motions: Sequence[MotionFactor] = (),
) -> tuple[scipy.sparse.csc_matrix | Array, Array, Array]:
    """Hessian and gradient where the vertices stand, with the first held and depths eliminated.

    Also the column (N + 1, 8) of each unknown, or -1; the last row is the calibration's.
    """
    bundle = _Bundle(graph, vertices, [vertices[0].id], calibration_deviations, kinds, motions)
    model = bundle.model(bundle.start)
    return model.hessian, model.gradient, bundle.columns


class _Bundle:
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
        self._vertices = vertices
        ids = [vertex.id for vertex in vertices]
        ids = list(dict.fromkeys(ids + [other for k in ids for other in graph.adjacent[k]]))
        rows = {vertex: row for row, vertex in enumerate(ids)}
        everyone = [graph.vertices[vertex] for vertex in ids]
        self._hosts = [_host(graph, vertex, rows, kinds) for vertex in vertices]
        self._motions = [(f, np.array([rows[key] for key in f.keyframes])) for f in motions]
        poses = [vertex.map_from_camera.inverse() for vertex in everyone]
        self.start = _State(
            np.array([pose.rotation for pose in poses]),
            np.array([pose.translation for pose in poses]),
            np.array([(vertex.log_scale, vertex.shift) for vertex in everyone]),
            None if calibration_deviations is None else np.zeros(SIZE),
            [vertex.inverse_depths for vertex in vertices],
        )

        held = {ids[0]} if len(ids) == len(vertices) and not held else held
        self._free = np.zeros((len(ids) + 1, UNKNOWNS), bool)
        self._calibration_precision = np.zeros(SIZE)
        if calibration_deviations is not None:
            self._free[-1, :SIZE] = estimated = calibration_deviations > 0
            self._calibration_precision[estimated] = calibration_deviations[estimated] ** -2
        for row, vertex in enumerate(vertices):
            noise, is_free = vertex.noise, vertex.id not in held
            self._free[row, :LOG_SCALE] = is_free
            has_unit = noise.metric or bool(motions)
            self._free[row, LOG_SCALE] = not noise.fixed_scale and (is_free or has_unit)
            self._free[row, SHIFT] = noise.shift > 0
        self.columns = np.where(self._free, self._free.cumsum().reshape(-1, UNKNOWNS) - 1, -1)

    def model(self, state: _State) -> _Model:
        """The cost at a state, and its quadratic model in the keyframes' unknowns."""
        cost, gradient = 0.0, np.zeros(self._free.shape)
        blocks, curvatures = [], []
        if state.recalibration is not None:
            precision, free = self._calibration_precision, self._free[-1, :SIZE]
            calibration = self._vertices[0].calibration + state.recalibration
            cost, gradient[-1, :SIZE] = precision @ calibration**2, precision * calibration
            blocks.append((self.columns[-1, :SIZE][free], np.diag(precision[free])))
        for host, inverse_depths in zip(self._hosts, state.inverse_depths, strict=True):
            views = _views(state, host)
            equations = linearize(host.factors, views, inverse_depths)
            hessian, slope = _eliminate_depths(equations, views)
            cost += equations.cost
            gradient[host.members] += slope.reshape(-1, UNKNOWNS)
            columns = self.columns[host.members].ravel()
            free = np.flatnonzero(columns >= 0)
            blocks.append((columns[free], hessian[free[:, None], free]))
            curvatures.append(equations.depths[:, 0])
        for factor, members in self._motions:
            part, hessian, slope = factor.linearize(
                state.rotations[members], state.translations[members]
            )
            cost += part
            gradient[members, :LOG_SCALE] += slope.reshape(-1, LOG_SCALE)
            columns = self.columns[members, :LOG_SCALE].ravel()
            free = np.flatnonzero(columns >= 0)
            blocks.append((columns[free], hessian[free[:, None], free]))
        hessian = _assemble(blocks, int(self._free.sum()))
        return _Model(cost, hessian, gradient[self._free], curvatures)

    def triangulated(self, state: _State) -> _State:
        """The state with the depths that are still guesses fitted to their matches.

        From a wrong guess a match looks like an outlier, and the poses would bend to the guess.
        """
        fitted = []
        for vertex, host, depths in zip(
            self._vertices, self._hosts, state.inverse_depths, strict=True
        ):
            views, guessed = (
                _views(state, host),
                ~vertex.triangulated & (not vertex.noise.fixed_scale),
            )
            for _ in range(2 * guessed.any()):
                steps = depth_steps(host.factors, views, depths, robust=False)
                depths = np.clip(depths + guessed * steps, *host.limits)
            fitted.append(depths)
        return replace(state, inverse_depths=fitted)

    def moved(self, state: _State, step: Array) -> _State:
        """The state after a step of the keyframes, with the depths fitted to it."""
        change = np.zeros(self._free.shape)
        change[self._free] = step
        recalibration = (
            None if state.recalibration is None else state.recalibration + change[-1, :SIZE]
        )
        change = change[:-1]
        turns = exp_rotation(change[:, 3:LOG_SCALE])
        translations = (turns @ state.translations[..., None])[..., 0] + change[:, :3]
        affine = state.affine + np.clip(change[:, [LOG_SCALE, SHIFT]], -1, 1)
        affine[:, 1] = np.minimum(affine[:, 1], _LARGEST_SHIFT)
        moved = _State(turns @ state.rotations, translations, affine, recalibration, [])
        for host, inverse_depths in zip(self._hosts, state.inverse_depths, strict=True):
            views = _views(moved, host)
            # A change of the keyframe's scale carries all of its points along.
            row = host.members[0]
            inverse_depths = inverse_depths * np.exp(affine[row, 0] - state.affine[row, 0])
            for _ in range(2):
                steps = depth_steps(host.factors, views, inverse_depths)
                inverse_depths = np.clip(inverse_depths + steps, *host.limits)
            moved.inverse_depths.append(inverse_depths)
        return moved

    def store(self, state: _State, model: _Model) -> None:
        """Write a state into the vertices."""
        for row, vertex in enumerate(self._vertices):
            vertex.map_from_camera = Sim3(
                1.0, state.rotations[row], state.translations[row]
            ).inverse()
            vertex.log_scale, vertex.shift = map(float, state.affine[row])
            vertex.inverse_depths = state.inverse_depths[row]
            spread = np.minimum(
                model.depth_curvatures[row] ** -0.5,
                np.exp(vertex.log_scale) * vertex.prior_deviations,
            )
            vertex.deviations = np.hypot(spread, _DEVIATION_FLOOR * vertex.inverse_depths)
            if state.recalibration is not None:
                vertex.calibration = vertex.calibration + state.recalibration
            vertex.revision += 1


def _views(state: _State, host: _Host) -> Views:
    members = host.members[:-1]
    rotations = state.rotations[members] @ state.rotations[members[0]].T
    translations = state.translations[members] - rotations @ state.translations[members[0]]
    return Views(rotations, translations, state.affine[members], state.recalibration)


def _host(
    graph: Graph, vertex: Vertex, rows: dict[int, int], kinds: Sequence[type[Factor]]
) -> _Host:
    edges = graph.adjacent[vertex.id]
    others = [graph.vertices[other] for other in edges]
    factors = (kind(vertex, others, list(edges.values())) for kind in kinds)
    typical = 1 / vertex.median_depth
    return _Host(
        np.array([rows[vertex.id], *(rows[other] for other in edges), -1]),
        [factor for factor in factors if len(factor.links)],
        (typical / _DEPTH_RANGE, typical * _DEPTH_RANGE),
    )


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


def _assemble(blocks: list[tuple[Array, Array]], size: int) -> scipy.sparse.csc_matrix | Array:
    if size <= _LARGEST_DENSE:
        dense = np.zeros((size, size))
        for columns, block in blocks:
            dense[columns[:, None], columns] += block
        return dense
    rows = np.concatenate([np.repeat(k.astype(np.int32), len(k)) for k, _ in blocks])
    columns = np.concatenate([np.tile(k.astype(np.int32), len(k)) for k, _ in blocks])
    values = np.concatenate([block.ravel() for _, block in blocks])
    return scipy.sparse.csc_matrix((values, (rows, columns)), shape=(size, size))


def _solve(model: _Model, damping: float) -> Array | None:
    """The damped step, or None if the model is not convex."""
    extra = damping * np.abs(model.hessian.diagonal()) + 1e-9
    if not isinstance(model.hessian, np.ndarray):
        return solve_spd(model.hessian + scipy.sparse.diags(extra, format="csc"), -model.gradient)
    try:
        factor = scipy.linalg.cho_factor(model.hessian + np.diag(extra))
    except (np.linalg.LinAlgError, ValueError):
        return None
    return scipy.linalg.cho_solve(factor, -model.gradient)
