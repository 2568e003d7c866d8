"""The shape of a mirror whose actuators are shifted and turned against the pupil's grid."""

import numpy as np

from aosim.backends.cpu.compile import kernel
from aosim.backends.cpu.simd import LANES, broadcast, fma, load, splat, store
from aosim.support.arrays import Array, require_float32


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
