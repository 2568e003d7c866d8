"""The steps of Welch's spectrum for real float32 series, eight series at a time.

A series' even and odd frames go through one complex transform of half the length. Two series
could share one instead, but a faint one would then get the rounding errors of a bright one.
"""

from typing import Any

import numpy as np

from aosim.backends.cpu.compile import helper, kernel
from aosim.backends.cpu.lane_fft import finish_transform, four, get, plan, times
from aosim.backends.cpu.simd import LANES, add_squares, broadcast, load, store
from aosim.backends.cpu.statistics import TILE_LANES
from aosim.support.arrays import Array, empty, require_float32, zeros


def is_supported(tiles: Array) -> bool:
    """Whether `add_spectra` takes this ring [tile, frame, lane]."""
    length = tiles.shape[1]
    return tiles.dtype == np.float32 and length >= 8 and length.bit_count() == 1


def add_spectra(tiles: Array, oldest: int, window: Array, power: Array, lowest: Array) -> None:
    """Transform the rings `tiles` [tile, frame, lane] from their `oldest` frame, under `window`.

    The float64 `power` gains each bin's squared modulus, and `lowest` the real part of two bins.
    """
    count, length, _ = tiles.shape
    require_float32(tiles, count, length, TILE_LANES)
    if not is_supported(tiles) or power.shape != (count, length // 2 + 1, TILE_LANES):
        raise ValueError("need rings whose length is a power of 2, and their bins")
    halved = zeros(length)
    halved[: len(window)] = window / 2
    tables = *plan(length // 2), plan(length)[1]
    _add_spectra(tiles, oldest, halved, *tables, empty(length // 2, 2, LANES), power, lowest)


@helper
def _two_frames(tile: Array, first_lane: int, oldest: int, window: Array, sample: int) -> Any:
    wrap = len(tile) - 1
    frame = 2 * sample
    even = load(tile, ((oldest + frame) & wrap) * TILE_LANES + first_lane)
    odd = load(tile, ((oldest + frame + 1) & wrap) * TILE_LANES + first_lane)
    return even * broadcast(window, frame), odd * broadcast(window, frame + 1)


@helper
def _bins(buffer: Array, turns: Array, index: int) -> Any:
    """A bin of the real series, and the conjugate of the bin as far below the Nyquist frequency."""
    (a, b) = get(buffer, index)
    (c, d) = get(buffer, (len(buffer) - index) & (len(buffer) - 1))
    even = (a + c, b - d)
    odd = times((b + d, c - a), turns, index)
    return (even[0] + odd[0], even[1] + odd[1]), (even[0] - odd[0], even[1] - odd[1])


@kernel
def _add_spectra(
    tiles: Array,
    oldest: int,
    window: Array,
    radices: Array,
    twiddles: Array,
    places: Array,
    turns: Array,
    buffer: Array,
    power: Array,
    lowest: Array,
) -> None:
    count = len(buffer)
    quarter = len(buffer) // 4
    lanes = np.empty(LANES, np.float32)
    for index in range(len(tiles)):
        tile = tiles[index]
        total = power[index]
        for first in range(0, TILE_LANES, LANES):
            for x in range(quarter):
                a = _two_frames(tile, first, oldest, window, x)
                b = _two_frames(tile, first, oldest, window, x + quarter)
                c = _two_frames(tile, first, oldest, window, x + 2 * quarter)
                d = _two_frames(tile, first, oldest, window, x + 3 * quarter)
                four(buffer, places[np.uint64(x)], 1, a, b, c, d)
            finish_transform(buffer, radices[1:], twiddles, 4)
            for low in range(count // 2 + 1):
                near, far = _bins(buffer, turns, low)
                add_squares(total, low * TILE_LANES + first, near)
                if 2 * low < count:
                    add_squares(total, (count - low) * TILE_LANES + first, far)
                if low < 2:
                    store(lanes, 0, near[0])
                    lowest[index, low, first : first + LANES] += lanes
