"""Outlier rejection: GNC, ADAPT, TEASER and GMCR."""

from simsync_ros.robust.graduated import gnc
from simsync_ros.robust.noise import chi_square_bound
from simsync_ros.robust.registration import Registration, register
from simsync_ros.robust.trimming import adapt, rejection_bound
from simsync_ros.robust.weighted import Fit

__all__ = [
    "Fit",
    "Registration",
    "adapt",
    "chi_square_bound",
    "gnc",
    "register",
    "rejection_bound",
]
