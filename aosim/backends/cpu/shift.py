"""Shifts layers of turbulence by fractions of a pixel and sums them."""

import math
from typing import Any

import numpy as np

from aosim.backends.cpu.compile import helper, kernel
from aosim.backends.cpu.simd import (
    WIDE,
    broadcast_wide,
    fma,
    load_wide,
    splat_wide,
    store,
)
from aosim.backends.device import PATCH_MARGIN
from aosim.support.arrays import Array, require_float32, round_up

# Frames move little, so they find these rows of these layers in the cache.
_ROWS_AT_ONCE = 16
_LAYERS_AT_ONCE = 8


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
    for realization, layer_patches in enumerate(patches):
        _shift_and_sum(layer_patches, cells, weights, spans, realization, out)


@helper
def _four(weights: Array, at: int) -> tuple[Any, Any, Any, Any]:
    first = broadcast_wide(weights, at)
    second = broadcast_wide(weights, at + 1)
    return first, second, broadcast_wide(weights, at + 2), broadcast_wide(weights, at + 3)


@helper
def _along_x(patches: Array, at: int, weights: Any) -> Any:
    near = fma(weights[1], load_wide(patches, at + 1), weights[0] * load_wide(patches, at))
    return fma(
        weights[3], load_wide(patches, at + 3), fma(weights[2], load_wide(patches, at + 2), near)
    )


@helper
def _add_strip(
    patches: Array, source: int, down: Any, along: Any, out: Array, targets: range, is_first: bool
) -> None:
    """Eight columns from top to bottom, so that each row is blended once and stays in a
    register."""
    pitch = patches.shape[2]
    a = _along_x(patches, source, along)
    b = _along_x(patches, source + pitch, along)
    c = _along_x(patches, source + 2 * pitch, along)
    source = source + 3 * pitch
    for target in targets:
        d = _along_x(patches, source, along)
        total = splat_wide(0.0) if is_first else load_wide(out, target)
        total = fma(down[2], c, fma(down[1], b, fma(down[0], a, total)))
        store(out, target, fma(down[3], d, total))
        a = b
        b = c
        c = d
        source = source + pitch


@kernel
def _shift_and_sum(
    patches: Array, cells: Array, weights: Array, spans: Array, run: int, out: Array
) -> None:
    layers, height, pitch = patches.shape
    frames, runs, pixels, width = out.shape
    for top in range(0, pixels, _ROWS_AT_ONCE):
        row_spans = spans[top : top + _ROWS_AT_ONCE]
        columns = range(
            row_spans[:, 0].min() // WIDE * WIDE, min(row_spans[:, 1].max(), width), WIDE
        )
        for group, frame in np.ndindex(math.ceil(layers / _LAYERS_AT_ONCE), frames):
            target = ((frame * runs + run) * pixels + top) * width
            for layer in range(group * _LAYERS_AT_ONCE, min(layers, (group + 1) * _LAYERS_AT_ONCE)):
                at = (frame * layers + layer) * 8
                down = _four(weights, at)
                along = _four(weights, at + 4)
                y = layer * height + cells[frame, layer, 0] + top
                x = cells[frame, layer, 1]
                for column in range(columns.start, columns.stop, WIDE):
                    targets = range(target + column, target + len(row_spans) * width, width)
                    if layer:  # each branch is compiled for itself
                        _add_strip(
                            patches, y * pitch + x + column, down, along, out, targets, False
                        )
                    else:
                        _add_strip(patches, y * pitch + x + column, down, along, out, targets, True)
