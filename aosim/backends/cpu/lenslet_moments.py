"""A Shack-Hartmann's slopes without its spots, as `optics/sensors/lenslet_moments.py` derives them.

Sixteen rows of lenslets are worked out together, one in each lane of a vector.
"""

from typing import Any

import numpy as np

from aosim.backends.cpu.compile import helper, kernel
from aosim.backends.cpu.lenslets import rows_of
from aosim.backends.cpu.quadrants import phasor
from aosim.backends.cpu.simd import (
    LANES,
    WIDE,
    broadcast_wide,
    fma,
    load_wide,
    splat_wide,
    store,
    transpose_tile,
)
from aosim.backends.cpu.tiles import multiply
from aosim.backends.device import LensletMomentTables
from aosim.support.arrays import Array, empty, padded, require_float32, round_up, zeros


class LensletMoments:
    """`Device.lenslet_moments`, as one kernel for a whole frame."""

    def __init__(self, tables: LensletMomentTables) -> None:
        count, functions, reach = tables.analysis.shape
        self._pixels = pixels = int(tables.under.max()) + 1
        self._slopes = 2 * len(tables.places)
        is_used = np.zeros((round_up(count), count), bool)
        is_used[*tables.places.T] = True
        used_strips = is_used.reshape(-1, WIDE, count).any(axis=1)
        self._tables = *tables[:3], tuple(tables.second), tables.places, used_strips
        width = round_up(pixels)
        turned = 2 * functions * WIDE
        # A sensor is used by one thread at a time, so it can keep its work in that one's cache.
        self._work = (
            zeros(pixels, 2 * width),  # the field's real and imaginary parts
            empty(reach, 2 * width),
            zeros(WIDE, functions, 2 * width),  # W E
            empty(width, turned),  # the same as [x, (part, i, lane)]
            empty(reach, turned),
            empty(functions, turned),  # T as [j, (part, i, lane)]
            empty(count, 4, round_up(count)),  # the moments, as [x, moment, y]
        )

    def __call__(self, paths: Array, amplitudes: Array, wavelength: float) -> Array:
        """The `SlopeMoments` of some `paths`."""
        require_float32(paths, len(paths), self._pixels, self._pixels)
        require_float32(amplitudes, len(amplitudes), self._pixels, self._pixels)
        if self._pixels < WIDE:  # a row must hold one vector
            paths = padded(paths)
            amplitudes = padded(amplitudes)
        out = empty(len(paths), 2, self._slopes)
        _moments(paths, amplitudes, np.float32(1 / wavelength), self._tables, self._work, out)
        return out


@helper
def _field(path: Array, modulus: Array, scale: np.float32, out: Array) -> None:
    """Write modulus × exp(2πi path × scale) as `out` [y, (part, padded x)]."""
    rows, pixels = path.shape
    width = out.shape[1] // 2
    for y in range(rows):
        for whole in range(0, pixels, WIDE):
            x = min(whole, pixels - WIDE)
            turns = load_wide(path, y * pixels + x) * splat_wide(scale)
            real, imaginary = phasor(load_wide(modulus, y * pixels + x), turns)
            store(out, 2 * y * width + x, real)
            store(out, (2 * y + 1) * width + x, imaginary)


@helper
def _turn(down: Array, out: Array) -> None:
    """From [lane, i, (part, x)] to [x, (part, i, lane)]."""
    _, functions, length = down.shape
    width = length // 2
    pitch = out.shape[1]
    for part, function in np.ndindex(2, functions):
        for x in range(0, width, LANES):
            for lane in 0, LANES:
                at = (lane * functions + function) * length + part * width + x
                to = x * pitch + (part * functions + function) * WIDE + lane
                transpose_tile(down, at, functions * length, out, to, pitch)


@helper
def _along(patch: Array, first: Array, second: Any, step: int, other: int) -> tuple[Any, Any]:
    """The slope and its variance along that axis of T whose entries are `step` apart.

    `second` is a tuple, so these loops have known lengths, and the compiler unrolls them.
    """
    functions = len(second)
    imaginary = functions * WIDE
    slope = variance = splat_wide(0.0)
    for i in range(functions):
        its_slope = its_variance = splat_wide(0.0)
        for j in range(functions):
            a = load_wide(patch, j * step + i * other)
            b = load_wide(patch, j * step + i * other + imaginary)
            its_variance = fma(splat_wide(second[j]), fma(a, a, b * b), its_variance)
            mixed = splat_wide(0.0)
            for k in range(1 - j % 2, functions, 2):  # G joins only even functions to odd ones
                real = load_wide(patch, k * step + i * other)
                mixed = fma(broadcast_wide(first, j * functions + k), real, mixed)
            its_slope = fma(b, mixed, its_slope)
        slope = slope + its_slope
        variance = variance + its_variance
    return slope + slope, variance


@kernel
def _moments(
    paths: Array,
    amplitudes: Array,
    scale: np.float32,
    tables: tuple[Any, ...],
    work: tuple[Array, ...],
    out: Array,
) -> None:
    under, analysis, first, second, places, used_strips = tables
    field, band, down, columns, strip, patch, moments = work
    count, _, height = moments.shape
    for index in range(len(paths)):
        _field(paths[index], amplitudes[index % len(amplitudes)], scale, field)
        for top in range(0, count, WIDE):
            for row in range(top, min(top + WIDE, count)):
                multiply(analysis[row], rows_of(field, under[row], band), down[row - top])
            _turn(down, columns)
            for column in np.flatnonzero(used_strips[top // WIDE]):
                multiply(analysis[column], rows_of(columns, under[column], strip), patch)
                slope_x, variance_x = _along(patch, first, second, 2 * WIDE * len(second), WIDE)
                slope_y, variance_y = _along(patch, first, second, WIDE, 2 * WIDE * len(second))
                for moment, values in enumerate((slope_x, slope_y, variance_x, variance_y)):
                    store(moments, (4 * column + moment) * height + top, values)

        for cell in range(len(places)):
            y = np.uint32(places[cell, 0])
            x = np.uint32(places[cell, 1])
            for moment in range(4):
                out[index, moment // 2, 2 * cell + moment % 2] = moments[x, moment, y]
