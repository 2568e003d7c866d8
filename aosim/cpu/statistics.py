"""Kernels of the streaming statistics. Samples are [frame, series]."""

import numpy as np

from aosim.arrays import Array
from aosim.cpu.compile import kernel

_STRIP = 256  # series taken together, so that their sums stay in the first-level cache


@kernel
def accumulate_moments(
    samples: Array,
    first_frame: int,
    offset: Array,
    pending: Array,
    sums: Array,
    squares: Array,
    bin_frames: int,
    bins: Array,
) -> None:
    """Add samples, less `offset`, to the sums of means over 1, 2, 4, ... frames, and to `bins`.

    `pending` [level, series] holds the first of each pair of means until the second arrives.
    Frames past the last bin go into none.
    """
    frames, series = samples.shape
    buffer = np.empty(_STRIP)
    for start in range(0, series, _STRIP):
        stop = min(start + _STRIP, series)
        value, origin, width = buffer[: stop - start], offset[start:stop], stop - start
        for step in range(frames):
            frame, row = first_frame + step, samples[step, start:stop]
            for i in range(width):
                value[i] = row[i] - origin[i]
            if frame // bin_frames < len(bins):
                total = bins[frame // bin_frames, start:stop]
                for i in range(width):
                    total[i] += value[i]
            for level in range(len(sums)):
                total, square = sums[level, start:stop], squares[level, start:stop]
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
    """Write samples - offset into the ring `tiles` [tile, frame, lane]."""
    frames, series = samples.shape
    _, length, lanes = tiles.shape
    for tile in range(len(tiles)):
        start, stop = tile * lanes, min((tile + 1) * lanes, series)
        origin, slot = offset[start:stop], first_frame % length
        for step in range(frames):
            for lane in range(stop - start):
                value = samples[step, np.uint64(start + lane)]
                tiles[tile, np.uint64(slot), lane] = value - origin[lane]
            slot = slot + 1 if slot + 1 < length else 0


@kernel
def taper_tile(tile: Array, oldest: int, window: Array, out: Array) -> None:
    """Unroll the ring `tile` from its `oldest` value, under a window. All are flat."""
    until_wrap = min(tile.size - oldest, len(window))
    before, after = tile[oldest:], out[until_wrap:]
    for i in range(until_wrap):
        out[i] = before[i] * window[i]
    rest = window[until_wrap:]
    for i in range(len(rest)):
        after[i] = tile[i] * rest[i]


@kernel
def add_power(parts: Array, power: Array) -> None:
    """power += |spectrum|², from its real and imaginary `parts` in turn. Both are flat."""
    for i in range(len(power)):
        power[i] += np.float64(parts[2 * i]) ** 2 + np.float64(parts[2 * i + 1]) ** 2
