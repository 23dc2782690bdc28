"""The verdict on a solution, given a lower bound.

Poses are certified if they are feasible and the gap is a small share of their cost. Infeasible
poses can cost less than the optimum. The paper's eta alone would pass anything with small weights,
because of the 1 in its denominator. A floor on the gap allows for rounding in exact data.

A certified optimum need not be unique or sharp: a long corridor can bend at almost no cost.
"""

from dataclasses import dataclass

import numpy as np

from simsync_ros.sync.problems import checks
from simsync_ros.sync.problems.problem import Solution
from simsync_ros.sync.search.manifold import to_poses
from simsync_ros.sync.search.objective import Objective

# The largest gap, as a share of the cost, that is certified. It bounds the paper's eta too.
TOLERANCE = 1e-6


@dataclass(frozen=True)
class Certificate:
    """No feasible poses cost less than `lower_bound`; these cost `cost`."""

    cost: float
    lower_bound: float
    suboptimality: float  # eta, equation (18) of SIM-Sync
    certified: bool
    solve_seconds: float
    reason: str = ""  # why it is not certified


def suboptimality(cost: float, bound: float) -> float:
    """The paper's eta."""
    return (cost - bound) / (1 + abs(cost) + abs(bound))


def closes(cost: float, bound: float, resolution: float) -> bool:
    """Whether a bound proves a cost optimal. Eta alone would pass anything with tiny weights."""
    return (
        abs(cost - bound) <= TOLERANCE * cost + resolution
        and abs(suboptimality(cost, bound)) <= TOLERANCE
    )


def cost_of(objective: Objective, solution: Solution) -> float:
    """The cost of a solution as it stands."""
    return objective.evaluate(to_poses(objective, solution))[0] + objective.penalty(solution.scales)


def infeasibility(objective: Objective, solution: Solution) -> str:
    """What keeps the poses from being a candidate at all; empty if nothing does."""
    scales, rotations, limit = solution.scales, solution.rotations, checks.FEASIBILITY_TOLERANCE
    if scales.min() <= 0:
        return f"the scale of node {scales.argmin()} is {scales.min():g}, not positive"
    defects = checks.rotation_defects(rotations)
    if defects.max() > limit:
        node = defects.argmax()
        fault = "a reflection" if np.linalg.det(rotations[node]) < 0 else "not orthogonal"
        return f"the rotation of node {node} is {fault}"
    if objective.fixed_scale and np.abs(scales - 1).max() > limit:
        node = np.abs(scales - 1).argmax()
        return f"the scale is fixed, but that of node {node} is {scales[node]:.12g}"
    extent = np.sqrt(objective.stiffness[0] / objective.blocks[0][0, -1, -1])
    turned = np.abs(rotations[0] - np.eye(objective.dimension)).max()
    if max(abs(scales[0] - 1), turned, np.abs(solution.translations[0]).max() / extent) > limit:
        return "the anchor, node 0, is not at the identity"
    return ""


def judge(
    cost: float, bound: float, resolution: float, seconds: float, fault: str = "", cause: str = ""
) -> Certificate:
    """The certificate of poses with the given `fault`, if any. `cause` explains an open gap."""
    certified = not fault and closes(cost, bound, resolution)
    if certified:
        bound = min(bound, cost)
    elif not fault:
        fault = f"the cost exceeds the lower bound by {cost - bound:.3g}: {cause}"
    return Certificate(cost, bound, suboptimality(cost, bound), certified, seconds, fault)
