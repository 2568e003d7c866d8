"""The shape that a mirror's actuators make, whether in their places or shifted and turned."""

import numpy as np

from aosim.backends.cpu.compile import kernel
from aosim.backends.cpu.simd import (
    LANES,
    WIDE,
    broadcast,
    broadcast_wide,
    fma,
    load,
    load_wide,
    splat,
    splat_wide,
    store,
)
from aosim.backends.cpu.tiles import multiply
from aosim.support.arrays import Array, empty, padded, require_float32


class BandedSurface:
    """The shapes `profiles` @ drive @ `profiles`ᵀ, less their mean and blank off the pupil.

    Only a few actuators reach each row of pixels. `weight` [y, x] is each pixel's share of a mean.
    """

    def __init__(self, profiles: Array, weight: Array) -> None:
        taps = np.count_nonzero(profiles, axis=1).max()
        reaching = np.argsort(profiles == 0, axis=1, kind="stable")[:, :taps]
        if len(profiles) < WIDE:
            raise ValueError("the pupil is narrower than one vector")
        self._side = profiles.shape[1]
        self._tables = (
            padded(profiles.T),
            np.ascontiguousarray(reaching),
            np.take_along_axis(profiles, reaching, axis=1).astype(np.float32, order="C"),
            profiles.T.astype(float) @ weight @ profiles,
            np.ascontiguousarray(weight > 0, np.float32),
        )

    def __call__(self, drives: Array) -> Array:
        """The shapes [image, y, x] of `drives` [image, row, column]."""
        require_float32(drives, len(drives), self._side, self._side)
        out = empty(len(drives), *self._tables[-1].shape)
        _surfaces(drives, *self._tables, out)
        return out


@kernel
def _surfaces(
    drives: Array,
    across: Array,
    reaching: Array,
    weights: Array,
    means: Array,
    lit: Array,
    out: Array,
) -> None:
    side, width = across.shape
    pixels, taps = reaching.shape
    rows = np.empty((side, width), np.float32)
    shares = np.empty(side)
    for index in range(len(out)):
        multiply(drives[index], across, rows)
        shares[:] = 0
        for y in range(side):
            for x in range(side):
                shares[x] += drives[index, y, x] * means[y, x]
        shape = out[index]
        start = splat_wide(-shares.sum())

        for y in range(pixels):
            for whole in range(0, pixels, 2 * WIDE):
                x = min(whole, pixels - WIDE)
                beside = min(whole + WIDE, pixels - WIDE)  # a second sum, which need not wait
                first = second = start
                for tap in range(taps):
                    weight = broadcast_wide(weights, y * taps + tap)
                    first = fma(weight, load_wide(rows, reaching[y, tap] * width + x), first)
                    second = fma(weight, load_wide(rows, reaching[y, tap] * width + beside), second)
                store(shape, y * pixels + x, first * load_wide(lit, y * pixels + x))
                store(shape, y * pixels + beside, second * load_wide(lit, y * pixels + beside))


def spread_actuators(drives: Array, cells: Array, weights: Array, out: Array) -> None:
    """Sum 8 by 8 of `drives` [image, y, x] for each of `out` [image, pixel]."""
    require_float32(drives, len(out), *drives.shape[1:])
    require_float32(weights, *cells.shape, 2, LANES)
    require_float32(out, len(drives), cells.shape[1])
    _spread(drives, cells, weights, out)


@kernel
def _spread(drives: Array, cells: Array, weights: Array, out: Array) -> None:
    pitch = drives.shape[2]
    pixels = out.shape[1]
    lanes = np.empty((pixels, LANES), np.float32)
    for image in range(len(out)):
        drive = drives[image]
        firsts = cells[image % len(cells)]
        image_weights = weights[image % len(cells)]
        for pixel in range(pixels):
            total = splat(0.0)
            at = 2 * LANES * pixel
            for row in range(LANES):
                total = fma(
                    broadcast(image_weights, at + row),
                    load(drive, firsts[pixel] + row * pitch),
                    total,
                )
            store(lanes, LANES * pixel, total * load(image_weights, at + LANES))
        for pixel in range(pixels):
            x = lanes[pixel]
            out[image, pixel] = ((x[0] + x[1]) + (x[2] + x[3])) + ((x[4] + x[5]) + (x[6] + x[7]))
