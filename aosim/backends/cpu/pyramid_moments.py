"""A pyramid's slopes without its image, as `optics/sensors/pyramid_moments.py` derives them.

The large products are made on parity sectors. Their results are unfolded into one square of four
quadrants, each of which runs outwards, and the tables are put in that order.
"""

from typing import Any, NamedTuple

import numpy as np

from aosim.backends.cpu import quadrants
from aosim.backends.cpu.compile import helper, kernel
from aosim.backends.cpu.fold import butterfly
from aosim.backends.cpu.pyramid_factors import folded
from aosim.backends.cpu.quadrants import load_four
from aosim.backends.cpu.simd import (
    LANES,
    WIDE,
    fma,
    load_wide,
    store,
    transpose_tile,
)
from aosim.backends.cpu.tiles import multiply
from aosim.backends.device import PyramidMomentTables
from aosim.support.arrays import Array, empty, padded, require_float32, round_up, zeros


class _Tables(NamedTuple):
    ones: Array  #: a `quadrants.screen`
    resampling: Array  #: [parity, sample, padded pixel]
    resampling_across: Array  #: [parity, pixel, padded sample]
    mean: Array  #: [parity, sample, padded sample]: K, which changes the parity
    mean_across: Array
    smooth: Array  #: [function, square's row]
    filters: Array  #: [square's column, (none, K[0], K[1]) × (a cell's two samples) × padded cell]
    core: Array  #: [cell's row, filter × function × function]
    samples: Array  #: [cell, 4], in the square
    places: Array  #: [cell, (y, x)]
    flat: Array


class _Work(NamedTuple):
    pupil: Array  #: `quadrants.planes`
    between: Array
    sectors: Array  #: [(F, X, Y, V), part × sector, sample, padded sample]
    squares: Array  #: [(Re F, Im F, slope in x, slope in y, light), row, column]
    turned: Array  #: [part, column, row], of F
    smooth: Array  #: [part × function, column]: c
    filtered: Array  #: c times `filters`
    products: Array
    cores: Array  #: [axis, cell's row, padded cell]


