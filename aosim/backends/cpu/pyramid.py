"""A pyramid's images, from the factors in `pyramid_factors.py`.

A field is folded into four parity sectors, whose real and imaginary parts are its eight *planes*.
Only a quarter of the detector is worked out, and the sectors' signs give the other three.
The modulation treats both axes alike, so here x is the first axis of a field and of its image.
"""

import math
from typing import Any

import numpy as np

from aosim.backends.cpu.compile import helper, kernel
from aosim.backends.cpu.pyramid_factors import PyramidFactors, factorise
from aosim.backends.cpu.simd import (
    LANES,
    broadcast,
    fma,
    load,
    not_unrolled,
    splat,
    store,
    transpose_tile,
)
from aosim.backends.cpu.tiles import multiply
from aosim.backends.device import PyramidTables
from aosim.support.arrays import Array, empty, require_float32

_PLANES = 8  # [y parity, x parity, (real, imaginary)]
_BAND = 2 * LANES  # the columns that are worked out together, and stay in the cache


class PyramidImager:
    """`Device.pyramid`, as products of low rank."""

    def __init__(self, tables: PyramidTables) -> None:
        self._side = tables.side
        self._pixels = tables.resampling.shape[1]
        self._factors = factorise(tables)

    def __call__(self, fields: Array) -> Array:
        """The images [image, y, x] of complex64 `fields`."""
        pairs = fields.view(np.float32)
        out = empty(len(fields), self._side, self._side)
        require_float32(pairs, len(out), self._pixels, 2 * self._pixels)
        _pyramid_images(pairs, self._factors, out)
        return out


