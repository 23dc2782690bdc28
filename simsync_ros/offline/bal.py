"""SIM-Sync on a BAL problem, as in section 4.4 of the paper.

There are no images, so an observation's depth is that of the file's point in the file's camera.
That is all that the file's poses are used for. The scale is fixed.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from simsync_ros.arrays import Array
from simsync_ros.geometry import DegenerateError
from simsync_ros.io.formats.bal import Bundle
from simsync_ros.robust import chi_square_bound
from simsync_ros.robust.pipelines import filter_edges
from simsync_ros.sync import Problem, Solution
from simsync_ros.sync.problems.checks import unreached
from simsync_ros.sync.problems.matches import MIN_MATCHES

PIXEL_NOISE = 1.0
_NEIGHBOURS = 8
_MOST_MATCHES = 300
_UNDISTORTION_STEPS = 20


def lift(bundle: Bundle) -> tuple[Array, Array]:
    """Each observation as a point (O, 3) in its camera, and its standard deviation (O,).

    The deviation is infinite for a point behind its camera or outside the lens model.
    """
    focal, k1, k2 = bundle.intrinsics[bundle.camera_of].T
    distorted = bundle.pixels / focal[:, None]
    target, stretch = (distorted**2).sum(axis=1), np.ones(len(focal))
    with np.errstate(all="ignore"):
        for _ in range(_UNDISTORTION_STEPS):  # Newton on c (1 + k1 c^2 r^2 + k2 c^4 r^4) = 1
            square = stretch**2 * target
            miss = stretch * (1 + square * (k1 + square * k2)) - 1
            stretch -= miss / (1 + square * (3 * k1 + 5 * square * k2))
    depths = bundle.in_cameras()[:, 2]
    usable = (np.abs(miss) < 1e-9) & (stretch > 0) & (depths > 0)
    rays = np.column_stack([distorted * np.where(usable, stretch, 0)[:, None], np.ones(len(focal))])
    return rays * depths[:, None], np.where(usable, PIXEL_NOISE * depths / focal, np.inf)


def lifted_problem(bundle: Bundle) -> Problem:
    """Matches between covisible cameras, unfiltered, weighted by their inverse variance."""
    points, deviations = lift(bundle)
    usable = np.flatnonzero(np.isfinite(deviations))
    keys = bundle.camera_of[usable] * len(bundle.points) + bundle.point_of[usable]
    usable = usable[np.unique(keys, return_index=True)[1]]
    # Row c lists the points of camera c, each with the number of its observation from 1.
    sightings = sparse.csr_matrix(
        (usable + 1, (bundle.camera_of[usable], bundle.point_of[usable])),
        shape=(len(bundle.rotations), len(bundle.points)),
    )
    edges, matches = _covisible_pairs(sightings), []
    for pair in edges:
        first, second = (sightings[camera] for camera in pair)
        _, in_first, in_second = np.intersect1d(first.indices, second.indices, return_indices=True)
        spaced = np.linspace(0, len(in_first) - 1, min(len(in_first), _MOST_MATCHES)).astype(int)
        i, j = first.data[in_first[spaced]] - 1, second.data[in_second[spaced]] - 1
        matches.append((points[i], points[j], 1 / (deviations[i] ** 2 + deviations[j] ** 2)))
    return Problem.from_matches(edges, matches, fixed_scale=True)


def filter_by_teaser(problem: Problem) -> Problem:
    """Keep each edge's largest consistent set of matches. Weights must be inverse variances."""
    return problem.select(filter_edges(problem, noise_bounds(problem), "teaser"))


def noise_bounds(problem: Problem) -> Array:
    """The largest residual (K,) that noise explains."""
    return chi_square_bound(1.0) / np.sqrt(problem.weights)


def file_poses(bundle: Bundle) -> Solution:
    """The bundle's cameras in the frame of its first."""
    rotations = bundle.rotations[0] @ bundle.rotations.swapaxes(1, 2)
    positions = bundle.translations[0] - np.einsum("kab,kb->ka", rotations, bundle.translations)
    return Solution(np.ones(len(rotations)), rotations, positions)


def reconstruct(bundle: Bundle, solution: Solution) -> Bundle:
    """The bundle with the solution's cameras, and each point at the mean of its observations."""
    lifted, deviations = lift(bundle)
    weights = deviations**-2.0
    placed = weights[:, None] * solution.apply(bundle.camera_of, lifted)
    count = len(bundle.points)
    totals = np.bincount(bundle.point_of, weights, count)[:, None]
    sums = np.column_stack([np.bincount(bundle.point_of, axis, count) for axis in placed.T])
    unseen = bundle.points @ bundle.rotations[0].T + bundle.translations[0]
    rotations = solution.rotations.swapaxes(1, 2)
    return replace(
        bundle,
        rotations=rotations,
        translations=-np.einsum("kab,kb->ka", rotations, solution.translations),
        points=np.divide(sums, totals, out=unseen, where=totals > 0),
    )


def _covisible_pairs(sightings: sparse.csr_matrix) -> Array:
    """Each camera's best neighbours by shared points, and a spanning tree to hold them together."""
    sees = sightings.sign()
    shared = (sees @ sees.T).toarray()
    np.fill_diagonal(shared, 0)
    shared[shared < MIN_MATCHES] = 0
    chosen = minimum_spanning_tree(sparse.csr_matrix(-shared)).toarray() != 0
    best = np.argsort(-shared, axis=1, kind="stable")[:, :_NEIGHBOURS]
    np.put_along_axis(chosen, best, True, axis=1)
    edges = np.argwhere(np.triu((chosen | chosen.T) & (shared > 0)))
    if len(apart := unreached(edges, len(shared))):
        raise DegenerateError(
            f"the graph is disconnected: camera {apart[0]} shares too few points, in front of "
            "both, with camera 0 or any camera joined to it"
        )
    return edges
