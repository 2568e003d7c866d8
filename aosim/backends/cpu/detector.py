"""A real sensor's detector, and the sums that make its signals."""

import math

import numpy as np

from aosim.backends.cpu.compile import kernel
from aosim.backends.cpu.photons import count_photons
from aosim.backends.cpu.simd import LANES, broadcast, fma, load, store
from aosim.backends.device import CellTables, DetectorTables
from aosim.support.arrays import Array, require_float32

_CELLS = 64  # summed side by side, whose pixels stay in the first-level cache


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
        count_photons(result, tables, np.float32(one), np.float32(read_noise), np.float32(excess))


def detect_slopes(
    moments: Array,
    is_first: bool,
    deviates: Array,
    detector: DetectorTables,
    previous: Array,
    out: Array,
) -> None:
    """Average `moments` [frame, loop, 2, slope] over each frame and the last, and add noise."""
    require_float32(moments, *out.shape[:2], 2, out.shape[2])
    _detect_slopes(moments, is_first, deviates, *detector[:3], previous, out)


@kernel
def _detect_slopes(
    moments: Array,
    is_first: bool,
    deviates: Array,
    photon: Array,
    read_noise: float,
    excess: float,
    previous: Array,
    out: Array,
) -> None:
    frames, loops, slopes = out.shape
    half = np.float32(0.5)
    for frame, loop in np.ndindex(frames, loops):
        now = moments[frame, loop]
        last = previous[loop]
        result = out[frame, loop]
        earlier = now if is_first and frame == 0 else last
        for slope in range(slopes):
            result[slope] = half * (earlier[0, slope] + now[0, slope])

        one = photon[loop]
        if one != 0:
            drawn = deviates[frame, loop % deviates.shape[1], 0]
            scale = half * np.float32(excess * one)
            floor = np.float32((read_noise * one) ** 2)
            for slope in range(slopes):
                variance = abs(earlier[1, slope] + now[1, slope]) * scale + floor
                result[slope] += np.sqrt(variance) * drawn[slope]

        for moment in range(2):
            for slope in range(slopes):
                last[moment, slope] = now[moment, slope]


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
