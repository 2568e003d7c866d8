"""Shifts layers of turbulence by fractions of a pixel and sums them."""

import numpy as np

from aosim.arrays import Array, empty, require_float32, round_up
from aosim.cpu.compile import kernel
from aosim.cpu.simd import LANES, broadcast, fma, load, store
from aosim.device import PATCH_MARGIN

_LAYERS_AT_ONCE = 4


def shift_and_sum(patches: Array, cells: Array, weights: Array, spans: Array, out: Array) -> None:
    """Evaluate the splines `patches` [realization, layer, y, x], and sum the layers in `out`."""
    frames, realizations, pixels, width = out.shape
    layers = patches.shape[1]
    require_float32(patches, realizations, *patches.shape[1:])
    require_float32(weights, frames, layers, 2, 4)
    require_float32(out, frames, realizations, len(spans), round_up(pixels))
    ends = cells.max(axis=(0, 1)) + np.array([pixels + 3, width + PATCH_MARGIN])
    if cells.shape != weights.shape[:3] or cells.min() < 0 or (ends > patches.shape[2:]).any():
        raise ValueError("the pupil is not inside the patches")
    blended = empty(layers, width + PATCH_MARGIN)
    for realization, own in enumerate(patches):
        _shift_and_sum(own, cells, weights, spans, blended, realization, out)


@kernel
def _shift_and_sum(
    patches: Array, cells: Array, weights: Array, spans: Array, blended: Array, run: int, out: Array
) -> None:
    layers, height, pitch = patches.shape
    frames, runs, pixels, width = out.shape
    # Rows outermost: frames move little, so they find the same few rows in the first-level cache.
    for row, group in np.ndindex(pixels, -(-layers // _LAYERS_AT_ONCE)):
        some = range(group * _LAYERS_AT_ONCE, min(layers, (group + 1) * _LAYERS_AT_ONCE))
        start, stop = spans[row, 0] // LANES * LANES, min(spans[row, 1], width)
        for frame in range(frames):
            for layer in some:
                at = (frame * layers + layer) * 8
                w0, w1 = broadcast(weights, at), broadcast(weights, at + 1)
                w2, w3 = broadcast(weights, at + 2), broadcast(weights, at + 3)
                top = layer * height + cells[frame, layer, 0] + row
                source, target = top * pitch + cells[frame, layer, 1], layer * blended.shape[1]
                for column in range(start, stop + LANES, LANES):
                    at = source + column
                    near = fma(w1, load(patches, at + pitch), w0 * load(patches, at))
                    near = fma(w2, load(patches, at + 2 * pitch), near)
                    store(blended, target + column, fma(w3, load(patches, at + 3 * pitch), near))
            target = ((frame * runs + run) * pixels + row) * width
            for layer in some:
                at = (frame * layers + layer) * 8 + 4
                w0, w1 = broadcast(weights, at), broadcast(weights, at + 1)
                w2, w3 = broadcast(weights, at + 2), broadcast(weights, at + 3)
                source = layer * blended.shape[1]
                for column in range(start, stop, LANES):
                    at = source + column
                    value = fma(w1, load(blended, at + 1), w0 * load(blended, at))
                    value = fma(w3, load(blended, at + 3), fma(w2, load(blended, at + 2), value))
                    if layer:
                        value = value + load(out, target + column)
                    store(out, target + column, value)
