"""A Shack-Hartmann's spots, as real matrix products over whole rows and columns of lenslets."""

import numpy as np

from aosim.arrays import Array, empty, require_float32, round_up, zeros
from aosim.cpu.compile import kernel
from aosim.cpu.separable import multiply
from aosim.device import LensletTables


def lenslet_images(fields: Array, tables: LensletTables, out: Array) -> None:
    """Focus the complex64 `fields` [image, y, x] through each lenslet, and bin their light."""
    (count, rows, depth), (side, samples), pixels = (
        tables.focusing.shape,
        tables.binning.shape,
        fields.shape[1],
    )
    pairs = fields.view(np.float32)
    require_float32(pairs, len(out), pixels, 2 * pixels)
    require_float32(out, len(fields), count * side, count * side)
    if (rows, depth) != (2 * samples, 2 * tables.under.shape[1]) or tables.under.max() >= pixels:
        raise ValueError("the tables do not fit each other, or the fields")
    wide, narrow = round_up(samples * count), round_up(pixels)
    down = zeros(depth, narrow), empty(rows, narrow), zeros(pixels, 2, wide)
    along = empty(depth, wide), empty(rows, wide), empty(side, wide)
    _lenslet_images(pairs, *tables, down, along, out)


@kernel
def _lenslet_images(
    fields: Array,
    under: Array,
    focusing: Array,
    binning: Array,
    down: tuple[Array, Array, Array],
    along: tuple[Array, Array, Array],
    out: Array,
) -> None:
    (count, reach), (side, samples), pixels = under.shape, binning.shape, fields.shape[1]
    (strip, focused, columns), (band, spots, binned) = down, along
    sums = np.empty(count, np.float32)
    for field, image in zip(fields, out):  # noqa: B905 (Numba has no strict)
        for lenslet in range(count):
            for k in range(reach):
                line = field[under[lenslet, k]]
                for x in range(pixels):
                    strip[k, x], strip[reach + k, x] = line[2 * x], line[2 * x + 1]
            multiply(focusing[lenslet], strip, focused)
            for x in range(pixels):  # from here on the lenslets along y lie side by side
                for sample in range(samples):
                    place = np.uint64(sample * count + lenslet)
                    columns[x, 0, place] = focused[sample, x]
                    columns[x, 1, place] = focused[samples + sample, x]

        for lenslet in range(count):
            for k in range(reach):
                for part in range(2):
                    source, target = columns[under[lenslet, k], part], band[part * reach + k]
                    for at in range(len(target)):
                        target[at] = source[at]
            multiply(focusing[lenslet], band, spots)
            for sample in range(samples):
                real, imaginary = spots[sample], spots[samples + sample]
                for at in range(len(real)):
                    real[at] = real[at] * real[at] + imaginary[at] * imaginary[at]
            multiply(binning, spots[:samples], binned)
            for x, y in np.ndindex(side, side):
                sums[:] = 0
                for sample in range(samples):
                    weight, light = binning[y, sample], binned[x, sample * count :]
                    for other in range(count):
                        sums[other] += weight * light[other]
                for other in range(count):
                    image[np.uint64(other * side + y), np.uint64(lenslet * side + x)] = sums[other]
