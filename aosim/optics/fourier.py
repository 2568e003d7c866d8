"""The spatial frequencies that the system controls, and the square low-pass filter that keeps them.

A "Fourier vector" holds the means over the pupil of an image times f(n y) f(m x), where f is 1,
√2 cos or √2 sin. It is laid out as [sector, n, padded m], flattened.
"""

import math

import numpy as np

from aosim.arrays import Array, empty, padded, round_up
from aosim.cpu import separable
from aosim.cpu.named_modes import combine_waves
from aosim.optics.pupil import Pupil


def ring_frequencies(ring: int) -> list[tuple[int, int]]:
    """The (m, n) of half a square ring: (M, 0) to (M, M) to (-M, M) to (-M, 1)."""
    return (
        [(ring, n) for n in range(ring)]
        + [(m, ring) for m in range(ring, -ring, -1)]
        + [(-ring, n) for n in range(ring, 0, -1)]
    )


def mode_table(order: int) -> Array:
    """(m, n, p) of each mode cos + p sin with |m|, |n| <= order, in the order of the basis."""
    rings = range(1, order + 1)
    return np.array([(m, n, p) for r in rings for m, n in ring_frequencies(r) for p in (-1, 1)])


def ring_modes(ring: int) -> Array:
    """Indices of a ring's modes in `mode_table`."""
    return np.arange((2 * ring - 1) ** 2, (2 * ring + 1) ** 2) - 1


class FourierGrid:
    """Frequencies up to `order` cycles per pupil along each axis."""

    def __init__(self, pupil: Pupil, order: int) -> None:
        self.pupil, self.order = pupil, order
        self.shape = (4, order + 1, round_up(order + 1))
        self.size = math.prod(self.shape)
        self.modes = mode_table(order)
        #: The pupil's share of the square grid: the low-pass filter is this times the synthesis.
        self.fill = pupil.area / pupil.pixels**2
        self.waves = math.sqrt(2) * pupil.waves(np.arange(order + 1))
        self.waves[0, 0] = 1
        self._analysis = pupil.averaging_tables(self.waves)
        self._synthesis = padded(self.fill * self.waves.transpose(0, 2, 1)), padded(self.waves)
        m, n, _ = self.modes[::2].T
        scales = np.where(m * n == 0, math.sqrt(0.5), 0.5)
        self._named = self.index(0, n, abs(m)), scales, np.sign(m)

    def analyse(self, parts: Array, out: Array) -> None:
        """Fourier vectors [frame, size] of folded images."""
        left, right = self._analysis
        separable.transform(left, parts, right, out.reshape(len(out), *self.shape))

    def low_pass(self, vectors: Array, out: Array | None = None) -> Array:
        """The filtered, folded images that have these Fourier vectors. They are not masked."""
        if out is None:
            out = empty(len(vectors), *self.pupil.parts_shape)
        left, right = self._synthesis
        separable.transform(left, vectors.reshape(len(vectors), *self.shape), right, out)
        return out

    def named_modes(self, vectors: Array) -> Array:
        """Means over the pupil of the images times cos + p sin, in the order of `modes`."""
        out = np.empty((len(vectors), len(self.modes)), vectors.dtype)
        combine_waves(vectors.reshape(len(vectors), 4, -1), *self._named, out)
        return out

    def sector_entries(self, sector: int) -> tuple[Array, Array]:
        """The (n, m) that a sector has, ring by ring. A sine of frequency 0 does not exist."""
        n, m = np.mgrid[sector // 2 : self.order + 1, sector % 2 : self.order + 1].reshape(2, -1)
        by_ring = np.argsort(np.maximum(n, m), kind="stable")
        return n[by_ring], m[by_ring]

    def index(self, sector: int | Array, n: int | Array, m: int | Array) -> Array:
        """Positions in a Fourier vector."""
        return np.asarray(np.ravel_multi_index((sector, n, m), self.shape))
