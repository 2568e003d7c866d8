"""From the folded path over the pupil to the complex field in the focal plane."""

import math
from typing import Any

import numpy as np

from aosim.backends.cpu.compile import helper, kernel
from aosim.backends.cpu.fold import butterfly
from aosim.backends.cpu.separable import alternates, analyse_sector
from aosim.backends.cpu.simd import LANES, fma, like, load, nearest_integer, splat, store
from aosim.backends.cpu.whole_pupil import COSINE, SINE
from aosim.backends.device import ImagingTables
from aosim.support.arrays import Array, empty, require_float32, round_up, zeros


def focal_field(
    parts: Array,
    amplitudes: Array,
    wavelength: float,
    tables: ImagingTables,
    remove_mean: bool,
    field: Array,
    intensity: Array,
    peak: Array,
) -> None:
    """Image the folded paths `parts` [image, 4, half, padded], in the unit of `wavelength`."""
    mask, left, right, flat_field = tables
    frames = len(parts)
    half, width = mask.shape
    reach = left.shape[1]
    side = 2 * reach - 1
    require_float32(parts, frames, 4, half, round_up(half))
    require_float32(amplitudes, frames if len(amplitudes) else 0, *parts.shape[1:])
    require_float32(mask, half, round_up(half))
    require_float32(left, 2, reach, width)
    require_float32(right, 2, half, round_up(reach))
    require_float32(flat_field, reach, round_up(reach))
    require_float32(field, frames if len(field) else 0, side, side, 2)
    require_float32(intensity, frames, side, side)
    require_float32(peak, frames)
    # The spare row keeps the eight sectors from falling on the same sets of the cache.
    work = zeros(8, half + 1, width), empty(half + reach, width), empty(8, *flat_field.shape)
    light = parts, amplitudes, 1 / wavelength
    _focal_field(*light, *tables, remove_mean, work, field, intensity, peak)


@helper
def _quartic(terms: Any, x: Any) -> Any:
    """A polynomial of degree 4, in Estrin's order, whose steps wait less for each other than
    Horner's.
    """
    low = fma(like(x, terms[1]), x, like(x, terms[0]))
    high = fma(like(x, terms[3]), x, like(x, terms[2]))
    return fma(x * x, fma(x * x, like(x, terms[4]), high), low)


@helper
def phasor_less_one(turns: Any) -> tuple[Any, Any]:
    """Half of exp(2 pi i turns) - 1, with the real part negated.

    Leaving out the 1 keeps faint speckles clear of the star's rounding errors.
    """
    turns = turns - nearest_integer(turns)
    sine = turns * _quartic(SINE, turns * turns)
    return sine * sine, sine * _quartic(COSINE, turns * turns)


@helper
def _brightened(real: Any, imaginary: Any, turns: Any) -> tuple[Any, Any]:
    """A `phasor_less_one` whose field is multiplied by exp(2 pi turns), to 1e-6 up to e³."""
    x = turns * splat(2 * math.pi / 16)
    gain = x * fma(
        x,
        fma(x, fma(x, fma(x, splat(1 / 120), splat(1 / 24)), splat(1 / 6)), splat(0.5)),
        splat(1.0),
    )
    for _ in range(4):
        gain = gain * (gain + splat(2.0))
    return fma(gain, real - splat(0.5), real), fma(gain, imaginary, imaginary)


@helper
def _quadrants(parts: Array, at: int, size: int) -> tuple[Any, Any, Any, Any]:
    return butterfly(
        load(parts, at),
        load(parts, at + size),
        load(parts, at + 2 * size),
        load(parts, at + 3 * size),
    )


@helper
def _store_sectors(out: Array, at: int, size: int, sectors: Any, scale: Any) -> None:
    store(out, at, sectors[0] * scale)
    store(out, at + size, sectors[1] * scale)
    store(out, at + 2 * size, sectors[2] * scale)
    store(out, at + 3 * size, sectors[3] * scale)


