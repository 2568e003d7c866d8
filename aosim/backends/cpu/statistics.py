"""Kernels of the streaming statistics. Samples are [frame, series]."""

import numpy as np

from aosim.backends.cpu.compile import kernel
from aosim.backends.device import Moments
from aosim.support.arrays import Array

TILE_LANES = 16  # one tile of series then fits the second-level cache
_STRIP = 256  # series taken together, so that their sums stay in the first-level cache


@kernel
def accumulate_moments(samples: Array, first_frame: int, bin_frames: int, moments: Moments) -> None:
    """Add `samples` [frame, series]."""
    offset, pending, sums, squares, bins = moments
    frames, series = samples.shape
    buffer = np.empty(_STRIP)
    for start in range(0, series, _STRIP):
        stop = min(start + _STRIP, series)
        value = buffer[: stop - start]
        origin = offset[start:stop]
        width = stop - start
        for step in range(frames):
            frame = first_frame + step
            row = samples[step, start:stop]
            for i in range(width):
                value[i] = row[i] - origin[i]
            if frame // bin_frames < len(bins):
                total = bins[frame // bin_frames, start:stop]
                for i in range(width):
                    total[i] += value[i]
            for level in range(len(sums)):
                total = sums[level, start:stop]
                square = squares[level, start:stop]
                waiting = pending[level, start:stop]
                for i in range(width):
                    total[i] += value[i]
                    square[i] += value[i] * value[i]
                if (frame >> level) & 1 == 0:
                    for i in range(width):
                        waiting[i] = value[i]
                    break
                for i in range(width):
                    value[i] = 0.5 * (value[i] + waiting[i])


@kernel
def fill_tiles(samples: Array, first_frame: int, offset: Array, tiles: Array) -> None:
    """Write `samples` [frame, series], less `offset`, into the ring [tile, frame, lane]."""
    frames, series = samples.shape
    _, length, lanes = tiles.shape
    for tile in range(len(tiles)):
        start = tile * lanes
        stop = min((tile + 1) * lanes, series)
        origin = offset[start:stop]
        slot = first_frame % length
        for step in range(frames):
            for lane in range(stop - start):
                value = samples[step, np.uint64(start + lane)]
                tiles[tile, np.uint64(slot), lane] = value - origin[lane]
            slot = slot + 1 if slot + 1 < length else 0


def taper_tile(tile: Array, oldest: int, window: Array, out: Array) -> None:
    """Unroll the ring `tile` [frame, lane] from its `oldest` frame, times `window` [frame]."""
    _taper(tile.reshape(-1), oldest * TILE_LANES, window, out.reshape(-1))


@kernel
def _taper(tile: Array, oldest: int, window: Array, out: Array) -> None:
    for frame in range(len(window)):
        target = frame * TILE_LANES
        source = oldest + target if oldest + target < len(tile) else oldest + target - len(tile)
        weight = window[frame]
        for lane in range(TILE_LANES):
            out[np.uint64(target + lane)] = tile[np.uint64(source + lane)] * weight


def add_power(spectrum: Array, power: Array) -> None:
    """Add |spectrum|² to the float64 `power`."""
    _add_squares(spectrum.ravel().view(spectrum.real.dtype), power.reshape(-1))


@kernel
def _add_squares(parts: Array, power: Array) -> None:
    for i in range(len(power)):
        power[i] += np.float64(parts[2 * i]) ** 2 + np.float64(parts[2 * i + 1]) ** 2
