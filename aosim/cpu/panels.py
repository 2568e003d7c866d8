"""Products of block-sparse matrices with a few vectors or with many.

BLAS repacks its matrix on every call, which is most of the cost when the loop has only two frames
to multiply. Here a matrix is packed once, without its zeros, in the order in which it is read.
"""

from collections.abc import Iterable

import numpy as np

from aosim.arrays import Array, empty, require_float32, zeros
from aosim.cores import split
from aosim.cpu.compile import helper, kernel
from aosim.cpu.simd import LANES, broadcast, fma, load, splat, store
from aosim.device import Factor, Submatrix

_HEIGHT = 3 * LANES  # with four vectors, twelve sums: as many as AVX2 has registers for
_LARGE_BYTES = 1 << 23  # beyond this, two cores read a matrix from memory faster than one does


class PanelProduct:
    """A product of block-sparse matrices, packed for the CPU and applied in turn."""

    def __init__(self, *factors: Factor) -> None:
        *self._inner, self._last = (_PanelMatrix(*factor) for factor in factors)

    def apply(self, vectors: Array, out: Array | None = None) -> Array:
        """The product with each of `vectors` [..., column]."""
        rows = vectors.reshape(-1, vectors.shape[-1])
        for factor in self._inner:
            rows = factor.apply(rows, np.empty((len(rows), factor.shape[0]), np.float32))
        shape = *vectors.shape[:-1], self._last.shape[0]
        if out is None:
            out = empty(*shape)
        require_float32(out, *shape)
        self._last.apply(rows, out.reshape(len(rows), shape[-1]))
        return out

    def add_to(self, vectors: Array, out: Array) -> None:
        """Add the product with each of `vectors` to `out`."""
        out += self.apply(vectors)


class _PanelMatrix:
    def __init__(self, shape: tuple[int, int], submatrices: Iterable[Submatrix]) -> None:
        self.shape = shape
        panels = []
        for rows, columns, values in submatrices:
            for top in range(0, len(rows), _HEIGHT):
                panel = values[top : top + _HEIGHT]
                panels.append((rows[top : top + _HEIGHT], columns, panel, panel.any(axis=0)))
        self._starts = np.cumsum([0] + [used.sum() for *_, used in panels])
        self._heights = np.array([len(rows) for rows, *_ in panels])
        self._rows = np.zeros((len(panels), _HEIGHT), np.uint32)
        self._columns = np.zeros(self._starts[-1], np.uint32)
        self._values = zeros(int(self._starts[-1]), _HEIGHT)
        for index, (rows, columns, panel, used) in enumerate(panels):
            span = slice(self._starts[index], self._starts[index + 1])
            self._rows[index, : len(rows)] = rows
            self._columns[span] = columns[used]
            self._values[span, : len(rows)] = panel.T[used]
        if self._rows.max() >= shape[0] or self._columns.max(initial=0) >= shape[1]:
            raise ValueError(f"a submatrix lies outside the shape {shape}")
        self._blank = np.setdiff1d(np.arange(shape[0]), np.concatenate([p[0] for p in panels]))

    def apply(self, vectors: Array, out: Array) -> Array:
        require_float32(vectors, len(vectors), self.shape[1])
        layout = self._values, self._starts, self._columns, self._rows, self._heights, self._blank
        if self._values.nbytes < _LARGE_BYTES:
            _multiply(*layout, 0, len(self._rows), vectors, out)
        else:
            split(lambda x: _multiply(*layout, x.start, x.stop, vectors, out), len(self._rows))
        return out


@helper
def _two_vectors(
    values: Array, columns: Array, start: int, stop: int, vectors: Array, first: int, sums: Array
) -> None:
    """A last, single vector is simply done twice."""
    width = vectors.shape[1]
    at_a, at_b = first * width, min(first + 1, len(vectors) - 1) * width
    a0 = a1 = a2 = b0 = b1 = b2 = splat(0.0)
    for index in range(start, stop):
        column, at = columns[np.uint64(index)], index * _HEIGHT
        m0, m1, m2 = load(values, at), load(values, at + LANES), load(values, at + 2 * LANES)
        x = broadcast(vectors, at_a + column)
        a0, a1, a2 = fma(m0, x, a0), fma(m1, x, a1), fma(m2, x, a2)
        x = broadcast(vectors, at_b + column)
        b0, b1, b2 = fma(m0, x, b0), fma(m1, x, b1), fma(m2, x, b2)
    for index, total in enumerate((a0, a1, a2, b0, b1, b2)):
        store(sums, index * LANES, total)


@helper
def _four_vectors(
    values: Array, columns: Array, start: int, stop: int, vectors: Array, first: int, sums: Array
) -> None:
    width = vectors.shape[1]
    at_a, at_b, at_c = first * width, (first + 1) * width, (first + 2) * width
    at_d = min(first + 3, len(vectors) - 1) * width
    a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = splat(0.0)
    for index in range(start, stop):
        column, at = columns[np.uint64(index)], index * _HEIGHT
        m0, m1, m2 = load(values, at), load(values, at + LANES), load(values, at + 2 * LANES)
        x = broadcast(vectors, at_a + column)
        a0, a1, a2 = fma(m0, x, a0), fma(m1, x, a1), fma(m2, x, a2)
        x = broadcast(vectors, at_b + column)
        b0, b1, b2 = fma(m0, x, b0), fma(m1, x, b1), fma(m2, x, b2)
        x = broadcast(vectors, at_c + column)
        c0, c1, c2 = fma(m0, x, c0), fma(m1, x, c1), fma(m2, x, c2)
        x = broadcast(vectors, at_d + column)
        d0, d1, d2 = fma(m0, x, d0), fma(m1, x, d1), fma(m2, x, d2)
    for index, total in enumerate((a0, a1, a2, b0, b1, b2, c0, c1, c2, d0, d1, d2)):
        store(sums, index * LANES, total)


@kernel
def _multiply(
    values: Array,
    starts: Array,
    columns: Array,
    rows: Array,
    heights: Array,
    blank: Array,
    start_panel: int,
    stop_panel: int,
    vectors: Array,
    out: Array,
) -> None:
    sums = np.empty((4, _HEIGHT), np.float32)
    count = len(vectors)
    for group in range(0, count, 32):  # as many vectors as stay in cache while the panels pass
        for panel in range(start_panel, stop_panel):
            start, stop = starts[panel], starts[panel + 1]
            for first in range(group, min(group + 32, count), 4):
                if count - first > 2:
                    _four_vectors(values, columns, start, stop, vectors, first, sums)
                else:
                    _two_vectors(values, columns, start, stop, vectors, first, sums)
                for vector in range(min(4, count - first)):
                    for row in range(heights[panel]):
                        out[np.uint64(first + vector), rows[panel, row]] = sums[vector, row]
    for vector in range(count):
        for row in blank:
            out[vector, np.uint64(row)] = 0
