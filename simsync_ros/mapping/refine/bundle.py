"""Bundle refinement of poses, depths, and each keyframe's scale and shift."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import exp_rotation, hat
from simsync_ros.mapping.refine.residuals import LOG_SCALE, SHIFT, UNKNOWNS, linearize
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.keyframe_state import Node, relative_deviation
from simsync_ros.sync.sparse.cholesky import solve_spd
from simsync_ros.vision.records import DepthKind
from simsync_ros.vision.tracking.views import intrinsics

_SHIFT_DEVIATION = 0.2
_LARGEST_SHIFT = 0.7  # at 1 the scene is flat, and beyond it inside out
_METRIC_LOG_SCALE_DEVIATION = 0.1
_TARGET_PRIOR_SLACK = 3.0  # each point meets many of these, and they repeat the host's error
_DEPTH_RANGE = 1e3  # inverse depths stay within this factor of the keyframe's median
_DEVIATION_FLOOR = 0.01  # share of an inverse depth that uncertain poses add
_LARGEST_DENSE = 400
_CONVERGED = 2e-4


@dataclass(frozen=True, eq=False)
class _Host:
    """The constant arguments of `linearize` for one keyframe."""

    members: Array  # rows of the state: the host, then the keyframes that see its points
    points: Array
    links: Array
    matches: Array
    limits: tuple[float, float]


@dataclass(frozen=True, eq=False)
class _State:
    rotations: Array  # (N, 3, 3) camera from map
    translations: Array  # (N, 3)
    affine: Array  # (N, 2) log scale and shift
    inverse_depths: list[Array]  # of each host


@dataclass(frozen=True, eq=False)
class _Model:
    cost: float
    hessian: scipy.sparse.csc_matrix | Array  # of the free unknowns, depths eliminated
    gradient: Array
    depth_curvatures: list[Array]


def refine(graph: Graph, nodes: Sequence[Node], held: Collection[int], iterations: int) -> float:
    """Refine the nodes in place by Levenberg-Marquardt. Their other neighbours stay as they are.

    The nodes whose ids are in `held` keep pose and scale. If nothing else ties the nodes to the
    map, the first one does. Returns the cost that is left.
    """
    bundle = _Bundle(graph, nodes, held)
    state = bundle.start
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


class _Bundle:
    def __init__(self, graph: Graph, nodes: Sequence[Node], held: Collection[int]) -> None:
        self._nodes = nodes
        ids = [node.id for node in nodes]
        ids = list(dict.fromkeys(ids + [other for k in ids for other in graph.adjacent[k]]))
        rows = {node: row for row, node in enumerate(ids)}
        everyone = [graph.nodes[node] for node in ids]
        self._hosts = [_host(graph, node, rows) for node in nodes]
        self._lenses = np.array([intrinsics(node.camera) for node in everyone])
        poses = [node.map_from_camera.inverse() for node in everyone]
        self.start = _State(
            np.array([pose.rotation for pose in poses]),
            np.array([pose.translation for pose in poses]),
            np.array([(node.log_scale, node.shift) for node in everyone]),
            [node.inverse_depths for node in nodes],
        )

        held = {ids[0]} if len(ids) == len(nodes) and not held else held
        self._free = np.zeros((len(ids), UNKNOWNS), bool)
        self._affine_precision = np.zeros((len(ids), 2))
        for row, node in enumerate(nodes):
            kind = node.keyframe.depth_kind
            self._free[row, :LOG_SCALE] = node.id not in held
            if kind is not DepthKind.SENSOR:
                metric = kind is DepthKind.METRIC
                self._free[row, LOG_SCALE:] = metric or node.id not in held, not metric
                self._affine_precision[row] = (
                    metric / _METRIC_LOG_SCALE_DEVIATION**2,
                    1 / _SHIFT_DEVIATION**2,
                )
        self._columns = np.where(self._free, self._free.cumsum().reshape(-1, UNKNOWNS) - 1, -1)

    def model(self, state: _State) -> _Model:
        """The cost at a state, and its quadratic model in the keyframes' unknowns."""
        cost = float((self._affine_precision * state.affine**2).sum())
        gradient, diagonal = np.zeros((2, *self._free.shape))
        diagonal[:, LOG_SCALE:] = self._affine_precision
        gradient[:, LOG_SCALE:] = self._affine_precision * state.affine
        blocks, curvatures = [], []
        for host, inverse_depths in zip(self._hosts, state.inverse_depths, strict=True):
            views = self._views(state, host)
            host_cost, depth_system, coupling, view_systems = linearize(
                host.points, inverse_depths, views, host.links, host.matches, True
            )
            hessian, slope = _eliminate_depths(depth_system, coupling, view_systems, views)
            cost += host_cost
            gradient[host.members] += slope.reshape(-1, UNKNOWNS)
            columns = self._columns[host.members].ravel()
            free = np.flatnonzero(columns >= 0)
            blocks.append((columns[free], hessian[free[:, None], free]))
            curvatures.append(depth_system[:, 0])
        return _Model(
            cost, _assemble(blocks, diagonal[self._free]), gradient[self._free], curvatures
        )

    def moved(self, state: _State, step: Array) -> _State:
        """The state after a step of the keyframes, with the depths fitted to it."""
        change = np.zeros(self._free.shape)
        change[self._free] = step
        turns = exp_rotation(change[:, 3:LOG_SCALE])
        translations = (turns @ state.translations[..., None])[..., 0] + change[:, :3]
        affine = state.affine + np.clip(change[:, [LOG_SCALE, SHIFT]], -1, 1)
        affine[:, 1] = np.minimum(affine[:, 1], _LARGEST_SHIFT)
        moved = _State(turns @ state.rotations, translations, affine, [])
        for host, inverse_depths in zip(self._hosts, state.inverse_depths, strict=True):
            views = self._views(moved, host)
            # A change of the keyframe's scale carries all of its points along.
            row = host.members[0]
            inverse_depths = inverse_depths * np.exp(affine[row, 0] - state.affine[row, 0])
            for _ in range(2):
                system = linearize(
                    host.points, inverse_depths, views, host.links, host.matches, False
                )[1]
                inverse_depths = np.clip(inverse_depths - system[:, 1] / system[:, 0], *host.limits)
            moved.inverse_depths.append(inverse_depths)
        return moved

    def store(self, state: _State, model: _Model) -> None:
        """Write a state into the nodes."""
        for row, node in enumerate(self._nodes):
            node.map_from_camera = Sim3(
                1.0, state.rotations[row], state.translations[row]
            ).inverse()
            node.log_scale, node.shift = map(float, state.affine[row])
            node.inverse_depths = state.inverse_depths[row]
            spread = np.minimum(
                model.depth_curvatures[row] ** -0.5, np.exp(node.log_scale) * node.prior_deviations
            )
            node.deviations = np.hypot(spread, _DEVIATION_FLOOR * node.inverse_depths)
            node.revision += 1

    def _views(self, state: _State, host: _Host) -> Array:
        members = host.members
        views = np.empty((len(members), 18))
        rotations = state.rotations[members] @ state.rotations[members[0]].T
        views[:, :9] = rotations.reshape(-1, 9)
        views[:, 9:12] = state.translations[members] - rotations @ state.translations[members[0]]
        views[:, 12:16] = self._lenses[members]
        views[:, 16], views[:, 17] = np.exp(-state.affine[members, 0]), state.affine[members, 1]
        return views


