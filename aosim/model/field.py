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

from aosim.atmosphere.flow import Wind
from aosim.atmosphere.spectrum import path_spectrum, variance_beyond
from aosim.atmosphere.vibration import Line
from aosim.backends.cpu.wave_products import wave_products
from aosim.errors import InputError
from aosim.model import binning, views
from aosim.model.quadrature import Axis
from aosim.model.views import CrossSpectra, FieldSpectra, View
from aosim.optics.aperture import airy_field
from aosim.support.arrays import Array

_PIECES = 32  # of the table of a(k), per cycle per pupil; it is then right to 2e-7
_MARGIN = 24  # cycles per pupil integrated beyond the farthest point
_TAIL_POWER = 14 / 3  # beyond that, the variance above a frequency falls as this power
_FEWEST_BINS = 1 << 14
_MOST_BINS = 1 << 17
_MOST_EDGES = 1 << 21
_ROWS_AT_ONCE = 16  # of nodes, so that their products stay in the cache


class _Layer(NamedTuple):
    strength: float
    decorrelation_time: float
    height: float
    first_bin: int
    edges: Array  #: the ranks, along the wind, of its bins' edges
    tail: Array  #: each bin's share of what lies beyond the last node, at positive frequencies


class FieldModel:
    """The open-loop field's spectra, for points up to `farthest` cycles per pupil from the star,
    sampled at `rate` [Hz].

    They are of each pair of `seen` views. The number of their bins is a multiple of `ratio`.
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
        seen: Sequence[View] = (View(),),
        ratio: int = 1,
    ) -> None:
        self.views = tuple(seen)
        self.winds = winds
        self._components = views.components(len(seen))
        self.rate = rate
        self.obscuration = obscuration
        self._diameter = diameter
        self._outer_scale = outer_scale
        self.strength = sum(w.r0 ** (-5 / 3) for w in winds)
        limit = farthest + _MARGIN
        finest = min(max(diameter / outer_scale, 1e-10), 1)
        # g² holds nothing finer than one cycle per pupil, so half of that is enough for a sum.
        # A beam's offset, and the spread of its light, add to the pupil's width.
        top = max(x.height for x in winds)
        beams = [x for view in seen for x in view.beams]
        apart = max(abs(x.offset(top)) + x.fresnel * top * farthest / diameter for x in beams)
        density = max(1, 0.8 + apart / diameter)
        self.across = Axis(limit, 1 / 2 / density, finest, 2)
        self._along = Axis(limit, 1 / 4 / density, finest, 3)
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
        needed = max(min(needed, _MOST_BINS) / ratio, _FEWEST_BINS)
        self.bins = ratio << math.ceil(math.log2(needed))
        self.resolves_corrected = max(4 * diameter * rate / slowest, narrowest) <= self.bins
        self.resolves_uncorrected = self.resolves_corrected and (
            not moving or 3.2 * outer_scale * rate / slowest <= self.bins
        )
        self._vibrations = [(line.direction, self._line_shape(line)) for line in lines]
        self._layers: dict[float, list[_Layer]] = defaultdict(list)
        for wind in moving:
            self._layers[wind.direction].append(self._layer(wind))
        edges = [len(layer.edges) for layers in self._layers.values() for layer in layers]
        self.values_per_point = max([self.bins, *edges]) * len(seen)

    def node_variances(self, along: Axis) -> Array:
        """The variance [m²] at each [positive node of `along`, node across], for r0 = 1 m."""
        frequency = np.hypot(along.nodes[along.positive, None], self.across.nodes) / self._diameter
        area = np.outer(along.weights[along.positive], self.across.weights) / self._diameter**2
        return path_spectrum(frequency, self._outer_scale) * area

    def variance_beyond(self, frequency: float) -> float:
        """The path's variance [m²] outside a square of this half-width, in cycles per pupil."""
        return self.strength * variance_beyond(frequency / self._diameter, self._outer_scale)

    def _layer(self, wind: Wind) -> _Layer:
        step = self.rate / self.bins * self._diameter / wind.speed
        last = self._along.nodes[-1]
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
        facts = wind.r0 ** (-5 / 3), wind.decorrelation_time, wind.height
        return _Layer(*facts, -reach, self._along.rank(edges), tail)

    def _line_shape(self, line: Line) -> Array:
        """The tilt's variance [rad²] in each bin."""
        step = self.rate / self.bins
        shape = np.zeros(self.bins)
        first, last = (math.floor((line.frequency + x * line.sigma) / step) for x in (-8, 8))
        edges = (np.arange(first, last + 3) - 0.5) * step
        binning.add_aliased(
            shape, first, np.diff(special.ndtr((edges - line.frequency) / line.sigma))
        )
        return line.rms**2 * (shape + binning.mirrored(shape)) / 2

    def _lines(
        self, points: Array, direction: float, heights: Sequence[float]
    ) -> dict[float, Array]:
        """For each height, the variances [node along the wind, power or pseudo, component, point].

        The nodes are by rising f.
        """
        turn = math.radians(direction)
        heights = sorted(set(heights))
        cosine = math.cos(turn)
        sine = math.sin(turn)
        turned = _PIECES * points @ np.array([[cosine, -sine], [sine, cosine]])
        along = self._along.nodes[self._along.positive]
        across = self.across.nodes
        sums = np.empty((len(heights), 2, len(along), 2, len(self._components), len(points)))
        for rows in (slice(x, x + _ROWS_AT_ONCE) for x in range(0, len(along), _ROWS_AT_ONCE)):
            products = wave_products(turned, _PIECES * along[rows], _PIECES * across, self._table)
            for height, at_height in zip(heights, sums, strict=True):
                weights = self._weights[rows, :, None] * np.ones((2, 2, 1, 1, 1))
                if self.views != (View(),):
                    frequencies = along[rows] / self._diameter, across / self._diameter
                    weights = weights * views.pair_weights(self.views, *frequencies, height, turn)
                for sign, kind in np.ndindex(2, 2):
                    product = products[2 if kind else sign] @ weights[sign, kind]
                    at_height[sign, rows, kind] = product.swapaxes(1, 2)
        return {z: np.concatenate([x[0, ::-1], x[1]]) for z, x in zip(heights, sums, strict=True)}

    def spectra(self, points: Array) -> FieldSpectra:
        """The spectra of the first view at `points` [point, (m, n)]."""
        return views.own_spectra(self.cross_spectra(points), 0)

    def cross_spectra(self, points: Array) -> CrossSpectra:
        """The spectra of each pair of views at `points` [point, (m, n)]."""
        along = self._along
        m, n = points.T
        shape = (2, len(self._components), len(points))
        # Layers are summed by their decorrelation time, which then broadens each sum.
        totals: dict[float, Array] = defaultdict(lambda: np.zeros((*shape, self.bins)))
        tails: dict[float, list[tuple[Array, Array]]] = defaultdict(list)
        level = along.nodes[-1] / along.weights[-1] / _TAIL_POWER
        for direction, layers in self._layers.items():
            for height, lines in self._lines(points, direction, [x.height for x in layers]).items():
                cumulative = interpolate.CubicSpline(along.ranks, lines).antiderivative()
                # Four nodes span one ring of the Airy pattern.
                low = level * lines[:4].mean(axis=0)
                high = level * lines[-4:].mean(axis=0)
                for strength, time, _, first_bin, edges, tail in (
                    x for x in layers if x.height == height
                ):
                    power = strength * np.diff(cumulative(edges), axis=0)
                    binning.add_aliased(totals[time], first_bin, np.moveaxis(power, 0, -1))
                    tails[time] += [
                        (strength * low, binning.mirrored(tail)),
                        (strength * high, tail),
                    ]
        for time, pairs in tails.items():
            levels, shapes = zip(*pairs, strict=True)
            totals[time] += np.stack(levels, axis=-1) @ np.array(shapes)

        still = np.zeros(shape)
        resting = self._lines(points, 0, [x.height for x in self._resting]) if self._resting else {}
        for wind in self._resting:
            time = wind.decorrelation_time
            place = still if time == math.inf else totals[time][..., 0]
            place += wind.r0 ** (-5 / 3) * resting[wind.height].sum(axis=0)
        total = totals[math.inf]
        lags = np.arange(self.bins // 2 + 1) / self.rate
        for time in sorted(set(totals) - {math.inf}):
            total += fft.irfft(fft.rfft(totals[time]) * np.exp(-((lags / time) ** 2)))
        # A tilt moves the Airy pattern, so its field is that pattern's slope, and imaginary. Every
        # view has it alike.
        signs = np.outer([1, -1], [not is_imaginary for *_, is_imaginary in self._components])
        for direction, line in self._vibrations:
            slope = self.airy(np.hypot(m, n), 1) * np.cos(
                np.arctan2(n, m) - math.radians(direction)
            )
            total += signs[..., None, None] * np.outer(
                (slope * self._diameter / (2 * np.pi)) ** 2, line
            )
        return views.assemble(len(self.views), total, still)
