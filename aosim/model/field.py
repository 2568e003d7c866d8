"""The temporal spectra of a speckle's linear field in frozen flow, before any correction.

The field at a point k₀ is the pupil's mean of (path - piston) exp(-2πi k₀·x). It answers the
turbulence at k with g(k) = a(k - k₀) - a(k₀) a(k), where a is the pupil's own field, and a layer
with wind V brings that frequency at f = -k·V. So each layer's spectrum is an integral across its
wind.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, interpolate, special

from aosim.arrays import Array
from aosim.atmosphere.flow import Wind
from aosim.atmosphere.spectrum import path_spectrum, variance_beyond
from aosim.atmosphere.vibration import Line
from aosim.cpu.line_integrals import line_integrals
from aosim.errors import InputError
from aosim.model import binning
from aosim.model.quadrature import Axis
from aosim.optics.aperture import airy_field

_PIECES = 32  # of the table of a(k), per cycle per pupil; it is then right to 2e-7
_MARGIN = 24  # cycles per pupil integrated beyond the farthest point
_TAIL_POWER = 14 / 3  # beyond that, the variance above a frequency falls as this power
_FEWEST_BINS, _MOST_BINS = 1 << 14, 1 << 17
_MOST_EDGES = 1 << 21


class FieldSpectra(NamedTuple):
    """A speckle field's spectra, as variances [m²].

    The first two are [point, bin], and the rest are of the layers at rest.
    """

    power: Array  #: of ⟨E E*⟩
    pseudo: Array  #: of ⟨E E⟩, which is zero for a circular field
    still: Array
    still_pseudo: Array


class _Layer(NamedTuple):
    strength: float
    decorrelation_time: float
    first_bin: int
    edges: Array  #: the ranks, along the wind, of its bins' edges
    tail: Array  #: each bin's share of what lies beyond the last node, at positive frequencies


class FieldModel:
    """The open-loop field's spectra, for points up to `farthest` cycles per pupil from the star,
    sampled at `rate` [Hz].
    """

    def __init__(
        self,
        winds: Sequence[Wind],
        outer_scale: float,
        diameter: float,
        obscuration: float,
        rate: float,
        farthest: float,
        lines: Sequence[Line] = (),
    ) -> None:
        self.rate, self.obscuration, self._diameter = rate, obscuration, diameter
        self._outer_scale, self.strength = outer_scale, sum(w.r0 ** (-5 / 3) for w in winds)
        limit, finest = farthest + _MARGIN, min(max(diameter / outer_scale, 1e-10), 1)
        # g² holds nothing finer than one cycle per pupil, so half of that is enough for a sum.
        self.across = Axis(limit, 1 / 2, finest, 2)
        self._along = Axis(limit, 1 / 4, finest, 3)
        pieces = np.arange(math.ceil(_PIECES * (1.5 * limit + farthest + 2)))
        self.airy = interpolate.CubicSpline(
            pieces / _PIECES, airy_field(pieces / _PIECES, obscuration), bc_type="clamped"
        )
        self._table = np.ascontiguousarray(self.airy.c.T / _PIECES ** np.arange(3, -1, -1))
        self._weights = self.node_variances(self._along)

        moving = [wind for wind in winds if wind.speed > 0]
        slowest = min((wind.speed for wind in moving), default=math.inf)
        # The pupil sets the width of each layer's peak, and the outer scale that of the one at
        # zero.
        needed = rate * max(4 * diameter, 3.2 * min(outer_scale, 5 * diameter)) / slowest
        self._resting = [wind for wind in winds if wind.speed == 0]
        slow = [6 * x.decorrelation_time for x in self._resting if x.decorrelation_time < math.inf]
        narrowest = rate * max([0, *slow, *(2 / line.sigma for line in lines)])
        needed = max(needed, narrowest)
        self.bins = 1 << math.ceil(math.log2(min(max(needed, _FEWEST_BINS), _MOST_BINS)))
        self.resolves_corrected = max(4 * diameter * rate / slowest, narrowest) <= self.bins
        self.resolves_uncorrected = self.resolves_corrected and (
            not moving or 3.2 * outer_scale * rate / slowest <= self.bins
        )
        self._vibrations = [(line.direction, self._line_shape(line)) for line in lines]
        self._layers: dict[float, list[_Layer]] = defaultdict(list)
        for wind in moving:
            self._layers[wind.direction].append(self._layer(wind))
        edges = [len(layer.edges) for layers in self._layers.values() for layer in layers]
        self.values_per_point = max([self.bins, *edges])

    def node_variances(self, along: Axis) -> Array:
        """The variance [m²] at each [positive node of `along`, node across], for r0 = 1 m."""
        frequency = np.hypot(along.nodes[along.positive, None], self.across.nodes) / self._diameter
        area = np.outer(along.weights[along.positive], self.across.weights) / self._diameter**2
        return path_spectrum(frequency, self._outer_scale) * area

    def variance_beyond(self, frequency: float) -> float:
        """The path's variance [m²] outside a square of this half-width, in cycles per pupil."""
        return self.strength * variance_beyond(frequency / self._diameter, self._outer_scale)

    def _layer(self, wind: Wind) -> _Layer:
        step, last = self.rate / self.bins * self._diameter / wind.speed, self._along.nodes[-1]
        reach = math.ceil(last / step)
        if 2 * reach > _MOST_EDGES:
            raise InputError(
                f"loop.rate: a wind of {wind.speed:g} m/s moves so far between frames that the "
                "model cannot follow it. Raise the rate, or use aosim run."
            )
        edges = ((np.arange(-reach, reach + 2) - 0.5) * step).clip(-last, last)
        outer = np.maximum((np.arange(max(3 * reach, self.bins)) - 0.5) * step, last)
        tail = np.zeros(self.bins)
        binning.add_aliased(tail, 0, -np.diff((outer / last) ** -_TAIL_POWER))
        return _Layer(
            wind.r0 ** (-5 / 3), wind.decorrelation_time, -reach, self._along.rank(edges), tail
        )

    def _line_shape(self, line: Line) -> Array:
        """The tilt's variance [rad²] in each bin."""
        step, shape = self.rate / self.bins, np.zeros(self.bins)
        first, last = (math.floor((line.frequency + x * line.sigma) / step) for x in (-8, 8))
        edges = (np.arange(first, last + 3) - 0.5) * step
        binning.add_aliased(
            shape, first, np.diff(special.ndtr((edges - line.frequency) / line.sigma))
        )
        return line.rms**2 * (shape + binning.mirrored(shape)) / 2

    def _lines(self, points: Array, direction: float) -> Array:
        """The variance at each [node along the wind, power or pseudo, point], by rising f."""
        cosine, sine = math.cos(math.radians(direction)), math.sin(math.radians(direction))
        turned = _PIECES * points @ np.array([[cosine, -sine], [sine, cosine]])
        along, across = self._along.nodes[self._along.positive], self.across.nodes
        ahead, behind, mixed = line_integrals(
            turned, _PIECES * along, _PIECES * across, self._weights, self._table
        )
        return np.concatenate([np.stack([ahead, mixed], 1)[::-1], np.stack([behind, mixed], 1)])

    def spectra(self, points: Array) -> FieldSpectra:
        """The field's spectra at `points` [point, (m, n)]."""
        along, (m, n) = self._along, points.T
        # Layers are summed by their decorrelation time, which then broadens each sum.
        totals: dict[float, Array] = defaultdict(lambda: np.zeros((2, len(points), self.bins)))
        tails: dict[float, list[tuple[Array, Array]]] = defaultdict(list)
        for direction, layers in self._layers.items():
            lines = self._lines(points, direction)
            cumulative = interpolate.CubicSpline(along.ranks, lines).antiderivative()
            # Four nodes span one ring of the Airy pattern.
            level = along.nodes[-1] / along.weights[-1] / _TAIL_POWER
            low, high = level * lines[:4].mean(axis=0), level * lines[-4:].mean(axis=0)
            for strength, time, first_bin, edges, tail in layers:
                power = strength * np.diff(cumulative(edges), axis=0)
                binning.add_aliased(totals[time], first_bin, power.transpose(1, 2, 0))
                tails[time] += [(strength * low, binning.mirrored(tail)), (strength * high, tail)]
        for time, pairs in tails.items():
            totals[time] += np.stack([x for x, _ in pairs], axis=-1) @ np.array(
                [x for _, x in pairs]
            )
        still = np.zeros((2, len(points)))
        variance = self._lines(points, 0).sum(axis=0) if self._resting else still
        for wind in self._resting:
            place = (
                still
                if wind.decorrelation_time == math.inf
                else totals[wind.decorrelation_time][..., 0]
            )
            place += wind.r0 ** (-5 / 3) * variance
        total, lags = totals[math.inf], np.arange(self.bins // 2 + 1) / self.rate
        for time in sorted(set(totals) - {math.inf}):
            total += fft.irfft(fft.rfft(totals[time]) * np.exp(-((lags / time) ** 2)))
        for direction, shape in self._vibrations:
            # A tilt moves the Airy pattern, so its field is that pattern's slope, and imaginary.
            slope = self.airy(np.hypot(m, n), 1) * np.cos(
                np.arctan2(n, m) - math.radians(direction)
            )
            total += np.array([1, -1])[:, None, None] * np.outer(
                (slope * self._diameter / (2 * np.pi)) ** 2, shape
            )
        return FieldSpectra(total[0].clip(0, None), total[1], *still)
