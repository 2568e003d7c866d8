"""The product of two small matrices, in tiles whose sums stay in registers."""

import math
from typing import Any

from aosim.backends.cpu.compile import helper, kernel
from aosim.backends.cpu.simd import HAS_MANY_REGISTERS, WIDE, fma, makers, not_unrolled, store
from aosim.support.arrays import Array


def _strip_maker(lanes: int) -> Any:
    """The helper that works out so many columns of a product, from top to bottom."""
    load, broadcast, splat = makers(lanes)

    @helper
    def tile(left: Array, right: Array, out: Array, a: int, column: int, height: int) -> None:
        """4 to 6 rows from row `a` on. Rows past the last are the last once more."""
        last = len(left) - 1
        pitch = left.strides[0] >> 2
        step = left.strides[1] >> 2
        b = min(a + 1, last)
        c = min(a + 2, last)
        d = min(a + 3, last)
        e = a + 4
        f = a + 5
        sum_a = sum_b = sum_c = sum_d = sum_e = sum_f = splat(0.0)
        for inner in range(len(right)):
            not_unrolled()
            along = inner * step
            row = load(right, inner * (right.strides[0] >> 2) + column)
            sum_a = fma(broadcast(left, a * pitch + along), row, sum_a)
            sum_b = fma(broadcast(left, b * pitch + along), row, sum_b)
            sum_c = fma(broadcast(left, c * pitch + along), row, sum_c)
            sum_d = fma(broadcast(left, d * pitch + along), row, sum_d)
            if height > 4:
                sum_e = fma(broadcast(left, e * pitch + along), row, sum_e)
            if height > 5:
                sum_f = fma(broadcast(left, f * pitch + along), row, sum_f)
        width = out.strides[0] >> 2
        store(out, a * width + column, sum_a)
        store(out, b * width + column, sum_b)
        store(out, c * width + column, sum_c)
        store(out, d * width + column, sum_d)
        if height > 4:
            store(out, e * width + column, sum_e)
        if height > 5:
            store(out, f * width + column, sum_f)

    @helper
    def strip(left: Array, right: Array, out: Array, column: int) -> None:
        tiles = math.ceil(len(left) / 6)
        height, taller = divmod(len(left), max(tiles, 1))
        top = 0
        for index in range(tiles):
            tile_height = height + (index < taller)
            if tile_height == 6:  # each branch is compiled for its own height
                tile(left, right, out, top, column, 6)
            elif tile_height == 5:
                tile(left, right, out, top, column, 5)
            else:
                tile(left, right, out, top, column, 4)
            top += tile_height

    return strip


_one_vector = _strip_maker(WIDE)
_two_vectors = _strip_maker(2 * WIDE)


@kernel
def multiply(left: Array, right: Array, out: Array) -> None:
    """Write the product left @ right to `out`. Each sum is in order, whatever the tiles.

    Columns of `left` past len(right) are padding. Only `left` may have strides within a row.
    """
    done = 0
    if HAS_MANY_REGISTERS:  # there, six sums would wait for each other
        while done + WIDE < right.shape[1]:
            _two_vectors(left, right, out, done)
            done += 2 * WIDE
    for column in range(done, right.shape[1], WIDE):
        _one_vector(left, right, out, column)