@helper
def _pupil_field(
    parts: Array, amplitudes: Array, scale: Any, mask: Array, lit: Array, out: Array
) -> None:
    """The four sectors of the real part, then those of the imaginary part, where `lit` vectors
    start."""
    size = mask.size
    pitch = out.size // 8
    for index in range(len(lit)):
        at = lit[index]
        a, b, c, d = _quadrants(parts, at, size)
        real_a, imaginary_a = phasor_less_one(a * scale)
        real_b, imaginary_b = phasor_less_one(b * scale)
        real_c, imaginary_c = phasor_less_one(c * scale)
        real_d, imaginary_d = phasor_less_one(d * scale)
        if len(amplitudes):
            a, b, c, d = _quadrants(amplitudes, at, size)
            real_a, imaginary_a = _brightened(real_a, imaginary_a, a * scale)
            real_b, imaginary_b = _brightened(real_b, imaginary_b, b * scale)
            real_c, imaginary_c = _brightened(real_c, imaginary_c, c * scale)
            real_d, imaginary_d = _brightened(real_d, imaginary_d, d * scale)
        real = butterfly(real_a, real_b, real_c, real_d)
        imaginary = butterfly(imaginary_a, imaginary_b, imaginary_c, imaginary_d)
        _store_sectors(out, at, pitch, real, load(mask, at) * splat(-0.5))
        _store_sectors(out, at + 4 * pitch, pitch, imaginary, load(mask, at) * splat(0.5))


@helper
def _combine(sums: Array, flat_field: Array, star_real: float, star_imaginary: float) -> None:
    """In place: from cosine and sine sums to the field's four quadrants, with the star added."""
    size = flat_field.size
    zero = splat(0.0)
    one = splat(1.0)
    for at in range(0, size, LANES):
        flat = load(flat_field, at)
        real = butterfly(
            fma(flat, splat(star_real), load(sums, at)),
            load(sums, at + 5 * size),
            load(sums, at + 6 * size),
            zero - load(sums, at + 3 * size),
        )
        imaginary = butterfly(
            fma(flat, splat(star_imaginary), load(sums, at + 4 * size)),
            zero - load(sums, at + size),
            zero - load(sums, at + 2 * size),
            zero - load(sums, at + 7 * size),
        )
        _store_sectors(sums, at, size, real, one)
        _store_sectors(sums, at + 4 * size, size, imaginary, one)


@kernel
def write_image(
    sums: Array,
    flat_field: Array,
    star: tuple[float, float],
    frame: int,
    field: Array,
    intensity: Array,
) -> None:
    """Write a `frame` from its cosine and sine `sums`, plus a complex `star` times `flat_field`."""
    reach = len(flat_field)
    _combine(sums, flat_field, *star)
    for quadrant in range(4):
        step_y = 1 - 2 * (quadrant // 2)
        step_x = 1 - 2 * (quadrant % 2)
        for n in range(reach):
            y = np.uint64(reach - 1 + step_y * n)
            for m in range(reach):
                x = np.uint64(reach - 1 + step_x * m)
                intensity[frame, y, x] = sums[quadrant, n, m] ** 2 + sums[quadrant + 4, n, m] ** 2
            for m in range(reach if len(field) else 0):
                field[frame, y, reach - 1 + step_x * m, 0] = sums[quadrant, n, m]
                field[frame, y, reach - 1 + step_x * m, 1] = sums[quadrant + 4, n, m]


@kernel
def _focal_field(
    parts: Array,
    amplitudes: Array,
    inverse_wavelength: float,
    mask: Array,
    left: Array,
    right: Array,
    flat_field: Array,
    remove_mean: bool,
    work: tuple[Array, Array, Array],
    field: Array,
    intensity: Array,
    peak: Array,
) -> None:
    pupil, scratch, sums = work
    folds = alternates(left[:, :, : len(mask)])
    lit = LANES * np.flatnonzero(mask.reshape(-1, LANES).sum(axis=1))
    scale = splat(inverse_wavelength)
    for frame in range(len(parts)):
        _pupil_field(parts[frame], amplitudes[frame : frame + 1], scale, mask, lit, pupil)
        for sector in range(8):
            analyse_sector(
                left, pupil[sector, :-1], right, sector % 4, folds, scratch, sums[sector]
            )
        real = np.float64(sums[0, 0, 0])
        imaginary = np.float64(sums[4, 0, 0])
        peak[frame] = (1 + real) ** 2 + imaginary**2
        star = (-real, -imaginary) if remove_mean else (1.0, 0.0)
        write_image(sums, flat_field, star, frame, field, intensity)