@helper
def _sum_and_difference(a: Any, b: Any) -> Any:
    """a + b and a - b, for complex numbers as pairs."""
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@helper
def _fold(field: Array, out: Array) -> None:
    """The planes [plane, x, y] of a `field` [x, y and part]."""
    pixels = len(field)
    for x, part in np.ndindex(out.shape[1], 2):
        near = field[pixels // 2 + x]
        far = field[(pixels - 1) // 2 - x]
        for y in range(out.shape[1]):
            above = np.uint64(2 * (pixels // 2 + y) + part)
            below = np.uint64(2 * ((pixels - 1) // 2 - y) + part)
            a = near[above] + far[above]
            b = near[above] - far[above]
            c = near[below] + far[below]
            d = near[below] - far[below]
            out[part, x, y] = a + c
            out[2 + part, x, y] = b + d
            out[4 + part, x, y] = a - c
            out[6 + part, x, y] = b - d


@kernel
def _shared(factors: PyramidFactors, bit: int, band: Array, out: Array) -> None:
    """From a `band` [plane, row, column] to `out` [half, plane, row, column], whose rows are the
    smooth functions and then the samples. That `bit` of a plane's number is its rows' parity."""
    _, side, _ = factors.far.shape
    room = factors.strips.shape[2]
    count = factors.shared.shape[2]
    work = np.empty((factors.shared.shape[1], _BAND), np.float32)
    for plane in range(_PLANES):
        parity = plane >> bit & 1
        even = out[0, plane]
        odd = out[1, plane]
        multiply(factors.shared[parity], band[plane, :count], work)
        multiply(factors.far[parity], work[room + side // 2 :], even[room:])
        for at in range(0, room * _BAND, LANES):
            store(even, at, load(work, at))
            store(odd, at, load(work, at))
        for row in range(side):
            is_inner = row < side // 2
            at = (room + row) * _BAND
            source = (room + (side // 2 - 1 - row if is_inner else row - side // 2)) * _BAND
            sign = splat(2 * parity - 1 if is_inner else 1)
            for lane in 0, LANES:
                near = sign * load(work, source + lane)
                far = load(even, at + lane)
                store(even, at + lane, near + far)
                store(odd, at + lane, near - far)
        other = band[plane ^ 1]
        turn = np.float32(2 * (plane & 1) - 1)  # times i
        for half in range(len(factors.shifts)):
            total = out[half, plane, room:]
            shifts = factors.shifts[half, parity]
            for index in range(len(shifts)):
                to = factors.places[index, 0] * _BAND
                at = factors.places[index, 1] * _BAND
                scale = splat(turn * shifts[index])
                for x in 0, LANES:
                    store(total, to + x, fma(load(other, at + x), scale, load(total, to + x)))


@helper
def _plus_lanes(total: Any, source: Array, at: int, step: int, scale: Any) -> Any:
    return fma(load(source, at), scale, total[0]), fma(load(source, at + step), scale, total[1])


@helper
def _plus_number(total: Any, source: Array, at: int, scale: Any) -> Any:
    real = broadcast(source, at)
    imaginary = broadcast(source, at + 1)
    return fma(real, scale, total[0]), fma(imaginary, scale, total[1])


@helper
def _along_x(band: Array, row: int, lane: int, weight: Any, smooth: Array, strip: Array) -> Any:
    """The four sectors of eight samples in a `row`, for an apex that is off the axis in x."""
    zero = (splat(0.0), splat(0.0))
    at = row * _BAND + lane
    plane = band.shape[1] * _BAND
    a = _plus_lanes(zero, band, at, plane, weight)
    b = _plus_lanes(zero, band, at + 2 * plane, plane, weight)
    c = _plus_lanes(zero, band, at + 4 * plane, plane, weight)
    d = _plus_lanes(zero, band, at + 6 * plane, plane, weight)
    for function in range(len(strip)):
        not_unrolled()
        even = load(strip, 2 * function * LANES)
        odd = load(strip, (2 * function + 1) * LANES)
        at = (row * smooth.shape[1] + function) * _PLANES
        a = _plus_number(a, smooth, at, even)
        b = _plus_number(b, smooth, at + 2, odd)
        c = _plus_number(c, smooth, at + 4, even)
        d = _plus_number(d, smooth, at + 6, odd)
    return a, b, c, d


@helper
def _add_squares(light: Array, at: int, fields: Any) -> None:
    (a, b), (c, d) = fields
    store(light, at, fma(a, a, fma(b, b, load(light, at))))
    store(light, at + LANES, fma(c, c, fma(d, d, load(light, at + LANES))))


@kernel
def _add_points(
    factors: PyramidFactors,
    halves: tuple[int, int],
    band: Array,
    lane: int,
    x: int,
    smooth: Array,
    light: Array,
) -> None:
    """Add every point's `light` [y, quarter, lane] in the eight columns of samples from `x` on.

    They start at that `lane` of the `band` [plane, row, column]. `smooth` [row, function, plane]
    has the coefficients along x.
    """
    apexes, room, _, pitch = factors.strips.shape[1:]
    strip = np.empty((room, 2, LANES), np.float32)
    rows = np.empty((room, 4, 2, LANES), np.float32)
    for apex in range(apexes):
        other = apexes - 1 - apex
        down = factors.strips[halves[0], other]
        along = factors.strips[halves[1], apex]
        scale = splat(factors.weights[halves[0], other])
        weight = factors.weights[halves[1], apex]
        rank = factors.ranks[other]
        apex_strip = strip[: factors.ranks[apex]]
        for index in range(2 * len(apex_strip)):
            store(apex_strip, index * LANES, load(along, index * pitch + x))
        for row in range(rank):
            sectors = _along_x(band, row, lane, splat(weight), smooth, apex_strip)
            for sector, (real, imaginary) in enumerate(sectors):
                store(rows, (row * _PLANES + 2 * sector) * LANES, real)
                store(rows, (row * _PLANES + 2 * sector + 1) * LANES, imaginary)
        for at in range(0, apex_strip.size, LANES):
            store(apex_strip, at, scale * load(apex_strip, at))
        scale = scale * splat(weight)
        for y in range(2 * len(light)):
            a, b, c, d = _along_x(band, room + y, lane, scale, smooth, apex_strip)
            for row in range(rank):
                not_unrolled()
                at = row * _PLANES * LANES
                even = broadcast(down, 2 * row * pitch + y)
                odd = broadcast(down, (2 * row + 1) * pitch + y)
                a = _plus_lanes(a, rows, at, LANES, even)
                b = _plus_lanes(b, rows, at + 2 * LANES, LANES, even)
                c = _plus_lanes(c, rows, at + 4 * LANES, LANES, odd)
                d = _plus_lanes(d, rows, at + 6 * LANES, LANES, odd)
            a, c = _sum_and_difference(a, c)
            b, d = _sum_and_difference(b, d)
            _add_squares(light, (y >> 1) * 4 * LANES, _sum_and_difference(a, b))
            _add_squares(light, ((y >> 1) * 4 + 2) * LANES, _sum_and_difference(c, d))


@helper
def _turn(band: Array, out: Array, first: int) -> None:
    """Write the columns of a `band` as rows of the bands `out`, from the `first` on."""
    for group, plane in np.ndindex(band.shape[1] // LANES, _PLANES):
        target = out[group // 2, plane]
        for lane in 0, LANES:
            at = group * LANES * _BAND + lane
            to = (first + lane) * _BAND + group % 2 * LANES
            transpose_tile(band[plane], at, _BAND, target, to, _BAND)


@helper
def _bin(light: Array, first: int, out: Array) -> None:
    """From `light` [y, quarter, lane] to four rows in each quarter of the detector [x, y]."""
    middle = len(out) // 2
    for x, quarter in np.ndindex(min(LANES // 2, middle - first), 4):
        row = out[middle - 1 - first - x if quarter & 1 else middle + first + x]
        for y in range(middle):
            at = np.uint64(middle - 1 - y if quarter & 2 else middle + y)
            row[at] = light[y, quarter, 2 * x] + light[y, quarter, 2 * x + 1]


@helper
def _add_light(
    factors: PyramidFactors, x_half: int, bands: Array, band: Array, light: Array
) -> None:
    """Add the `light` of one half in x, whose shared factor has made the `bands`.

    Their first columns are the coefficients of the smooth functions, which all the others need.
    """
    halves = len(factors.strips)
    room = factors.strips.shape[2]
    rows = room + factors.far.shape[1]
    smooth = np.empty((halves, rows, room, _PLANES), np.float32)
    for group, y_half in np.ndindex(math.ceil(rows / LANES), halves):
        x = group * LANES - room
        lane = group % 2 * LANES
        half_band = band[y_half]
        if lane == 0 and y_half == 0:
            _shared(factors, 2, bands[group // 2], band)
        if x >= 0:
            _add_points(
                factors, (y_half, x_half), half_band, lane, x, smooth[y_half], light[x // LANES]
            )
            continue
        for row in range(rows):
            at = row * _BAND + lane
            to = ((row + 1) * room + x) * _PLANES
            transpose_tile(half_band, at, half_band.shape[1] * _BAND, smooth[y_half], to, _PLANES)


@kernel
def _pyramid_images(fields: Array, factors: PyramidFactors, out: Array) -> None:
    halves, _, room, _, _ = factors.strips.shape
    _, pixels, narrow = factors.transposed.shape
    real = np.float32
    side = out.shape[1]
    _, count, pitch = factors.resampling.shape
    folded = np.zeros((_PLANES, pixels, pitch), real)
    between = np.empty((count, pitch), real)
    planes = np.empty((narrow // _BAND, _PLANES, count, _BAND), real)
    bands = np.empty((halves, math.ceil((room + side) / _BAND), _PLANES, narrow, _BAND), real)
    band = np.zeros((2, _PLANES, bands.shape[1] * _BAND, _BAND), real)
    for index in range(len(out)):
        _fold(fields[index], folded)
        for plane in range(_PLANES):
            multiply(factors.resampling[plane >> 1 & 1], folded[plane], between)
            for y in range(len(planes)):
                columns = factors.transposed[plane >> 2, :, y * _BAND : (y + 1) * _BAND]
                multiply(between, columns, planes[y, plane])
        light = np.zeros((math.ceil(side / LANES), side // 2, 4, LANES), real)
        for y in range(len(planes)):
            _shared(factors, 1, planes[y], band)
            for half in range(halves):
                _turn(band[half], bands[half], y * _BAND)
        for half in range(halves):
            _add_light(factors, half, bands[half], band, light)
        for group in range(len(light)):
            _bin(light[group], group * LANES // 2, out[index])
