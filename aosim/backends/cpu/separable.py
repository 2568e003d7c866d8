"""Separable transforms of folded images: out[sector] = left[y parity] @ image @ right[x parity].

Every array's last axis is padded with zeros to a multiple of 16.

Waves of whole cycles per pupil are, in turn, even and odd about the middle of a quadrant. Folding
the image's rows about that middle then halves the larger product, as a step of an FFT would.
"""

from aosim.backends.cpu.compile import kernel
from aosim.backends.cpu.simd import (
    LANES,
    load,
    store,
)
from aosim.backends.cpu.tiles import multiply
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