def _host(graph: Graph, node: Node, rows: dict[int, int]) -> _Host:
    edges = graph.adjacent[node.id]
    total = sum(len(edge.hosted_by(node.id)) for edge in edges.values())
    links, table, start = np.empty((total, 2), np.int32), np.empty((total, 7), np.float32), 0
    for view, (other, edge) in enumerate(edges.items(), start=1):
        matches, target = edge.hosted_by(node.id), graph.nodes[other]
        part = slice(start, start := start + len(matches))
        links[part, 0], links[part, 1] = matches.sightings.indices, view
        table[part, :2] = matches.straight_pixels(node, target)
        table[part, 2:5] = matches.sightings.whitening
        level = np.maximum(matches.target_priors, target.priors.mean())
        slack = _TARGET_PRIOR_SLACK * relative_deviation(target.keyframe.depth_kind)
        table[part, 5], table[part, 6] = matches.target_priors, slack * level
    table[np.isnan(table[:, 5]), 5:] = 0
    rays = node.camera.rays(node.straight_points())
    points = np.column_stack([rays[:, :2], node.priors, node.prior_deviations])
    typical = 1 / node.median_depth
    members = np.array([rows[node.id], *(rows[other] for other in edges)])
    return _Host(members, points, links, table, (typical / _DEPTH_RANGE, typical * _DEPTH_RANGE))


def _eliminate_depths(
    depth_system: Array, coupling: Array, view_systems: Array, views: Array
) -> tuple[Array, Array]:
    """Hessian and gradient over the host and its views, by the Schur complement."""
    count = len(views)
    root = np.sqrt(depth_system[:, 0])
    coupling /= root[:, None]
    hessian = -(coupling.T @ coupling)
    each = np.arange(count)
    hessian.reshape(count, UNKNOWNS, count, UNKNOWNS)[each, :, each] += view_systems[..., :-1]
    gradient = view_systems[..., -1].ravel() - (depth_system[:, 1] / root) @ coupling

    # Moving the host moves every relative pose the other way, through the adjoint.
    rotations = views[:, :9].reshape(-1, 3, 3)
    adjoints = np.zeros((count, UNKNOWNS, 6))
    adjoints[:, :3, :3] = adjoints[:, 3:6, 3:] = -rotations
    adjoints[:, :3, 3:] = -hat(views[:, 9:12]) @ rotations
    chain = adjoints.reshape(-1, 6)
    hessian[:, :6] = hessian @ chain
    hessian[:6] = chain.T @ hessian
    gradient[:6] = gradient @ chain
    return hessian, gradient


def _assemble(
    blocks: list[tuple[Array, Array]], diagonal: Array
) -> scipy.sparse.csc_matrix | Array:
    size = len(diagonal)
    if size <= _LARGEST_DENSE:
        dense = np.diag(diagonal)
        for columns, block in blocks:
            dense[columns[:, None], columns] += block
        return dense
    rows = np.concatenate([np.repeat(k.astype(np.int32), len(k)) for k, _ in blocks])
    columns = np.concatenate([np.tile(k.astype(np.int32), len(k)) for k, _ in blocks])
    values = np.concatenate([block.ravel() for _, block in blocks])
    matrix = scipy.sparse.csc_matrix((values, (rows, columns)), shape=(size, size))
    return matrix + scipy.sparse.diags(diagonal, format="csc")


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
