"""Whether a measured map differs from a predicted one by more than its sampling error."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from aosim.support.arrays import Array

SIGMAS = 3.0

_BANDS = 3
_SECTORS = 6


class Zone(NamedTuple):
    """Part of an image, with its twin across the star if the two are alike, and its mean ratio."""

    separation: tuple[float, float]  #: λ/D
    angle_deg: tuple[float, float]  #: from +x towards +y
    ratio: float
    error: float


def significance(ratio: Array, error: Array) -> Array:
    """How many σ each ratio is from 1, if it scatters like a mean of squares with this `error`."""
    shape = error**-2.0
    below = special.ndtri(special.gammainc(shape, shape * ratio).clip(1e-300, None))
    above = -special.ndtri(special.gammaincc(shape, shape * ratio).clip(1e-300, None))
    return np.where(ratio < 1, below, above)


def mean_error(errors: Array, pixels_per_speckle: float) -> float:
    """The standard error of the mean of some pixels, of which `pixels_per_speckle` at a time vary
    together.
    """
    return float(np.sqrt(np.mean(errors**2) * min(1, pixels_per_speckle / len(errors))))


def median_error(values: Array, shares: Array, pixels_per_speckle: float) -> float:
    """The standard error of the median of some pixels, whose errors are these `shares` of them.

    It is the scatter of the count below the median, over the pixels' density there.
    """
    is_noisy = (values > 0) & (shares > 0)
    median = np.median(values) if is_noisy.any() else 0.0
    if not median > 0:
        return 0.0
    shares = shares[is_noisy]
    distance = np.log(values[is_noisy] / median) / shares
    below = special.ndtr(-distance)
    density = np.exp(-(distance**2) / 2) / shares
    scatter = np.sqrt(2 * np.pi * pixels_per_speckle * (below * (1 - below)).sum())
    nearest = shares[abs(distance).argmin()]  # a median is never worse than its own pixel
    return float(median * min(scatter / max(density.sum(), 1e-300), nearest))


def median_lifetime_error(
    values: Array, shares: Array, pixels_per_speckle: float, shortfall: float
) -> float:
    """The `median_error` of some lifetimes, with how far a short record leaves them too low.

    Each is a mean of a few squares, whose median lies under its mean by a third of its share's
    square. `shortfall` is the logarithm by which the record's length lowers them besides.
    """
    scatter = median_error(values, shares, pixels_per_speckle)
    if not scatter:
        return 0.0
    too_low = np.expm1(shortfall + np.nanmedian(shares) ** 2 / 3)
    return float(np.hypot(scatter, np.median(values) * too_low))


def differing_zones(
    x: Array, y: Array, ratio: Array, error: Array, pixels_per_speckle: float, circle: int = 180
) -> list[Zone]:
    """The zones whose mean ratio is not 1, the worst first. All arrays have one value a pixel.

    Angles repeat after `circle` degrees, which is 180 for an image with point symmetry.
    """
    radius = np.hypot(x, y)
    angle = np.degrees(np.arctan2(y, x)).round(9) % circle
    step = max(1, round(max(np.abs(x).max(), np.abs(y).max()) / _BANDS))
    edges = [*range(0, _BANDS * step, step), max(_BANDS * step, int(radius.max()) + 1)]
    zones = []
    for inner, outer in itertools.pairwise(edges):
        for start in range(0, circle, 180 // _SECTORS):
            end = start + 180 // _SECTORS
            inside = (inner <= radius) & (radius < outer) & (start <= angle) & (angle < end)
            if not inside.any():
                continue
            mean = ratio[inside].mean()
            spread = mean_error(error[inside], pixels_per_speckle)
            if abs(significance(mean, np.array(spread))) > SIGMAS:
                zones.append(Zone((inner, outer), (start, end), float(mean), spread))
    return sorted(zones, key=lambda zone: -max(zone.ratio, 1 / max(zone.ratio, 1e-300)))
