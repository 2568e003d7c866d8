"""Separable transforms of folded images: out[sector] = left[y parity] @ image @ right[x parity].

Every array's last axis is padded with zeros to a multiple of 16.

Waves of whole cycles per pupil are, in turn, even and odd about the middle of a quadrant. Folding
the image's rows about that middle then halves the larger product, as a step of an FFT would.
"""

import math

from aosim.backends.cpu.compile import helper, kernel
from aosim.backends.cpu.simd import LANES, broadcast, fma, load, not_unrolled, splat, store
from aosim.support.arrays import Array, empty, require_float32, round_up


def transform(left: Array, images: Array, right: Array, out: Array) -> None:
    """Apply a separable transform to each parity sector of some images."""
    frames, _, rows, _ = images.shape
    width = round_up(right.shape[2])
    require_float32(images, frames, 4, rows, round_up(right.shape[1]))
    require_float32(left, 2, left.shape[1], round_up(rows))
    require_float32(right, 2, right.shape[1], width)
    require_float32(out, frames, 4, left.shape[1], width)
    shrinks = left.shape[1] <= rows
    scratch = empty(left.shape[1] + rows, images.shape[3] if shrinks else width)
    (_analyse if shrinks else _synthesise)(left, images, right, scratch, out)


@helper
def _put(out: Array, at: int, low: object, high: object) -> None:
    store(out, at, low)
    store(out, at + LANES, high)


@helper
def _tile(left: Array, right: Array, out: Array, a: int, column: int, height: int) -> None:
    """16 columns of 4 to 6 rows from row `a` on. Rows past the last are the last once more."""
    last = len(left) - 1
    pitch = left.strides[0] >> 2
    step = left.strides[1] >> 2
    b = min(a + 1, last)
    c = min(a + 2, last)
    d = min(a + 3, last)
    e = a + 4
    f = a + 5
    a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = e0 = e1 = f0 = f1 = splat(0.0)
    for inner in range(len(right)):
        not_unrolled()
        at = inner * (right.strides[0] >> 2) + column
        along = inner * step
        low = load(right, at)
        high = load(right, at + LANES)
        x = broadcast(left, a * pitch + along)
        a0 = fma(x, low, a0)
        a1 = fma(x, high, a1)
        x = broadcast(left, b * pitch + along)
        b0 = fma(x, low, b0)
        b1 = fma(x, high, b1)
        x = broadcast(left, c * pitch + along)
        c0 = fma(x, low, c0)
        c1 = fma(x, high, c1)
        x = broadcast(left, d * pitch + along)
        d0 = fma(x, low, d0)
        d1 = fma(x, high, d1)
        if height > 4:
            x = broadcast(left, e * pitch + along)
            e0 = fma(x, low, e0)
            e1 = fma(x, high, e1)
        if height > 5:
            x = broadcast(left, f * pitch + along)
            f0 = fma(x, low, f0)
            f1 = fma(x, high, f1)
    width = out.strides[0] >> 2
    _put(out, a * width + column, a0, a1)
    _put(out, b * width + column, b0, b1)
    _put(out, c * width + column, c0, c1)
    _put(out, d * width + column, d0, d1)
    if height > 4:
        _put(out, e * width + column, e0, e1)
    if height > 5:
        _put(out, f * width + column, f0, f1)


@kernel
def multiply(left: Array, right: Array, out: Array) -> None:
    """Write the product left @ right to `out`, in tiles whose sums stay in registers.

    Columns of `left` past len(right) are padding. Only `left` may have strides within a row.
    """
    rows = len(left)
    tiles = math.ceil(rows / 6)
    height, taller = divmod(rows, max(tiles, 1))
    for column in range(0, right.shape[1], 2 * LANES):
        top = 0
        for tile in range(tiles):
            tile_height = height + (tile < taller)
            if tile_height == 6:  # each branch is compiled for its own height
                _tile(left, right, out, top, column, 6)
            elif tile_height == 5:
                _tile(left, right, out, top, column, 5)
            else:
                _tile(left, right, out, top, column, 4)
            top += tile_height


@kernel
def alternates(waves: Array) -> bool:
    """Whether `waves` [parity, frequency, row] are even and odd in turn about the middle row."""
    rows = waves.shape[2]
    rounding = 2e-7 * abs(waves[0, 0, 0])
    for parity in range(2):
        for frequency in range(waves.shape[1]):
            sign = 1 - 2 * ((parity + frequency) % 2)
            for row in range(rows // 2):
                mirrored = sign * waves[parity, frequency, rows - 1 - row]
                if abs(waves[parity, frequency, row] - mirrored) > rounding:
                    return False
    return rows % 2 == 0


@kernel
def analyse_sector(
    left: Array, image: Array, right: Array, sector: int, folds: bool, scratch: Array, out: Array
) -> None:
    """One sector of a transform that shrinks. `scratch` has the rows of `left` and of `image`."""
    rows, width = image.shape
    parity = sector // 2
    half = len(image) // 2
    folded = scratch[:rows]
    between = scratch[rows:]
    if folds:
        for row in range(half):
            for at in range(row * width, (row + 1) * width, LANES):
                near = load(image, at)
                far = load(image, at + (rows - 1 - 2 * row) * width)
                store(folded, at, near + far)
                store(folded, at + half * width, near - far)
        multiply(left[parity, parity::2], folded[:half], between[parity::2])
        multiply(left[parity, 1 - parity :: 2], folded[half:], between[1 - parity :: 2])
    else:
        multiply(left[parity], image, between)
    multiply(between, right[sector % 2], out)


@kernel
def _analyse(left: Array, images: Array, right: Array, scratch: Array, out: Array) -> None:
    folds = alternates(left[:, :, : images.shape[2]])
    for frame in range(len(images)):
        for sector in range(4):
            image = images[frame, sector]
            result = out[frame, sector]
            analyse_sector(left, image, right, sector, folds, scratch, result)


@kernel
def _synthesise(left: Array, vectors: Array, right: Array, scratch: Array, out: Array) -> None:
    rows, width = out.shape[2:]
    count = vectors.shape[2]
    folds = alternates(left[:, :, :count].transpose(0, 2, 1))
    half = rows // 2
    folded = scratch[:rows]
    between = scratch[rows:]
    for frame in range(len(vectors)):
        for sector in range(4):
            parity = sector // 2
            image = out[frame, sector]
            multiply(vectors[frame, sector], right[sector % 2], between)
            if not folds:
                multiply(left[parity], between, image)
                continue
            for turn, turn_parity in enumerate((parity, 1 - parity)):
                multiply(
                    left[parity, :half, turn_parity::2],
                    between[turn_parity::2],
                    folded[turn * half :],
                )
            for row in range(half):
                for at in range(row * width, (row + 1) * width, LANES):
                    even = load(folded, at)
                    odd = load(folded, at + half * width)
                    store(image, at, even + odd)
                    store(image, at + (rows - 1 - 2 * row) * width, even - odd)
