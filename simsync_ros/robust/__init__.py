"""Outlier rejection: GNC, ADAPT, TEASER and GMCR."""

from simsync_ros.robust.cliques.clique import Clique, maximum_clique
from simsync_ros.robust.loops import reject_false_loops
from simsync_ros.robust.pipelines import Filtered, filter_then_synchronize, synchronize_with_gnc
from simsync_ros.robust.registration.methods import Registration, register
from simsync_ros.robust.reweighting.graduated import gnc
from simsync_ros.robust.reweighting.noise import chi_square_bound
from simsync_ros.robust.reweighting.trimming import adapt, rejection_bound
from simsync_ros.robust.reweighting.weighted import Fit

__all__ = [
    "Clique",
    "Filtered",
    "Fit",
    "Registration",
    "adapt",
    "chi_square_bound",
    "filter_then_synchronize",
    "gnc",
    "maximum_clique",
    "register",
    "reject_false_loops",
    "rejection_bound",
    "synchronize_with_gnc",
]
