"""What every solver returns."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

from simsync_ros.arrays import Array
from simsync_ros.estimators.minimize import Minimum, suboptimality

Pose = TypeVar("Pose")

_CERTIFIED_SUBOPTIMALITY = 1e-6


@dataclass(frozen=True, eq=False)
class PoseFit(Generic[Pose]):
    """A pose, its sum of squared residuals under `weights`, and a sum that no pose goes below.

    `suboptimality` is the gap between the two relative to the cost, so it changes neither with the
    unit of length nor with a common factor on the weights.
    """

    pose: Pose
    weights: Array = field(repr=False)
    cost: float
    lower_bound: float
    suboptimality: float
    _minimum: Minimum = field(repr=False)

    @property
    def certified(self) -> bool:
        """Whether the pose is proven to be the global optimum for these matches and weights."""
        return self.suboptimality <= _CERTIFIED_SUBOPTIMALITY


def pose_fit(
    pose: Pose, weights: Array, cost: float, minimum: Minimum, unit: float = 1.0
) -> PoseFit[Pose]:
    """The fit of a pose that has this cost; `unit` is the cost for which x' C x is one."""
    size, bound = unit * minimum.size, max(minimum.bound.value, 0.0)
    gap = suboptimality(cost / size, bound)
    return PoseFit(pose, weights, float(cost), size * bound, gap, minimum)


def minimum_of(fit: PoseFit[Pose] | None) -> Minimum | None:
    """What the next solve can start from."""
    return None if fit is None else fit._minimum
