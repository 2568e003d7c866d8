"""The image behind a coronagraph that takes a few smooth waves from the field, in one kernel."""

from typing import Any, NamedTuple

import numpy as np

from aosim.backends.cpu import quadrants
from aosim.backends.cpu.compile import helper, kernel
from aosim.backends.cpu.fold import butterfly
from aosim.backends.cpu.image import write_image
from aosim.backends.cpu.panels import product
from aosim.backends.cpu.quadrants import load_four, store_four
from aosim.backends.cpu.separable import alternates, analyse_sector
from aosim.backends.cpu.simd import WIDE, splat_wide, store
from aosim.backends.cpu.tiles import multiply
from aosim.support.arrays import Array, empty, require_float32, zeros


class LowRankTables(NamedTuple):
    """The constants of `low_rank_images`. The first four are made by `quadrants.screen`."""

    pupil: Array
    entering: Array
    direct: Array
    stop: Array
    smooth: tuple[Array, Array]  #: `quadrants.analysis_tables` of the smooth functions
    core: tuple[Any, ...]  #: a `PanelProduct.packed`, from their sums to the wave's coefficients
    waves: tuple[Array, Array]  #: `quadrants.analysis_tables` of the image's cosines and sines


def low_rank_images(
    paths: Array,
    moduli: Array,
    wavelength: float,
    tables: LowRankTables,
    field: Array,
    intensity: Array,
    peak: Array,
) -> None:
    """Image `paths` [image, y, x], with the `moduli` in turn, as `Device.focal_field` does."""
    count, pixels, _ = paths.shape
    half = (pixels + 1) // 2
    width = tables.pupil.shape[2]
    rank = tables.smooth[0].shape[1]
    reach = tables.waves[0].shape[1]
    side = 2 * reach - 1
    require_float32(paths, count, pixels, pixels)
    require_float32(moduli, len(moduli), pixels, pixels)
    require_float32(tables.pupil, 4, half + 1, width)
    require_float32(field, count if len(field) else 0, side, side, 2)
    require_float32(intensity, count, side, side)
    require_float32(peak, count)
    pupils = quadrants.planes(8, pixels), quadrants.planes(4, pixels)
    coefficients = empty(2, 4, rank, tables.smooth[1].shape[2])
    sums = zeros(9, reach, tables.waves[1].shape[2])
    work = *pupils, empty(half + max(rank, reach), width), coefficients, sums
    _images(paths, moduli, np.float32(1 / wavelength), *tables, work, field, intensity, peak)


@helper
def _total(values: Array, weights: Array) -> float:
    """The sum of four quadrants times a screen."""
    rows, width = weights.shape[1:]
    lanes = np.empty(WIDE, np.float32)
    total = splat_wide(0.0)
    for row in range(rows):  # two levels round less than one
        row_total = splat_wide(0.0)
        for at in range(row * width, (row + 1) * width, WIDE):
            row_total = row_total + butterfly(*quadrants.screened(values, weights, at))[0]
        total = total + row_total
    store(lanes, 0, total)
    return lanes.astype(np.float64).sum()


@helper
def _behind_the_stop(values: Array, direct: Array, stop: Array, wave: Array) -> None:
    """Replace the sectors of a `wave` by those of direct × values - stop × wave."""
    pitch = stop.size // 4
    for at in range(0, pitch, WIDE):
        a, b, c, d = quadrants.screened(values, direct, at)
        e, f, g, h = butterfly(*load_four(wave, at, pitch))
        w, x, y, z = load_four(stop, at, pitch)
        store_four(wave, at, pitch, butterfly(a - e * w, b - f * x, c - g * y, d - h * z))


@kernel
def _images(
    paths: Array,
    moduli: Array,
    scale: np.float32,
    pupil: Array,
    entering: Array,
    direct: Array,
    stop: Array,
    smooth: tuple[Array, Array],
    core: tuple[Any, ...],
    waves: tuple[Array, Array],
    work: tuple[Array, Array, Array, Array, Array],
    field: Array,
    intensity: Array,
    peak: Array,
) -> None:
    values, sectors, scratch, seen, sums = work
    rank = seen.shape[2]
    folds = alternates(waves[0][:, :, : waves[1].shape[1]])
    removed = np.empty_like(seen)
    for index in range(len(paths)):
        quadrants.split_field(paths[index], moduli[index % len(moduli)], scale, values)
        peak[index] = _total(values, pupil) ** 2 + _total(values[4:], pupil) ** 2

        for part in range(2):
            quadrants.to_sectors(values[4 * part :], entering, sectors)
            for sector in range(4):
                image = sectors[sector, :-1]
                rows = scratch[: len(image) + rank]
                analyse_sector(smooth[0], image, smooth[1], sector, False, rows, seen[part, sector])
        product(core, seen.reshape(2, -1), removed.reshape(2, -1))

        for part in range(2):
            for sector in range(4):
                multiply(removed[part, sector], smooth[0][sector % 2], scratch)
                multiply(smooth[1][sector // 2], scratch[:rank], sectors[sector])
            _behind_the_stop(values[4 * part :], direct, stop, sectors)
            for sector in range(4):
                image = sectors[sector, :-1]
                rows = scratch[: len(image) + sums.shape[1]]
                analyse_sector(
                    waves[0], image, waves[1], sector, folds, rows, sums[4 * part + sector]
                )
        write_image(sums, sums[8], (0.0, 0.0), index, field, intensity)
