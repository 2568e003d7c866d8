"""Splits pupil images into their four parts that are even or odd in y and in x."""

from typing import Any

import numpy as np

from aosim.backends.cpu.compile import helper, kernel
from aosim.backends.cpu.simd import LANES, fma, load, reverse, splat, store
from aosim.support.arrays import Array, require_float32, round_up


def fold(images: Array, mask: Array, weight: Array, out: Array) -> None:
    """Split `images` [image, pixels, padded] into parity sectors [image, 4, half, padded]."""
    frames, pixels, _ = images.shape
    half = (pixels + 1) // 2
    require_float32(images, frames, pixels, round_up(pixels))
    require_float32(mask, half, round_up(half))
    require_float32(weight, *mask.shape)
    require_float32(out, frames, 4, *mask.shape)
    _fold(images, mask, weight, out)


@helper
def butterfly(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """The sums that lead from the parity sectors to the quadrants (+y+x, +y-x, -y+x, -y-x), or 4
    times the reverse.
    """
    return (a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)


@kernel
def _fold(images: Array, mask: Array, weight: Array, out: Array) -> None:
    frames, pixels, pitch = images.shape
    half, width = mask.shape
    size = half * width
    middle = pixels // 2
    whole = half - half % LANES
    lanes = np.empty(LANES, np.float32)
    for frame in range(frames):
        image = images[frame]
        folded = out[frame]
        for row in range(half):
            up = middle + row
            down = half - 1 - row
            for column in range(0, whole, LANES):
                at = row * width + column
                right = middle + column
                left = half - column - LANES
                scale = load(mask, at) * splat(0.25)
                a, b, c, d = butterfly(
                    load(image, up * pitch + right),
                    reverse(load(image, up * pitch + left)),
                    load(image, down * pitch + right),
                    reverse(load(image, down * pitch + left)),
                )
                store(folded, at, a * scale)
                store(folded, at + size, b * scale)
                store(folded, at + 2 * size, c * scale)
                store(folded, at + 3 * size, d * scale)
            for column in range(whole, width):
                right = min(middle + column, pixels - 1)
                left = max(half - 1 - column, 0)
                sums = butterfly(
                    image[up, right], image[up, left], image[down, right], image[down, left]
                )
                for sector in range(4):
                    folded[sector, row, column] = sums[sector] * mask[row, column] * 0.25
        total = splat(0.0)
        for row in range(half):
            row_total = splat(0.0)
            for at in range(row * width, (row + 1) * width, LANES):
                row_total = fma(load(folded, at), load(weight, at), row_total)
            total = total + row_total
        store(lanes, 0, total)
        minus_mean = splat(-lanes.sum())
        for at in range(0, size, LANES):
            store(folded, at, fma(minus_mean, load(mask, at), load(folded, at)))
