"""From a speckle's PSD to the exposure that a planet needs."""

from aosim.analysis.halo import Halo
from aosim.analysis.legendre import legendre_high_pass, legendre_variance, variance_of_mean

__all__ = ["Halo", "legendre_high_pass", "legendre_variance", "variance_of_mean"]
