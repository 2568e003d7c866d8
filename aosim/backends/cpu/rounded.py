"""Products of a large matrix in 8 bits with a few vectors.

A step of the loop has one or two vectors, so it reads the whole matrix for little arithmetic, and
waits for the memory. Bytes in place of floats shorten that wait. Each vector is scaled to whole
numbers too, as large as sums of 32 bits allow, so the sums themselves are exact.
"""

import numpy as np

from aosim.backends.cpu.compile import helper, kernel
from aosim.backends.cpu.simd import WIDE, add_pair_products, not_unrolled, splat_wide, store
from aosim.backends.cpu.tiles import multiply
from aosim.backends.device import Rounded
from aosim.support.arrays import Array, empty, padded, require_float32

_SMALLEST_BITS = np.float32(1e-30).view(np.int32)  # of a peak, so that its inverse is finite
_HEIGHT = 3 * WIDE  # with two vectors, as many sums as AVX2 has registers for


class RoundedProduct:
    """A `Rounded` matrix as a `Matrix`, packed in panels of a few rows."""

    def __init__(self, matrix: Rounded) -> None:
        self._height, columns = matrix.integers.shape
        self._width = matrix.leading.shape[1] + columns
        rows = np.flatnonzero(matrix.integers.any(axis=1) | matrix.leading.any(axis=1))
        whole = np.pad(matrix.integers[rows], ((0, -len(rows) % _HEIGHT), (0, columns % 2)))
        panels = whole.reshape(len(whole) // _HEIGHT, 3, WIDE, whole.shape[1] // 2, 2)
        heaviest = int(abs(whole).sum(axis=1).max(initial=1))
        self._tables = (
            padded(matrix.leading[rows].T),
            np.ascontiguousarray(panels.swapaxes(2, 3)),
            rows.astype(np.uint32),
            matrix.row_scales[rows].astype(np.float32),
            matrix.column_scales.astype(np.float32),
            np.float32(min(2**15, 2**31 // heaviest) - 2),
        )

    def apply(self, vectors: Array, out: Array | None = None) -> Array:
        """The product with each of `vectors` [..., column]."""
        shape = *vectors.shape[:-1], self._height
        if out is None:
            out = empty(*shape)
        rows = vectors.reshape(-1, vectors.shape[-1])
        require_float32(rows, len(rows), self._width)
        require_float32(out, *shape)
        _product(*self._tables, rows, out.reshape(len(rows), -1))
        return out

    def add_to(self, vectors: Array, out: Array) -> None:
        """Add the product with each of `vectors` to `out`."""
        out += self.apply(vectors)


@helper
def _to_whole(vector: Array, scales: Array, largest: np.float32, out: Array) -> np.float32:
    """Write `vector` times `scales` as whole numbers up to the `largest`, and return their unit."""
    values = vector * scales
    bits = values.view(np.int32)  # which are ordered as the sizes are, with NaN above all
    highest = np.int32(0)
    for column in range(len(bits)):
        highest = max(highest, np.int32(bits[column] & 0x7FFFFFFF))
    unit = np.int32(max(highest, _SMALLEST_BITS)).view(np.float32) / largest
    inverse = np.float32(1) / unit
    for column in range(len(values)):
        out[column] = np.int16(np.int32(np.rint(values[column] * inverse)))
    return unit


@helper
def _panel_sums(panel: Array, vectors: Array, is_pair: bool, out: Array) -> None:
    """The sums [vector, row] of a `panel` for the first one or two `vectors`, as bits of int32."""
    columns = vectors.shape[1]
    a0 = a1 = a2 = b0 = b1 = b2 = splat_wide(0.0)
    for column in range(0, columns, 2):
        not_unrolled()
        first = column * WIDE
        second = first + columns * WIDE
        third = second + columns * WIDE
        a0 = add_pair_products(a0, panel, first, vectors, column)
        a1 = add_pair_products(a1, panel, second, vectors, column)
        a2 = add_pair_products(a2, panel, third, vectors, column)
        if is_pair:
            b0 = add_pair_products(b0, panel, first, vectors, columns + column)
            b1 = add_pair_products(b1, panel, second, vectors, columns + column)
            b2 = add_pair_products(b2, panel, third, vectors, columns + column)
    for index, total in enumerate((a0, a1, a2, b0, b1, b2)):
        store(out, index * WIDE, total)


@kernel
def _product(
    leading: Array,
    panels: Array,
    rows: Array,
    row_scales: Array,
    column_scales: Array,
    largest: np.float32,
    vectors: Array,
    out: Array,
) -> None:
    count = len(vectors)
    starts = np.empty((count, leading.shape[1]), np.float32)
    multiply(vectors, leading, starts)

    whole = np.zeros((count, 2 * panels.shape[2]), np.int16)
    units = np.empty(count, np.float32)
    for vector in range(count):
        rest = vectors[vector, len(leading) :]
        units[vector] = _to_whole(rest, column_scales, largest, whole[vector])

    out[:] = 0
    bits = np.empty((2, _HEIGHT), np.float32)
    sums = bits.view(np.int32)
    for index in range(len(panels)):
        top = index * _HEIGHT
        for first in range(0, count, 2):
            if first + 1 < count:  # each branch is compiled for its own count
                _panel_sums(panels[index], whole[first:], True, bits)
            else:
                _panel_sums(panels[index], whole[first:], False, bits)
            for vector in range(first, min(first + 2, count)):
                for row in range(top, min(top + _HEIGHT, len(rows))):
                    total = np.float32(sums[vector - first, row - top]) * units[vector]
                    out[vector, rows[row]] = starts[vector, row] + total * row_scales[row]
