"""Chooses how many of a record's slowest cosines to average for its power at zero frequency.

More cosines mean less noise, but they must all lie where the spectrum is still flat. `power` is
[cosine, series]. Counts are fractional, so that rounding errors cannot make a result jump.
"""

import numpy as np
from scipy import special

from aosim.support.arrays import Array

FEWEST_COSINES = 4.0

_TOLERATED_DROOP = 1.05
_FALSE_ALARM = 1e-3


def running_mean(cumulative: Array, count: Array | float) -> Array:
    """The mean of each series' first `count` values, from their cumulative sums along axis 0."""
    whole = np.minimum(np.floor(count).astype(int), len(cumulative) - 1)
    series = np.arange(cumulative.shape[1])
    low = cumulative[whole - 1, series]
    high = cumulative[whole, series]
    return (low + (count - whole) * (high - low)) / count


def own_counts(power: Array, variance: Array, frames: int, most: float) -> Array:
    """Counts from each series' own lifetime: 32 at 300 lifetimes, where an AR(1) series droops 1 %.

    The count only ever falls, on evidence from more cosines than it keeps. For a flat spectrum such
    a choice does not bias their mean.
    """
    cumulative = power.cumsum(axis=0)
    count = np.full(power.shape[1], max(FEWEST_COSINES, min(most, len(power))))
    for _ in range(4):
        lifetime = np.maximum(running_mean(cumulative, count) / variance, 1e-9)
        count = np.clip(32 * (frames / (300 * lifetime)) ** 0.4, FEWEST_COSINES, count)
    return count


def shared_count(power: Array, typical_count: float) -> float:
    """A half to a third of the count at which the series' mean spectrum clearly begins to fall.

    One series cannot show a weak, slow tail under its noise, but many together can. With only a
    few, the count is lowered on suspicion: to half of `typical_count` for a single one.
    """
    level = running_mean(power.cumsum(axis=0), min(2 * typical_count, len(power)))
    if not level.any():
        return np.inf
    pooled = np.maximum((power[:, level > 0] / level[level > 0]).mean(axis=1), 1e-30)
    # Series may be copies of each other, so take the degrees of freedom from the scatter itself.
    scatter = np.mean((np.diff(pooled) / (pooled[1:] + pooled[:-1])) ** 2)
    freedom = max(1 / max(scatter, 1e-9) - 1, 1)
    ladder = np.unique(np.geomspace(1, len(pooled), 40).round().astype(int))
    head, whole = (grid.ravel() for grid in np.meshgrid(ladder, ladder))
    is_short = 2 * head <= whole
    head = head[is_short]
    whole = whole[is_short]
    total = pooled.cumsum()
    rest = np.maximum(total[whole - 1] - total[head - 1], 1e-30) / (whole - head)
    chance = special.fdtri(freedom * head, freedom * (whole - head), 1 - _FALSE_ALARM)
    shortfall = np.log(_TOLERATED_DROOP * chance * rest * head / total[head - 1])
    # The noisier the evidence, the later a droop shows, so the further to step back from it.
    retreat = 2 * np.minimum(chance**2, 1.5)
    # A steep penalty stands in for "the first count with no shortfall", which could jump.
    before_droop = (whole / retreat * np.exp(np.clip(150 * shortfall, 0, 20))).min()
    cautious = max(FEWEST_COSINES, typical_count * (freedom / 16) ** 0.25)
    return float(min(before_droop, cautious))


def exponential_droop(lifetime: Array, count: Array, frames: int) -> Array:
    """Mean power of `count` cosines over the power at zero, for an AR(1) series of this lifetime.

    It is usually 0.99. A mixture of time scales droops more, so this corrects the least to expect.
    """
    reach = np.pi * count * np.sqrt(np.maximum(lifetime**2 - 1, 0)) / (2 * frames)
    reach = np.clip(reach, 1e-6, 0.5)
    return np.arctan(reach) / reach


def shortfall(power: Array, count: float, shared: float) -> float:
    """How far lifetimes from `count` cosines are likely to be too low, as a logarithm.

    It follows from how the mean spectrum falls from those cosines to as many more. Where it is
    nearly flat, it falls as a parabola, and the error is a sixth of that fall. Where the `shared`
    count finds the record too short, the error goes as 1 / length, and so is the whole fall, which
    is what halving the record would lose.
    """
    few = min(round(count), len(power) // 2)
    level = power[: 8 * few].mean(axis=0)
    if not level.any():
        return 0.0
    pooled = (power[: 2 * few, level > 0] / level[level > 0]).mean(axis=1).clip(1e-30, None)
    fall = max(0, np.log(pooled[:few].sum() / pooled[few:].sum()))
    return float(fall * np.clip(2 - shared / FEWEST_COSINES, 1 / 6, 1))
