"""Spectra as the variance in each bin of a two-sided grid, in the order of an FFT."""

import numpy as np

from aosim.support.arrays import Array


def mirrored(power: Array) -> Array:
    """The spectrum [..., bin] at -f."""
    return np.roll(power[..., ::-1], 1, axis=-1)


def two_sided(half: Array) -> Array:
    """A real signal's function on the whole grid, from its values from zero to half the rate."""
    return np.concatenate([half, half[..., -2:0:-1].conj()], axis=-1)


def coarsened(power: Array, bins: int) -> Array:
    """The same spectrum on a grid of `bins`, a divisor of the present number."""
    ratio = power.shape[-1] // bins
    # The fine bin on the border between two coarse ones is shared between them.
    early, late = (
        np.roll(power, shift, axis=-1).reshape(*power.shape[:-1], bins, ratio) @ np.ones(ratio)
        for shift in (ratio // 2, (ratio - 1) // 2)
    )
    return (early + late) / 2


def one_sided_density(power: Array, bins: int, rate: float) -> Array:
    """The PSD [..., bins // 2 + 1] per Hz. Its trapezoidal integral is the variance."""
    coarse = coarsened(power, bins) * (bins / rate)
    return (coarse + mirrored(coarse))[..., : bins // 2 + 1]


def add_aliased(total: Array, first: int, power: Array) -> None:
    """Add consecutive bins from number `first` on, wrapping those beyond half the rate."""
    bins = total.shape[-1]
    while power.shape[-1]:
        first %= bins
        count = min(bins - first, power.shape[-1])
        total[..., first : first + count] += power[..., :count]
        first += count
        power = power[..., count:]
