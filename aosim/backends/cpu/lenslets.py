"""A Shack-Hartmann's spots, as real matrix products on eight rows of lenslets at a time.

A spot's samples lie in pairs about its middle, whose rows of `focusing` are conjugates. So the
field is multiplied by their real and imaginary parts only, called cosines and sines here, which
takes half the work of complex products.
"""

import math
from typing import Any

import numpy as np

from aosim.backends.cpu.compile import helper, kernel
from aosim.backends.cpu.simd import LANES, fma, load, splat, store, transpose_tile
from aosim.backends.cpu.tiles import multiply
from aosim.backends.device import LensletTables
from aosim.support.arrays import Array, require_float32, round_up


def lenslet_images(fields: Array, tables: LensletTables, out: Array) -> None:
    """Focus the complex64 `fields` [image, y, x] through each lenslet, and bin their light."""
    count, rows, depth = tables.focusing.shape
    side, samples = tables.binning.shape
    pairs = fields.view(np.float32)
    pixels = fields.shape[1]
    require_float32(pairs, len(out), pixels, 2 * pixels)
    require_float32(out, len(fields), count * side, count * side)
    is_within = tables.under.max() < pixels and samples % 2
    if (rows, depth) != (2 * samples, 2 * tables.under.shape[1]) or not is_within:
        raise ValueError("the tables do not fit each other, or the fields")
    widths = round_up(2 * pixels), round_up(samples * LANES), round_up(count * side)
    _lenslet_images(pairs, *tables, widths, out)


@helper
def _copy(source: Array, target: Array) -> None:
    """As much of a row as both have. Numba's assignment of slices does not vectorise."""
    for index in range(min(len(source), len(target))):
        target[index] = source[index]


@helper
def _focus(focusing: Array, band: Array, out: Array) -> None:
    """Write the cosines from the middle sample outwards, and then the sines beyond it."""
    samples = len(focusing) // 2
    middle = len(focusing) // 4
    multiply(focusing[middle:samples], band, out)
    multiply(focusing[samples + middle + 1 :], band, out[middle + 1 :])


@helper
def _complex(spots: Array, x: int, y: int, is_there: bool) -> Any:
    at = x * spots.shape[1] + y * LANES
    zero = splat(0.0)
    return (load(spots, at), load(spots, at + spots.shape[1] // 2)) if is_there else (zero, zero)


@helper
def _either_side(cosine: Any, sine: Any) -> Any:
    """The field at a sample beyond the middle, cosine + i sine, and at its partner before it."""
    return (cosine[0] - sine[1], cosine[1] + sine[0]), (cosine[0] + sine[1], cosine[1] - sine[0])


@helper
def _intensities(spots: Array, out: Array) -> None:
    """From cosines and sines [x, (real, imaginary), y, lane] to `out` [sample, sample and lane]."""
    middle = len(spots) // 2
    pitch = out.shape[1]
    for x in range(middle + 1):
        for y in range(middle + 1):
            cosines = _either_side(
                _complex(spots, x, y, True), _complex(spots, x, middle + y, y > 0)
            )
            sines = _either_side(
                _complex(spots, middle + x, y, x > 0),
                _complex(spots, middle + x, middle + y, min(x, y) > 0),
            )
            _store_squares(out, middle + y, x, pitch, _either_side(cosines[0], sines[0]))
            _store_squares(out, middle - y, x, pitch, _either_side(cosines[1], sines[1]))


@helper
def _store_squares(out: Array, sample: int, x: int, pitch: int, fields: Any) -> None:
    a, b = fields[0]
    c, d = fields[1]
    at = len(out) // 2 * pitch + sample * LANES
    store(out, at + x * pitch, fma(a, a, b * b))
    store(out, at - x * pitch, fma(c, c, d * d))


@helper
def rows_of(source: Array, rows: Array, band: Array) -> Array:
    """Those `rows` of the `source`, which are copied to `band` unless they are a slice of it."""
    if rows[-1] - rows[0] == len(rows) - 1 and source.shape[1] == band.shape[1]:
        return source[rows[0] : rows[-1] + 1]
    for index in range(len(rows)):
        _copy(source[rows[index]], band[index])
    return band


@kernel
def _lenslet_images(
    fields: Array,
    under: Array,
    focusing: Array,
    binning: Array,
    widths: tuple[int, int, int],
    out: Array,
) -> None:
    count, reach = under.shape
    side, samples = binning.shape
    wide, narrow, detector = widths
    real = np.float32
    turned = 2 * samples * LANES
    band = np.zeros((reach, wide), real)
    down = np.zeros((LANES, samples, wide), real)
    columns = np.empty((wide // 2, turned), real)
    strip = np.empty((reach, turned), real)
    spots = np.empty((samples, turned), real)
    light = np.zeros((samples, narrow), real)
    binned = np.zeros((detector, narrow), real)
    lines = np.empty((LANES, samples, detector), real)
    pixels = np.empty((side, detector), real)
    for index, group in np.ndindex(len(out), math.ceil(count / LANES)):
        rows = range(group * LANES, min((group + 1) * LANES, count))
        for lane, row in enumerate(rows):
            _focus(focusing[row], rows_of(fields[index], under[row], band), down[lane])
        for sample in range(samples):  # from here on, each row of lenslets is a lane
            for x in range(0, wide, LANES):
                to = (x * samples + sample) * LANES
                transpose_tile(
                    down, sample * wide + x, samples * wide, columns, to, samples * LANES
                )
        for column in range(count):
            _focus(focusing[column], rows_of(columns, under[column], strip), spots)
            _intensities(spots, light)
            multiply(binning, light, binned[column * side :])
        for sample in range(samples):
            for x in range(0, detector, LANES):
                at = x * narrow + sample * LANES
                to = sample * detector + x
                transpose_tile(binned, at, narrow, lines, to, samples * detector)
        for lane, row in enumerate(rows):
            multiply(binning, lines[lane], pixels)
            for y in range(side):
                _copy(pixels[y], out[index, row * side + y])
