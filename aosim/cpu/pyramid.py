"""The pyramid's convolutions, eight rows or columns at a time."""

import numpy as np

from aosim.arrays import Array, empty, require_float32, zeros
from aosim.cpu.compile import helper, kernel
from aosim.cpu.lane_fft import get, plan, put, times, transform
from aosim.cpu.simd import LANES, fma, load, store
from aosim.device import PyramidTables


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
    if length < max(count, 2 * side + LANES):
        raise ValueError("the transforms are too short")
    column_groups, row_groups = -(-count // LANES), -(-2 * side // LANES)
    work = (
        empty(column_groups, length, 2, LANES),
        empty(row_groups, column_groups * LANES, 2, LANES),
        empty(2, length, 2, LANES),
    )
    for field, image in zip(pairs, out, strict=True):
        light = zeros(row_groups, side, LANES)
        _add_light(field, down, along, *plan(length), *work, light)
        binned = light[..., ::2] + light[..., 1::2]
        image[...] = binned.transpose(0, 2, 1).reshape(-1, side)[:side]


@helper
def _filter(spectrum: Array, transfer: Array, places: Array, out: Array) -> None:
    """`spectrum` came from the inverse transform, so its frequencies run backwards."""
    length = len(places)
    put(out, places[0], times(get(spectrum, 0), transfer, 0))
    for index in range(1, length):
        put(out, places[np.uint64(index)], times(get(spectrum, length - index), transfer, index))


@kernel
def _add_light(
    field: Array,
    down: Array,
    along: Array,
    radices: Array,
    twiddles: Array,
    places: Array,
    columns: Array,
    rows: Array,
    buffers: Array,
    light: Array,
) -> None:
    count, side, spectrum, result = len(field), light.shape[1], buffers[0], buffers[1]
    columns[:] = 0
    for y in range(count):
        for x in range(count):
            for part in range(2):
                columns[x // LANES, places[y], part, x % LANES] = field[y, 2 * x + part]
    for group in range(len(columns)):
        transform(columns[group], radices, twiddles)
    for row in range(len(down)):
        for group in range(len(columns)):
            _filter(columns[group], down[row], places, result)
            transform(result, radices, twiddles)
            for band in range(len(rows)):
                source, target = result[band * LANES :], rows[band, group * LANES :]
                for x in range(LANES):
                    for part in range(2):
                        for y in range(LANES):
                            target[x, part, y] = source[y, part, x]
        for band in range(len(rows)):
            spectrum[:] = 0
            own, total = rows[band], light[band]
            for x in range(count):
                put(spectrum, places[np.uint64(x)], get(own, x))
            transform(spectrum, radices, twiddles)
            for point in range(along.shape[1]):
                _filter(spectrum, along[row, point], places, result)
                transform(result, radices, twiddles)
                for x in range(side):
                    (a, b), (c, d) = get(result, 2 * x), get(result, 2 * x + 1)
                    sums = fma(a, a, fma(b, b, fma(c, c, fma(d, d, load(total, x * LANES)))))
                    store(total, x * LANES, sums)
