"""SE(2) and SE(3) pose graphs with the objective of SE-Sync (Rosen et al., IJRR 2019)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.sync.problems import checks
from simsync_ros.sync.problems.problem import Problem, Solution

# Four points with zero mean whose mean outer product is the identity.
_TETRAHEDRON = np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
# Loose enough for measurements that passed through single precision.
_ROTATION_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class PoseGraph:
    """Minimise sum kappa |R_j - R_i R_ij|^2 + tau |t_j - t_i - R_i t_ij|^2, node 0 held fixed."""

    edges: Array  # (E, 2) node indices i, j
    rotations: Array  # (E, d, d) R_ij of the measured `i_from_j`; d is 2 or 3
    translations: Array  # (E, d) t_ij
    rotation_weights: Array  # (E,) kappa
    translation_weights: Array  # (E,) tau

    def __post_init__(self) -> None:
        edges = checks.edge_list(self.edges)
        count, d = len(edges), 2 if np.shape(self.rotations)[1:] == (2, 2) else 3
        rotations = checks.reals("rotations", self.rotations, (count, d, d))
        defects = checks.rotation_defects(rotations)
        if defects.max() > _ROTATION_TOLERANCE:
            raise InputError(f"the measurement of edge {defects.argmax()} is not a rotation")
        vars(self).update(
            {
                name: checks.non_negative(name, getattr(self, name), (count,))
                for name in ("rotation_weights", "translation_weights")
            },
            edges=edges,
            rotations=rotations,
            translations=checks.reals("translations", self.translations, (count, d)),
        )

    @property
    def node_count(self) -> int:
        """N, one more than the largest node index."""
        return int(self.edges.max()) + 1

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return self.translations.shape[1]

    def residuals(self, solution: Solution) -> Array:
        """The square root of each edge's term of the objective, (E,)."""
        i, j = self.edges.T
        turn = solution.rotations[j] - solution.rotations[i] @ self.rotations
        shift = solution.translations[j] - solution.apply(i, self.translations)
        return np.sqrt(
            self.rotation_weights * (turn**2).sum(axis=(1, 2))
            + self.translation_weights * (shift**2).sum(axis=1)
        )

    def weighted(self, factors: Array) -> PoseGraph:
        """The graph with each edge's term multiplied by a factor (E,)."""
        factors = checks.non_negative("factors", factors, self.rotation_weights.shape)
        return replace(
            self,
            rotation_weights=self.rotation_weights * factors,
            translation_weights=self.translation_weights * factors,
        )


def as_problem(graph: PoseGraph) -> Problem:
    """A fixed-scale problem with the same cost, and the same relaxation: four matches an edge.

    Every weight must be positive. A planar graph lies in z = 0.
    """
    rotations, translations = _spatial(graph.rotations, graph.translations)
    radii = np.sqrt(graph.rotation_weights / graph.translation_weights)
    points_j = radii[:, None, None] * _TETRAHEDRON
    points_i = points_j @ rotations.swapaxes(1, 2) + translations[:, None]
    corners = len(_TETRAHEDRON)
    return Problem(
        graph.edges,
        corners * np.arange(len(radii) + 1),
        points_i.reshape(-1, 3),
        points_j.reshape(-1, 3),
        np.repeat(graph.translation_weights / corners, corners),
        fixed_scale=True,
    )


def in_space(solution: Solution) -> Solution:
    """A planar solution as poses in z = 0; a spatial one as it is."""
    return Solution(solution.scales, *_spatial(solution.rotations, solution.translations))


def _spatial(rotations: Array, translations: Array) -> tuple[Array, Array]:
    count, d = translations.shape
    padded = np.tile(np.eye(3), (count, 1, 1))
    padded[:, :d, :d] = rotations
    return padded, np.pad(translations, ((0, 0), (0, 3 - d)))
