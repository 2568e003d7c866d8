"""Separable transforms of folded images: out[sector] = left[y parity] @ image @ right[x parity].

Every array's last axis is padded with zeros to a multiple of 16.
"""

from aosim.arrays import Array, empty, require_float32, round_up
from aosim.cpu.compile import helper, kernel
from aosim.cpu.simd import LANES, broadcast, fma, load, splat, store


def transform(left: Array, images: Array, right: Array, out: Array) -> None:
    """Apply a separable transform to each parity sector of some images."""
    frames, _, rows, _ = images.shape
    width = round_up(right.shape[2])
    require_float32(images, frames, 4, rows, round_up(right.shape[1]))
    require_float32(left, 2, left.shape[1], round_up(rows))
    require_float32(right, 2, right.shape[1], width)
    require_float32(out, frames, 4, left.shape[1], width)
    shrinks = left.shape[1] <= rows
    scratch = empty(left.shape[1], images.shape[3]) if shrinks else empty(rows, width)
    _transform(left, images, right, shrinks, scratch, out)


@helper
def _put(out: Array, at: int, low: object, high: object) -> None:
    store(out, at, low)
    store(out, at + LANES, high)


@kernel
def multiply(left: Array, right: Array, out: Array) -> None:
    """Write the product left @ right to `out`, in tiles of 5 by 16.

    Columns of `left` past len(right) are padding.
    """
    rows, pitch = left.shape
    depth, width = right.shape
    last = rows - 1
    for column in range(0, width, 2 * LANES):
        for a in range(0, rows, 5):
            b, c, d, e = min(a + 1, last), min(a + 2, last), min(a + 3, last), min(a + 4, last)
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = e0 = e1 = splat(0.0)
            for inner in range(depth):
                at = inner * width + column
                low, high = load(right, at), load(right, at + LANES)
                x = broadcast(left, a * pitch + inner)
                a0, a1 = fma(x, low, a0), fma(x, high, a1)
                x = broadcast(left, b * pitch + inner)
                b0, b1 = fma(x, low, b0), fma(x, high, b1)
                x = broadcast(left, c * pitch + inner)
                c0, c1 = fma(x, low, c0), fma(x, high, c1)
                x = broadcast(left, d * pitch + inner)
                d0, d1 = fma(x, low, d0), fma(x, high, d1)
                x = broadcast(left, e * pitch + inner)
                e0, e1 = fma(x, low, e0), fma(x, high, e1)
            _put(out, a * width + column, a0, a1)
            _put(out, b * width + column, b0, b1)
            _put(out, c * width + column, c0, c1)
            _put(out, d * width + column, d0, d1)
            _put(out, e * width + column, e0, e1)


@kernel
def _transform(
    left: Array, images: Array, right: Array, left_first: bool, scratch: Array, out: Array
) -> None:
    for frame in range(len(images)):
        for sector in range(4):
            if left_first:
                multiply(left[sector // 2], images[frame, sector], scratch)
                multiply(scratch, right[sector % 2], out[frame, sector])
            else:
                multiply(images[frame, sector], right[sector % 2], scratch)
                multiply(left[sector // 2], scratch, out[frame, sector])
