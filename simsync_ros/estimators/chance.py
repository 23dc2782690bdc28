"""Whether a set of inliers is more than wrong matches would give by chance."""

import math

import numpy as np
from scipy.special import bdtrc

from simsync_ros.arrays import Array
from simsync_ros.estimators.fit import Pose, PoseFit
from simsync_ros.estimators.matches import Matches

_SHUFFLES = 50
# GNC and ADAPT visit a few hundred poses. Counting every minimal sample of a large problem as
# tried would refuse poses that they find reliably.
_MOST_POSES_TRIED = 100_000


def false_alarms(matches: Matches[Pose], fit: PoseFit[Pose], inliers: Array) -> float:
    """About how many poses a search over wrong matches would find with support as good as this.

    The k best inliers each fit better than all but a share p of shuffled matches. One pose has the
    binomial chance of that, once the matches that any pose can be made to fit are taken off.
    """
    count, sample = len(matches), matches._sample_size
    shares = np.sort(_shuffled_shares(matches, fit)[inliers])[sample:]
    if not len(shares):
        return math.inf
    chance = bdtrc(np.arange(len(shares)), count - sample, shares).min()
    return float(chance * min(math.comb(count, sample), _MOST_POSES_TRIED))


def _shuffled_shares(matches: Matches[Pose], fit: PoseFit[Pose]) -> Array:
    """For each match, the share of shuffled matches of its kind that fit the pose as well."""
    rng, count = np.random.default_rng(0), len(matches)
    orders = np.array([rng.permutation(count) for _ in range(_SHUFFLES)])
    shuffled = np.array([matches._mismatched(order)._errors(fit) for order in orders])
    errors, shares = matches._errors(fit), np.ones(count)
    for kind in np.unique(matches._constraints):
        alike = matches._constraints == kind
        pool = np.sort(shuffled[alike & (orders != np.arange(count))])
        shares[alike] = (1 + np.searchsorted(pool, errors[alike], "right")) / (1 + len(pool))
    return shares
