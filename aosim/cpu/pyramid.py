"""The pyramid's convolutions, eight rows or columns at a time."""

from typing import Any

import numpy as np

from aosim.arrays import Array, empty, require_float32
from aosim.cpu.compile import helper, kernel
from aosim.cpu.lane_fft import finish_transform, four, get, plan, times
from aosim.cpu.simd import LANES, fma, load, splat, store, transpose_tile
from aosim.device import PyramidTables

_PAIR = 2 * LANES  # the values of one sample


def pyramid_images(fields: Array, tables: PyramidTables, out: Array) -> None:
    """Convolve the complex64 `fields` [image, y, x] for each point of each row, and sum the
    intensities.
    """
    (images, count, _), side, (rows, sides, length) = fields.shape, out.shape[1], tables.along.shape
    pairs, down, along = (x.view(np.float32) for x in (fields, *tables))
    require_float32(pairs, images, count, 2 * count)
    require_float32(down, rows, 2 * length)
    require_float32(along, rows, sides, 2 * length)
    require_float32(out, images, side, side)
    if length < max(count, 2 * side + LANES) or length % 4:
        raise ValueError("the transforms are too short, or no multiple of 4")
    column_groups, row_groups = -(-count // LANES), -(-2 * side // LANES)
    work = (
        empty(column_groups, length, 2, LANES),
        empty(row_groups, column_groups * LANES, 2, LANES),
        empty(2, length, 2, LANES),
    )
    _pyramid_images(pairs, down, along, plan(length), work, out)


@helper
def _padded_transform(samples: Array, count: int, plan: Any, out: Array) -> None:
    """The transform of `count` samples and then zeros, whose first pass gathers them."""
    (radices, twiddles, places), quarter, zero = plan, len(out) // 4, (splat(0.0), splat(0.0))
    for x in range(quarter):
        a = get(samples, x) if x < count else zero
        b = get(samples, x + quarter) if x + quarter < count else zero
        c = get(samples, x + 2 * quarter) if x + 2 * quarter < count else zero
        d = get(samples, x + 3 * quarter) if x + 3 * quarter < count else zero
        four(out, places[np.uint64(x)], 1, a, b, c, d)
    finish_transform(out, radices[1:], twiddles, 4)


@helper
def _convolve(spectrum: Array, transfer: Array, plan: Any, out: Array) -> None:
    """`spectrum` came from the inverse transform, so its frequencies run backwards."""
    (radices, twiddles, places), quarter = plan, len(out) // 4
    for k in range(quarter):
        a = times(get(spectrum, 4 * quarter - k if k else 0), transfer, k)
        b = times(get(spectrum, 3 * quarter - k), transfer, k + quarter)
        c = times(get(spectrum, 2 * quarter - k), transfer, k + 2 * quarter)
        d = times(get(spectrum, quarter - k), transfer, k + 3 * quarter)
        four(out, places[np.uint64(k)], 1, a, b, c, d)
    finish_transform(out, radices[1:], twiddles, 4)


@helper
def _add_light(
    field: Array,
    down: Array,
    along: Array,
    plan: tuple[Array, Array, Array],
    work: tuple[Array, Array, Array],
    light: Array,
) -> None:
    columns, rows, buffers = work
    count, side, spectrum, result = len(field), light.shape[1], buffers[0], buffers[1]

    for group in range(len(columns)):
        result[:count] = 0
        for y in range(count):
            for lane in range(min(LANES, count - group * LANES)):
                for part in range(2):
                    result[y, part, lane] = field[y, 2 * (group * LANES + lane) + part]
        _padded_transform(result, count, plan, columns[group])

    for row in range(len(down)):
        for group in range(len(columns)):
            _convolve(columns[group], down[row], plan, result)
            for band, part in np.ndindex(len(rows), 2):  # lanes and samples change places
                at, to = band * LANES * _PAIR, (band * rows.shape[1] + group * LANES) * _PAIR
                transpose_tile(result, at + part * LANES, _PAIR, rows, to + part * LANES, _PAIR)
        for band in range(len(rows)):
            total = light[band]
            _padded_transform(rows[band], count, plan, spectrum)
            for point in range(along.shape[1]):
                _convolve(spectrum, along[row, point], plan, result)
                for x in range(side):
                    (a, b), (c, d) = get(result, 2 * x), get(result, 2 * x + 1)
                    sums = fma(a, a, b * b) + fma(c, c, fma(d, d, load(total, x * LANES)))
                    store(total, x * LANES, sums)


@kernel
def _pyramid_images(
    fields: Array,
    down: Array,
    along: Array,
    plan: tuple[Array, Array, Array],
    work: tuple[Array, Array, Array],
    out: Array,
) -> None:
    for index in range(len(out)):
        light = np.zeros((len(work[1]), out.shape[2], LANES), np.float32)
        _add_light(fields[index], down, along, plan, work, light)
        for y, x in np.ndindex(out.shape[1:]):
            band, lane = divmod(2 * y, LANES)
            out[index, y, x] = light[band, x, lane] + light[band, x, lane + 1]
