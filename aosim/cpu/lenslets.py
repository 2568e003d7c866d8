"""A Shack-Hartmann's spots, as real matrix products over whole rows and columns of lenslets."""

import numpy as np

from aosim.arrays import Array, empty, padded, require_float32, round_up, zeros
from aosim.cpu.compile import helper, kernel
from aosim.cpu.separable import multiply
from aosim.cpu.simd import LANES, fma, load, store
from aosim.device import LensletTables


def lenslet_images(fields: Array, tables: LensletTables, out: Array) -> None:
    """Focus the complex64 `fields` [image, y, x] through each lenslet, and bin their light."""
    (count, rows, depth), (side, samples) = tables.focusing.shape, tables.binning.shape
    pairs, pixels = fields.view(np.float32), fields.shape[1]
    require_float32(pairs, len(out), pixels, 2 * pixels)
    require_float32(out, len(fields), count * side, count * side)
    if (rows, depth) != (2 * samples, 2 * tables.under.shape[1]) or tables.under.max() >= pixels:
        raise ValueError("the tables do not fit each other, or the fields")
    wide, narrow = round_up(samples * count + LANES), round_up(rows + LANES - 1)
    along = empty(pixels, depth), zeros(depth, narrow), empty(pixels, narrow)
    down = zeros(pixels, 2, wide), empty(depth, wide), empty(rows, wide), empty(side, wide)
    last = padded(tables.binning.T), empty(count, round_up(side))
    _lenslet_images(pairs, *tables, along, down, last, out)


@helper
def _copy(source: Array, start: int, target: Array, at: int, count: int) -> None:
    """In whole vectors, so up to seven values too many."""
    for offset in range(0, count, LANES):
        store(target, at + offset, load(source, start + offset))


@helper
def _focus_rows(
    field: Array, under: Array, focusing: Array, work: tuple[Array, Array, Array], out: Array
) -> None:
    """Focus along x, into `out` [y, (real, imaginary), lenslet and sample]."""
    (count, reach), (strip, matrix, focused) = under.shape, work
    samples, narrow, wide = focusing.shape[1] // 2, focused.shape[1], out.shape[2]
    for lenslet in range(count):
        for k in range(reach):
            x = np.uint64(2 * under[lenslet, k])
            for y in range(len(field)):
                strip[y, k], strip[y, reach + k] = field[y, x], field[y, x + np.uint64(1)]
        for k, row in np.ndindex(2 * reach, 2 * samples):
            matrix[k, row] = focusing[lenslet, row, k]
        multiply(strip, matrix, focused)
        for y in range(len(field)):
            at = 2 * y * wide + lenslet * samples
            _copy(focused, y * narrow, out, at, samples)
            _copy(focused, y * narrow + samples, out, at + wide, samples)


@kernel
def _lenslet_images(
    fields: Array,
    under: Array,
    focusing: Array,
    binning: Array,
    along: tuple[Array, Array, Array],
    down: tuple[Array, Array, Array, Array],
    last: tuple[Array, Array],
    out: Array,
) -> None:
    (count, reach), (side, samples) = under.shape, binning.shape
    (rows, band, spots, binned), (transposed_binning, line) = down, last
    wide = band.shape[1]
    for index in range(len(out)):
        _focus_rows(fields[index], under, focusing, along, rows)
        for lenslet in range(count):  # a row of them at a time
            for k, part in np.ndindex(reach, 2):
                start = (2 * under[lenslet, k] + part) * wide
                _copy(rows, start, band, (part * reach + k) * wide, wide)
            multiply(focusing[lenslet], band, spots)
            for at in range(0, samples * wide, LANES):
                real, imaginary = load(spots, at), load(spots, at + samples * wide)
                store(spots, at, fma(real, real, imaginary * imaginary))
            multiply(binning, spots[:samples], binned)
            for y in range(side):
                multiply(binned[y, : count * samples].reshape(count, -1), transposed_binning, line)
                pixels = out[index, lenslet * side + y]
                for x in range(side):
                    for other in range(count):
                        pixels[np.uint64(other * side + x)] = line[other, x]