class PyramidMoments:
    """`Device.pyramid_moments`, as one kernel for a whole frame."""

    def __init__(self, tables: PyramidMomentTables) -> None:
        count, self._pixels = tables.resampling.shape
        cells = count // 2
        width = round_up(cells)
        outwards = np.arange(cells)
        order = np.concatenate([outwards[::-1] + width, outwards])  # of each sample in the square
        to_square = np.eye(2 * width)[:, order]

        filters = np.concatenate([np.eye(count)[None], tables.filters]) @ to_square.T
        by_cell = filters.reshape(3, cells, 2, -1).transpose(3, 0, 2, 1)
        rows, columns = order.reshape(cells, 2)[tables.places.T]
        samples = rows[:, :, None] * 2 * width + columns[:, None]
        resampling = folded(tables.resampling)
        resampling[..., : self._pixels % 2] *= 2  # the screen has halved the middle already
        mean = 2 * folded(tables.filters[0])
        self._tables = _Tables(
            quadrants.screen(np.ones((self._pixels, self._pixels))),
            padded(resampling),
            padded(resampling.swapaxes(1, 2)),
            padded(mean),
            padded(mean.swapaxes(1, 2)),
            padded(tables.smooth @ to_square.T),
            padded(by_cell).reshape(2 * width, -1),
            padded(tables.core.reshape(cells, -1)),
            np.ascontiguousarray(samples.reshape(-1, 4), np.uint32),
            np.ascontiguousarray(tables.places, np.uint32),
            tables.flat.astype(np.float32),
        )
        functions = len(tables.smooth)
        # A sensor is used by one thread at a time, so it can keep its work in that one's cache.
        self._work = _Work(
            quadrants.planes(8, self._pixels),
            empty(cells, round_up((self._pixels + 1) // 2)),
            zeros(4, 8, cells + 1, width),
            zeros(5, 2 * width, 2 * width),
            empty(2, 2 * width, 2 * width),
            empty(2 * functions, 2 * width),
            empty(2 * functions, 6 * width),
            empty(2 * functions**2, width),
            empty(2, cells, width),
        )
        self._constants = tuple(self._tables), tuple(self._work)

    def __call__(self, paths: Array, amplitudes: Array, wavelength: float) -> Array:
        """The `SlopeMoments` of some `paths`."""
        require_float32(paths, len(paths), self._pixels, self._pixels)
        require_float32(amplitudes, len(amplitudes), self._pixels, self._pixels)
        out = empty(len(paths), 2, 2 * len(self._tables.places))
        _moments(paths, amplitudes, np.float32(1 / wavelength), *self._constants, out)
        return out


@helper
def _filter(tables: _Tables, work: _Work) -> None:
    """From the pupil's quadrants to the sectors of F, X, Y and V."""
    field = work.sectors[0]
    across = work.sectors[1]
    down = work.sectors[2]
    both = work.sectors[3]
    for part in 0, 4:
        quadrants.to_sectors(work.pupil[part:], tables.ones, work.pupil[part:])
    for plane in range(8):
        y_parity = plane >> 1 & 1
        x_parity = plane & 1
        multiply(tables.resampling[y_parity], work.pupil[plane, :-1], work.between)
        multiply(work.between, tables.resampling_across[x_parity], field[plane])
        multiply(field[plane, :-1], tables.mean_across[x_parity], across[plane ^ 1])
        multiply(tables.mean[y_parity], field[plane, :-1], down[plane ^ 2])
        multiply(tables.mean[y_parity], across[plane ^ 1, :-1], both[plane ^ 3])


@helper
def _unfolded(sectors: Array, at: int) -> tuple[Any, Any]:
    """The real and the imaginary parts of a vector in each quadrant."""
    pitch = sectors.size // 32
    return butterfly(*load_four(sectors, at, pitch)), butterfly(
        *load_four(sectors, at + 4 * pitch, pitch)
    )


@helper
def _cross(first: Any, second: Any, quadrant: int) -> Any:
    """Im(first × second*) in one quadrant."""
    return first[1][quadrant] * second[0][quadrant] - first[0][quadrant] * second[1][quadrant]


@helper
def _store_quadrant(squares: Array, to: int, fields: Any, quadrant: int) -> None:
    field, across, down, both = fields
    size = squares.size // 5
    real = field[0][quadrant]
    imaginary = field[1][quadrant]
    store(squares, to, real)
    store(squares, to + size, imaginary)
    store(squares, to + 2 * size, _cross(field, across, quadrant) + _cross(down, both, quadrant))
    store(squares, to + 3 * size, _cross(field, down, quadrant) + _cross(across, both, quadrant))
    store(squares, to + 4 * size, fma(real, real, imaginary * imaginary))


@helper
def _fill_squares(sectors: Array, squares: Array) -> None:
    rows, width = sectors.shape[2:]
    size = sectors.size // 4
    for row in range(rows - 1):
        for column in range(0, width, WIDE):
            at = row * width + column
            fields = (
                _unfolded(sectors, at),
                _unfolded(sectors, at + size),
                _unfolded(sectors, at + 2 * size),
                _unfolded(sectors, at + 3 * size),
            )
            to = 2 * row * width + column
            _store_quadrant(squares, to, fields, 0)
            _store_quadrant(squares, to + width, fields, 1)
            _store_quadrant(squares, to + 2 * width**2, fields, 2)
            _store_quadrant(squares, to + 2 * width**2 + width, fields, 3)


@helper
def _core(tables: _Tables, work: _Work, field: Array, out: Array) -> None:
    """The last term of the slopes along the rows of a `field` [part, row, column]."""
    functions = len(tables.smooth)
    width = out.shape[1]
    values = work.filtered
    for part in range(2):
        multiply(tables.smooth, field[part], work.smooth[part * functions :])
    multiply(work.smooth, tables.filters, values)

    imaginary = values.size // 2
    for term, first, second in np.ndindex(2, functions, functions):
        row = (term * functions + first) * functions + second
        for cell in range(0, width, WIDE):
            a = first * 6 * width + cell
            b = (second * 6 + 2 + 2 * term) * width + cell
            gained = load_wide(values, a + imaginary) * load_wide(values, b)
            lost = load_wide(values, a) * load_wide(values, b + imaginary)
            gained = fma(
                load_wide(values, a + width + imaginary), load_wide(values, b + width), gained
            )
            lost = fma(load_wide(values, a + width), load_wide(values, b + width + imaginary), lost)
            store(work.products, row * width + cell, gained - lost)
    multiply(tables.core, work.products, out)


@helper
def _transpose(square: Array, out: Array) -> None:
    side = len(square)
    for row in range(0, side, LANES):
        for column in range(0, side, LANES):
            transpose_tile(square, row * side + column, side, out, column * side + row, side)


@helper
def _total(square: Array) -> np.float32:
    columns = np.zeros(len(square), np.float32)
    for row in range(len(square)):
        for column in range(0, len(square), WIDE):
            store(
                columns,
                column,
                load_wide(columns, column) + load_wide(square, row * len(square) + column),
            )
    return columns.sum()


@helper
def _cell_sum(values: Array, samples: Array, cell: int) -> np.float32:
    upper = values[samples[cell, 0]] + values[samples[cell, 1]]
    return upper + (values[samples[cell, 2]] + values[samples[cell, 3]])


@helper
def _write_cells(tables: _Tables, work: _Work, out: Array) -> None:
    peak = _total(work.squares[0]) ** 2 + _total(work.squares[1]) ** 2
    maps = work.squares.reshape(5, -1)
    in_x = maps[2]
    in_y = maps[3]
    lights = maps[4]
    half = np.float32(0.5)
    for cell in range(len(tables.places)):
        y = tables.places[cell, 0]
        x = tables.places[cell, 1]
        slope_x = _cell_sum(in_x, tables.samples, cell) + work.cores[0, y, x]
        slope_y = _cell_sum(in_y, tables.samples, cell) + work.cores[1, x, y]
        light = _cell_sum(lights, tables.samples, cell) + peak * tables.flat[cell, 2]
        out[0, 2 * cell] = half * slope_x + peak * tables.flat[cell, 0]
        out[0, 2 * cell + 1] = half * slope_y + peak * tables.flat[cell, 1]
        out[1, 2 * cell] = light
        out[1, 2 * cell + 1] = light


@kernel
def _moments(
    paths: Array, amplitudes: Array, scale: np.float32, constants: Any, arrays: Any, out: Array
) -> None:
    tables = _Tables(*constants)  # a plain tuple is the quickest for Numba to take
    work = _Work(*arrays)
    for index in range(len(paths)):
        quadrants.split_field(paths[index], amplitudes[index % len(amplitudes)], scale, work.pupil)
        _filter(tables, work)
        _fill_squares(work.sectors, work.squares)
        for part in range(2):
            _transpose(work.squares[part], work.turned[part])
        _core(tables, work, work.squares, work.cores[0])
        _core(tables, work, work.turned, work.cores[1])
        _write_cells(tables, work, out[index])
