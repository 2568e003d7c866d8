"""Whole counts of photons from normal deviates, with an EMCCD's gain and read noise.

Each count is first estimated in float32, with no branch, so that many pixels go at once. The few
that lie within rounding of the next count are then worked out in full.
"""

import math

import numpy as np

from aosim.backends.cpu.compile import helper, kernel
from aosim.support.arrays import Array

_FEW_PHOTONS = 6.0  # below this mean the quantile is searched for, and above it a series serves
_UNSURE = np.float32(-1)
_f32 = np.float32
_INVERSES = tuple(_f32(1 / count) for count in range(1, 19))
_EXPONENTIAL = tuple(_f32((-1 / 16) ** n / math.factorial(n)) for n in range(8, -1, -1))
#: Of erfc, to 1.5e-7 (Abramowitz and Stegun 7.1.26), from the highest power down.
_ERFC = tuple(map(_f32, (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592)))


@helper
def _poisson(mean: float, deviate: float) -> float:
    """The count with the quantile of a normal deviate. The series is from Giles (2016)."""
    if mean >= _FEW_PHOTONS:
        root = math.sqrt(mean)
        skew = 1 / 3 + deviate * deviate / 6 - deviate * (2 + deviate * deviate) / (72 * root)
        return max(0.0, np.floor(mean + root * deviate + skew))
    count = 0.0
    term = math.exp(-mean)
    rest = 0.5 * math.erfc(-deviate / math.sqrt(2)) - term
    while rest > 0 and count < 60:
        count += 1
        term *= mean / count
        rest -= term
    return count


@helper
def _polynomial(terms: tuple[np.float32, ...], x: np.float32) -> np.float32:
    total = _f32(0)
    for term in terms:
        total = total * x + term
    return total


@helper
def _decay(x: np.float32) -> np.float32:
    """exp(-x) to 2e-6, for x of at least 0. Library functions do not vectorise."""
    value = _polynomial(_EXPONENTIAL, min(x, _f32(18)))
    for _ in range(4):
        value *= value
    return value


@helper
def _searched(mean: np.float32, deviate: np.float32) -> np.float32:
    """`_poisson` for a few photons, unless it is `_UNSURE`."""
    t = _f32(1) / (_f32(1) + _f32(0.3275911 / math.sqrt(2)) * abs(deviate))
    tail = _f32(0.5) * t * _polynomial(_ERFC, t) * _decay(_f32(0.5) * deviate * deviate)
    term = _decay(mean)
    rest = (tail if deviate < 0 else _f32(1) - tail) - term
    count = _f32(0)
    is_sure = abs(rest) > _f32(1e-5)
    for inverse in _INVERSES:
        count += _f32(1) if rest > 0 else _f32(0)
        term *= mean * inverse
        rest -= term
        is_sure &= abs(rest) > _f32(1e-5)
    return count if is_sure & (rest < 0) else _UNSURE


@helper
def _from_series(mean: np.float32, deviate: np.float32) -> np.float32:
    """`_poisson` for many photons, unless it is `_UNSURE`."""
    root = np.sqrt(mean)
    square = deviate * deviate
    skew = _f32(1 / 3) + square * _f32(1 / 6) - deviate * (_f32(2) + square) / (_f32(72) * root)
    value = mean + root * deviate + skew
    is_sure = abs(value - np.rint(value)) > _f32(1e-6) * (mean + _f32(10))
    return max(_f32(0), np.floor(value)) if is_sure else _UNSURE


@helper
def _multiplied(count: np.float32, excess: np.float32, deviate: np.float32) -> np.float32:
    """An EMCCD's gamma distribution, in the form of Wilson and Hilferty (1931)."""
    spread = (excess - _f32(1)) / (_f32(9) * max(count, _f32(1)))
    root = max(_f32(0), _f32(1) - spread + np.sqrt(spread) * deviate)
    return count * root * root * root


@kernel
def count_photons(
    light: Array, deviates: Array, photon: np.float32, read_noise: np.float32, excess: np.float32
) -> None:
    """Replace the shares of `light` [pixel] by noisy ones. `deviates` are as in `Device.detect`."""
    counts = np.empty(len(light), np.float32)
    drawn = deviates[0]
    for pixel in range(len(light)):
        mean = abs(light[pixel]) / photon
        few = _searched(min(mean, _f32(_FEW_PHOTONS)), drawn[pixel])
        many = _from_series(max(mean, _f32(_FEW_PHOTONS)), drawn[pixel])
        count = few if mean < _f32(_FEW_PHOTONS) else many
        counts[pixel] = count if abs(mean - _f32(_FEW_PHOTONS)) > _f32(1e-5) else _UNSURE
    for pixel in range(len(light)):
        if counts[pixel] == _UNSURE:
            counts[pixel] = _poisson(abs(light[pixel] + 0.0) / photon, drawn[pixel] + 0.0)

    if excess > 1:
        drawn = deviates[-1]
        for pixel in range(len(light)):
            counts[pixel] = _multiplied(counts[pixel], excess, drawn[pixel])
    if read_noise > 0:
        drawn = deviates[1]
        for pixel in range(len(light)):
            counts[pixel] += read_noise * drawn[pixel]
    for pixel in range(len(light)):
        light[pixel] = counts[pixel] * photon
