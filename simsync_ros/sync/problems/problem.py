"""The SIM-Sync problem and its solution, as `problem.npz` and `solution.npz` hold them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.sync.problems import checks
from simsync_ros.sync.problems.matches import MIN_MATCHES, compress


@dataclass(frozen=True, eq=False)
class Solution:
    """`world_from_node` of every node: a point p of node k lies at `s[k] * R[k] @ p + t[k]`.

    Shapes and finiteness are checked here. Whether the poses are feasible is for `verify` to say.
    """

    scales: Array  # (N,)
    rotations: Array  # (N, d, d); d is 3, or 2 for a planar pose graph
    translations: Array  # (N, d)

    def __post_init__(self) -> None:
        scales = checks.reals("scales", self.scales, (None,))
        d = 2 if np.shape(self.rotations)[1:] == (2, 2) else 3
        vars(self).update(
            scales=scales,
            rotations=checks.reals("rotations", self.rotations, (len(scales), d, d)),
            translations=checks.reals("translations", self.translations, (len(scales), d)),
        )

    def apply(self, nodes: Array, points: Array) -> Array:
        """World positions (n, d) of points (n, d), each given in the frame of its node (n,)."""
        turned = np.einsum("kab,kb->ka", self.rotations[nodes], points)
        return self.scales[nodes, None] * turned + self.translations[nodes]


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise sum w |s_i R_i p_i + t_i - s_j R_j p_j - t_j|^2 + lambda sum (s^2 - 1)^2.

    Edge e owns rows `offsets[e]:offsets[e + 1]` of the matches. Node 0 is held at the identity.
    """

    edges: Array  # (E, 2) node indices i, j
    offsets: Array  # (E + 1,)
    points_i: Array  # (K, 3) in the frame of node i
    points_j: Array  # (K, 3) in the frame of node j
    weights: Array  # (K,)
    regularization: float = 0.0  # lambda
    fixed_scale: bool = False

    def __post_init__(self) -> None:
        edges = checks.edge_list(self.edges)
        offsets = checks.integers("offsets", self.offsets, (len(edges) + 1,))
        points_i = checks.reals("points_i", self.points_i, (None, 3))
        count = len(points_i)
        if offsets[0] != 0 or offsets[-1] != count or (offsets[1:] < offsets[:-1]).any():
            raise InputError(f"offsets must ascend from 0 to the number of matches, {count}")
        fixed_scale = float(checks.reals("fixed_scale", self.fixed_scale, ()))
        if fixed_scale not in (0, 1):
            raise InputError(f"fixed_scale must be true or false, got {fixed_scale:g}")
        vars(self).update(
            edges=edges,
            offsets=offsets,
            points_i=points_i,
            points_j=checks.reals("points_j", self.points_j, (count, 3)),
            weights=checks.non_negative("weights", self.weights, (count,)),
            regularization=float(checks.non_negative("regularization", self.regularization, ())),
            fixed_scale=bool(fixed_scale),
        )

    @classmethod
    def from_matches(
        cls,
        edges: Array | Sequence[tuple[int, int]],
        matches: Sequence[Sequence[Array]],
        regularization: float = 0.0,
        fixed_scale: bool = False,
    ) -> Problem:
        """Build from one `(points_i, points_j)` or `(points_i, points_j, weights)` per edge."""
        if not len(matches):
            raise InputError("the problem has no edges")
        weights = [edge[2] if len(edge) > 2 else np.ones(len(edge[0])) for edge in matches]
        for index, (edge, weight) in enumerate(zip(matches, weights, strict=True)):
            if not len(edge[0]) == len(edge[1]) == len(weight):
                raise InputError(f"the points and weights of edge {index} differ in number")
        return cls(
            np.asarray(edges),
            np.cumsum([0, *map(len, weights)]),
            np.concatenate([edge[0] for edge in matches]),
            np.concatenate([edge[1] for edge in matches]),
            np.concatenate(weights),
            regularization,
            fixed_scale,
        )

    @property
    def node_count(self) -> int:
        """N, one more than the largest node index."""
        return int(self.edges.max()) + 1

    def rows(self, edge: int) -> slice:
        """The matches of one edge."""
        return slice(self.offsets[edge], self.offsets[edge + 1])

    def match_nodes(self) -> Array:
        """The nodes i and j of every match, (2, K)."""
        return np.repeat(self.edges.T, np.diff(self.offsets), axis=1)

    def residuals(self, solution: Solution) -> Array:
        """The unweighted distance (K,) that a solution leaves between the ends of each match."""
        i, j = self.match_nodes()
        apart = solution.apply(i, self.points_i) - solution.apply(j, self.points_j)
        return np.linalg.norm(apart, axis=1)

    def weighted(self, factors: Array) -> Problem:
        """The problem with each match's weight multiplied by a factor (K,)."""
        factors = checks.non_negative("factors", factors, self.weights.shape)
        return replace(self, weights=self.weights * factors)

    def select(self, keep: Array) -> Problem:
        """Only the matches of a mask (K,), less the edges that those no longer determine."""
        weights = self.weighted(keep).weights
        rigid = compress(self.offsets, self.points_i, self.points_j, weights).rigid()
        counts = np.diff(np.concatenate([[0], np.cumsum(weights > 0)])[self.offsets])
        rigid &= counts >= MIN_MATCHES
        checks.require_connected(self.edges, rigid, "too few or collinear points left")
        rows = (weights > 0) & np.repeat(rigid, np.diff(self.offsets))
        return replace(
            self,
            edges=self.edges[rigid],
            offsets=np.concatenate([[0], np.cumsum(counts[rigid])]),
            points_i=self.points_i[rows],
            points_j=self.points_j[rows],
            weights=self.weights[rows],
        )
