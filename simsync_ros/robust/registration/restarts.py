"""Registration by GNC or ADAPT: in haste, then as published, then on neighbourhoods."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry.alignment import DegenerateError
from simsync_ros.geometry.sim3 import Sim3
from simsync_ros.robust.registration.matches import MINIMAL_MATCHES, Matches, lengths, spread_evenly
from simsync_ros.robust.reweighting.graduated import gnc
from simsync_ros.robust.reweighting.trimming import adapt
from simsync_ros.robust.reweighting.weighted import Fit

Method = Callable[..., Fit[Sim3]]

PUBLISHED: dict[str, Method] = {
    "gnc-tls": partial(gnc, loss="tls"),
    "gnc-gm": partial(gnc, loss="gm"),
    "adapt": adapt,
}
_HASTY: dict[str, Method] = {
    "gnc-tls": partial(gnc, loss="tls", growth=6.0),
    "gnc-gm": partial(gnc, loss="gm", growth=6.0),
    "adapt": partial(adapt, discount=0.5),
}
_RESTARTS = 12
_NEIGHBOURHOOD_SHARE = 0.25
_NEIGHBOURHOOD_SIZES = (5, 500)


def propose_by_reweighting(method: str, matches: Matches) -> Iterator[Sim3]:
    """Candidates for `target_from_source`, the cheapest first."""
    hasty = run_once(_HASTY[method], matches)
    # Only a majority rules out that the slow schedule would find a larger set elsewhere.
    if hasty is not None and 2 * len(hasty.inliers) > len(matches):
        yield hasty.estimate
    for part in _parts(matches):
        if (fit := run_once(PUBLISHED[method], part)) is not None:
            yield fit.estimate


def run_once(method: Method, matches: Matches) -> Fit[Sim3] | None:
    """One run over these matches; None if they are collinear."""
    try:
        return method(
            matches.solve, matches.residuals, len(matches), matches.bounds, minimum=MINIMAL_MATCHES
        )
    except DegenerateError:
        return None


def _parts(matches: Matches) -> Iterator[Matches]:
    """Inliers that are close in one cloud are close in the other, and outliers rarely are.

    So the matches nearest to an inlier in both clouds hold a larger share of inliers, and none of
    the distant points whose leverage misleads a least-squares start.
    """
    yield matches
    size = int(np.clip(_NEIGHBOURHOOD_SHARE * len(matches), *_NEIGHBOURHOOD_SIZES))
    if size >= len(matches):
        return
    for centre in spread_evenly(len(matches), _RESTARTS):
        ranks = np.maximum(_ranks(matches.source, centre), _ranks(matches.target, centre))
        yield matches.take(np.argsort(ranks, kind="stable")[:size])


def _ranks(points: Array, centre: int) -> Array:
    return np.argsort(np.argsort(lengths(points - points[centre]), kind="stable"))
