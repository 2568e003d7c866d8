"""A real sensor's detector, and the sums that make its signals."""

import math

import numpy as np

from aosim.backends.cpu.compile import helper, kernel
from aosim.backends.cpu.simd import LANES, broadcast, fma, load, store
from aosim.backends.device import CellTables, DetectorTables
from aosim.support.arrays import Array, require_float32

_CELLS = 64  # summed side by side, whose pixels stay in the first-level cache
_FEW_PHOTONS = 6.0  # below this mean the quantile is searched for, and above it a series serves


def detect(
    images: Array,
    is_first: bool,
    deviates: Array,
    detector: DetectorTables,
    previous: Array,
    out: Array,
) -> None:
    """Average `images` [frame, loop, pixel] over each frame and the last, and add noise."""
    require_float32(out, *images.shape)
    _detect(images, is_first, deviates, *detector, previous, out)


@helper
def _poisson(mean: float, deviate: float) -> float:
    """The count with the quantile of a normal deviate. The series is from Giles (2016)."""
    if mean >= _FEW_PHOTONS:
        root = math.sqrt(mean)
        skew = 1 / 3 + deviate * deviate / 6 - deviate * (2 + deviate * deviate) / (72 * root)
        return max(0.0, np.floor(mean + root * deviate + skew))
    count = 0.0
    term = math.exp(-mean)
    rest = 0.5 * math.erfc(-deviate / math.sqrt(2)) - term
    while rest > 0 and count < 60:
        count += 1
        term *= mean / count
        rest -= term
    return count


@helper
def _multiplied(count: float, excess: float, deviate: float) -> float:
    """An EMCCD's gamma distribution, in the form of Wilson and Hilferty (1931)."""
    spread = (excess - 1) / (9 * count)
    return count * max(0.0, 1 - spread + math.sqrt(spread) * deviate) ** 3


@kernel
def _detect(
    images: Array,
    is_first: bool,
    deviates: Array,
    photon: Array,
    read_noise: float,
    excess: float,
    is_whole: bool,
    previous: Array,
    out: Array,
) -> None:
    frames, loops, pixels = images.shape
    for frame, loop in np.ndindex(frames, loops):
        now = images[frame, loop]
        last = previous[loop]
        result = out[frame, loop]
        earlier = now if is_first and frame == 0 else last
        for pixel in range(pixels):
            result[pixel] = np.float32(0.5) * (earlier[pixel] + now[pixel])
        for pixel in range(pixels):
            last[pixel] = now[pixel]
        one = photon[loop]
        if one == 0:
            continue
        tables = deviates[frame, loop % deviates.shape[1]]
        first = tables[0]
        if not is_whole:
            slope = np.float32(excess * one)
            floor = np.float32((read_noise * one) ** 2)
            for pixel in range(pixels):
                result[pixel] += np.sqrt(abs(result[pixel]) * slope + floor) * first[pixel]
            continue
        for pixel in range(pixels):
            count = _poisson(abs(result[pixel] + 0.0) / one, first[pixel] + 0.0)
            if excess > 1 and count > 0:
                count = _multiplied(count, excess, tables[-1, pixel])
            if read_noise > 0:
                count += read_noise * tables[1, pixel]
            result[pixel] = count * one


def cell_signals(
    images: Array, tables: CellTables, thresholds: Array, out: Array, light: Array
) -> None:
    """Sum the pixels of `images` [image, pixel] into `out` [image, cell, signal]."""
    require_float32(out, len(images), len(tables.cells), len(tables.weights) - 1)
    require_float32(light, *out.shape[:2])
    require_float32(tables.weights, len(tables.weights), tables.cells.shape[1])
    _cell_signals(images, *tables, thresholds, out, light)


@kernel
def _cell_signals(
    images: Array,
    cells: Array,
    weights: Array,
    divides: bool,
    thresholds: Array,
    out: Array,
    light: Array,
) -> None:
    size = cells.shape[1]
    signals = len(weights) - 1
    values = np.zeros(_CELLS, np.float32)
    sums = np.empty((signals + 1, _CELLS), np.float32)
    for index, group in np.ndindex(len(images), math.ceil(len(cells) / _CELLS)):
        some = slice(group * _CELLS, (group + 1) * _CELLS)
        members = cells[some]
        image = images[index]
        results = out[index, some]
        totals = light[index, some]
        sums[:] = 0
        for member in range(size):
            for cell in range(len(members)):
                values[cell] = image[np.uint32(members[cell, member])]
            if len(thresholds):
                threshold = thresholds[index % len(thresholds)]
                for cell in range(_CELLS):
                    values[cell] = max(values[cell] - threshold, np.float32(0))
            for signal in range(signals + 1):
                weight = broadcast(weights, signal * size + member)
                for cell in range(0, _CELLS, LANES):
                    at = signal * _CELLS + cell
                    store(sums, at, fma(weight, load(values, cell), load(sums, at)))
        for cell in range(len(members)):
            totals[cell] = total = sums[signals, cell]
            scale = np.float32(1) if not divides else 1 / total if total > 1e-30 else np.float32(0)
            for signal in range(signals):
                results[cell, signal] = sums[signal, cell] * scale
