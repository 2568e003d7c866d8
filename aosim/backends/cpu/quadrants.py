"""Whole images as their four quadrants, which all run outwards from the middle.

Sums and differences of the quadrants are an image's parity sectors, whatever the pupil's shape. A
separable transform by even and odd functions then takes half the work along each axis.
"""

from typing import Any

import numpy as np

from aosim.backends.cpu.compile import helper, kernel
from aosim.backends.cpu.fold import butterfly
from aosim.backends.cpu.image import phasor_less_one
from aosim.backends.cpu.separable import alternates, analyse_sector
from aosim.backends.cpu.simd import (
    WIDE,
    load_wide,
    splat_wide,
    store,
)
from aosim.support.arrays import Array, empty, padded, require_float32, round_up, zeros


def planes(count: int, pixels: int) -> Array:
    """Zeros for so many quadrants or sectors of an image that is `pixels` across.

    Each has a spare row, or they would all fall on the same sets of the cache.
    """
    half = (pixels + 1) // 2
    return zeros(count, half + 1, round_up(half))


def screen(weights: Array) -> Array:
    """The quadrants of some `weights` [y, x].

    They share the middle row and column of an odd size.
    """
    pixels = len(weights)
    shares = np.where(2 * np.arange(pixels) == pixels - 1, 0.5, 1)
    out = planes(4, pixels)
    split_image((weights * np.outer(shares, shares)).astype(np.float32), out)
    return out


def analysis_tables(functions: Array) -> tuple[Array, Array]:
    """The left and right factors of `transform`, for `functions` [parity, function, pixel]."""
    halves = functions[..., functions.shape[2] // 2 :]
    return padded(halves), padded(halves.swapaxes(1, 2))


@helper
def load_four(planes: Array, at: int, pitch: int) -> tuple[Any, Any, Any, Any]:
    """A vector from each of four planes that are `pitch` apart."""
    third = at + 2 * pitch
    return (
        load_wide(planes, at),
        load_wide(planes, at + pitch),
        load_wide(planes, third),
        load_wide(planes, third + pitch),
    )


@helper
def store_four(planes: Array, at: int, pitch: int, vectors: Any) -> None:
    """Write a vector to each of four planes that are `pitch` apart."""
    for index, vector in enumerate(vectors):
        store(planes, at + index * pitch, vector)


@helper
def phasor(modulus: Any, turns: Any) -> tuple[Any, Any]:
    """The real and the imaginary part of modulus × exp(2πi turns)."""
    loss, sine = phasor_less_one(turns)
    twice = modulus + modulus
    return modulus - twice * loss, twice * sine


@kernel
def split_image(image: Array, out: Array) -> None:
    """Copy an `image` [y, x] into the first four of some `planes`."""
    pixels = len(image)
    half = (pixels + 1) // 2
    for side in range(2):
        for y in range(half):
            row = image[half - 1 - y if side else pixels // 2 + y]
            rightwards = out[2 * side, y]
            leftwards = out[2 * side + 1, y]
            for x in range(half):
                rightwards[x] = row[np.uint64(pixels // 2 + x)]
            for x in range(half):
                leftwards[x] = row[np.uint64(half - 1 - x)]


@kernel
def split_field(path: Array, modulus: Array, scale: np.float32, out: Array) -> None:
    """The real and then the imaginary quadrants of modulus × exp(2πi path × scale)."""
    split_image(path, out)
    split_image(modulus, out[4:])
    offset = out.size // 2
    for at in range(0, offset, WIDE):
        real, imaginary = phasor(
            load_wide(out, offset + at), load_wide(out, at) * splat_wide(scale)
        )
        store(out, at, real)
        store(out, offset + at, imaginary)


@helper
def screened(quadrants: Array, weights: Array, at: int) -> tuple[Any, Any, Any, Any]:
    """A vector of each of four `quadrants`, times that of a `screen`."""
    pitch = weights.size // 4
    a, b, c, d = load_four(quadrants, at, pitch)
    e, f, g, h = load_four(weights, at, pitch)
    return a * e, b * f, c * g, d * h


@kernel
def to_sectors(quadrants: Array, weights: Array, out: Array) -> None:
    """The sectors of four `quadrants` times a `screen`."""
    pitch = weights.size // 4
    for at in range(0, pitch, WIDE):
        store_four(out, at, pitch, butterfly(*screened(quadrants, weights, at)))


class SectorSums:
    """The sums of whole images times `weights` [y, x] and products of two `functions`.

    Those are [parity, function, pixel], the even ones first.
    """

    def __init__(self, functions: Array, weights: Array) -> None:
        self._tables = analysis_tables(functions)
        self._screen = screen(weights)
        self._pixels = len(weights)

    def __call__(self, images: Array, out: Array) -> None:
        """Write the sums of `images` [image, y, x] to `out` [image, sector, n, padded m]."""
        left, right = self._tables
        count = left.shape[1]
        require_float32(images, len(out), self._pixels, self._pixels)
        require_float32(out, len(images), 4, count, round_up(count))
        scratch = empty(right.shape[1] + count, left.shape[2])
        _sector_sums(images, self._screen, left, right, planes(4, self._pixels), scratch, out)


@kernel
def _sector_sums(
    images: Array,
    weights: Array,
    left: Array,
    right: Array,
    work: Array,
    scratch: Array,
    out: Array,
) -> None:
    folds = alternates(left[:, :, : right.shape[1]])
    for index in range(len(images)):
        split_image(images[index], work)
        to_sectors(work, weights, work)
        for sector in range(4):
            analyse_sector(
                left, work[sector, :-1], right, sector, folds, scratch, out[index, sector]
            )
