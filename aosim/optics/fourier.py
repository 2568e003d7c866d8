"""The spatial frequencies that the system controls, and the square low-pass filter that keeps them.

A "Fourier vector" holds the means over the pupil of an image times f(n y) f(m x), where f is 1,
√2 cos or √2 sin. It is laid out as [sector, n, padded m], flattened.
"""

import functools
import math

import numpy as np

from aosim.optics.pupil import Pupil
from aosim.support.arrays import Array, round_up, stacked


def ring_frequencies(ring: int) -> list[tuple[int, int]]:
    """The (m, n) of half a square ring: (M, 0) to (M, M) to (-M, M) to (-M, 1)."""
    return (
        [(ring, n) for n in range(ring)]
        + [(m, ring) for m in range(ring, -ring, -1)]
        + [(-ring, n) for n in range(ring, 0, -1)]
    )


@functools.lru_cache(maxsize=4)
def _mode_table(order: int) -> Array:
    rings = range(1, order + 1)
    return np.array([(m, n, p) for r in rings for m, n in ring_frequencies(r) for p in (-1, 1)])


def mode_table(order: int) -> Array:
    """The (m, n, p) of each mode cos + p sin with |m|, |n| <= order, in the order of the basis."""
    return _mode_table(order).copy()


def ring_modes(ring: int) -> Array:
    """Indices of a ring's modes in `mode_table`."""
    return np.arange((2 * ring - 1) ** 2, (2 * ring + 1) ** 2) - 1


class FourierGrid:
    """The controlled spatial frequencies up to `order` cycles per pupil along each axis."""

    def __init__(self, pupil: Pupil, order: int) -> None:
        self.device = pupil.device
        self.pupil = pupil
        self.order = order
        self.shape = (4, order + 1, round_up(order + 1))
        self.size = math.prod(self.shape)
        self.modes = mode_table(order)
        #: The pupil's share of the square grid: the low-pass filter is this times the synthesis.
        self.fill = pupil.area / pupil.pixels**2
        self.waves = math.sqrt(2) * pupil.waves(np.arange(order + 1))
        self.waves[0, 0] = 1
        self._analysis = pupil.averaging_tables(self.waves)
        upload = pupil.device.upload
        self._synthesis = pupil.synthesis_tables(self.waves, self.fill)
        m, n, _ = self.modes[::2].T
        self._positions = upload(self.index(0, n, abs(m)).astype(np.int32))
        self._scales = upload(np.where(m * n == 0, math.sqrt(0.5), 0.5))
        self._signs = upload(np.sign(m).astype(np.float32))

    def analyse(self, folded: Array, out: Array) -> None:
        """Fourier vectors [..., size] of folded images."""
        self.pupil.analyse(self._analysis, stacked(folded, 3), self._as_sectors(out))

    def low_pass(self, vectors: Array, out: Array) -> None:
        """The filtered, folded images that have these Fourier vectors. They are not masked."""
        self.pupil.synthesise(self._synthesis, self._as_sectors(vectors), stacked(out, 3))

    def named_modes(self, vectors: Array) -> Array:
        """Means over the pupil of the images times cos + p sin, in the order of `modes`."""
        out = self.device.xp.empty((*vectors.shape[:-1], len(self.modes)), vectors.dtype)
        waves = vectors.reshape(-1, 4, self.size // 4)
        self.device.combine_waves(
            waves, self._positions, self._scales, self._signs, stacked(out, 1)
        )
        return out

    def _as_sectors(self, vectors: Array) -> Array:
        return stacked(vectors, 1).reshape(-1, *self.shape)

    def sector_entries(self, sector: int) -> tuple[Array, Array]:
        """The (n, m) that a sector has, ring by ring. A sine of frequency 0 does not exist."""
        n, m = np.mgrid[sector // 2 : self.order + 1, sector % 2 : self.order + 1].reshape(2, -1)
        by_ring = np.argsort(np.maximum(n, m), kind="stable")
        return n[by_ring], m[by_ring]

    def index(self, sector: int | Array, n: int | Array, m: int | Array) -> Array:
        """Positions in a Fourier vector."""
        return np.asarray(np.ravel_multi_index((sector, n, m), self.shape))

    def transposed_index(self, positions: Array) -> Array:
        """The positions of the waves that these become when x and y change places."""
        sector, n, m = np.unravel_index(positions, self.shape)
        return self.index(sector % 2 * 2 + sector // 2, m, n)
