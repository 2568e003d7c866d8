"""Maps over the pupil from FITS files: an apodizer, and a measured static aberration."""

import functools
import re
from collections.abc import Iterator

import numpy as np

from aosim.errors import InputError
from aosim.optics import masks
from aosim.readers import mask_files
from aosim.readers.quantities import unit_scale
from aosim.scenario import pupils
from aosim.scenario.schema import Setup, Telescope
from aosim.support.arrays import Array

_LARGEST_RMS = 1e-5  # m
_MOST_BLANK = 0.1  # of the pupil
_FINER = 4


@functools.lru_cache(maxsize=8)
def _read(name: str, stamp: object, telescope: Telescope) -> tuple[Array, str, float, float]:
    """The means over each pixel's open part, BUNIT, and the shares of the pupil at NaN and at 0."""
    setup, pixels = Setup.model_construct(telescope=telescope), telescope.pixels
    values, unit = mask_files.read_values(name)
    circle, is_known = (
        mask_files.telescope_circle(values.shape, pupils.pupil_file(setup)),
        np.isfinite(values),
    )
    fine = pixels * max(1, min(_FINER, 2048 // pixels))
    lit = pupils.lit_shares(setup, fine) + 1e-6  # so that a barely lit pixel has a mean too

    def summed(image: Array) -> Array:
        return (
            (lit * masks.area_means(image, fine, *circle))
            .reshape(pixels, -1, pixels, fine // pixels)
            .sum(axis=(1, 3))
        )

    known, zeros = summed(is_known), summed(values == 0).sum()
    means = summed(np.where(is_known, values, 0)) / np.maximum(known, 1e-30)
    return means, unit, 1 - known.sum() / lit.sum(), zeros / lit.sum()


def _on_grid(setup: Setup, key: str, name: str) -> tuple[Array, str, float, float]:
    try:
        return _read(name, mask_files.file_stamp(name), setup.telescope)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def apodizer(setup: Setup) -> Array | None:
    """The apodizer's amplitudes [y, x], if there is one."""
    if (name := setup.science.apodizer) is None:
        return None
    values, _, blank, _ = _on_grid(setup, "science.apodizer", name)
    lit = values[pupils.pupil_mask(setup) > 0]
    if not (lit.min() > -0.05 and 0 < lit.max() < 1.05) or blank > _MOST_BLANK:
        raise InputError(
            f"science.apodizer: {name} has values from {lit.min():.3g} to {lit.max():.3g} on the "
            f"pupil, and NaN on {blank:.0%} of it. Give amplitudes from 0 to 1, which are the root "
            "of the transmitted intensity."
        )
    return values.clip(0, 1)


def _metres(key: str, unit: str) -> float:
    if (scale := unit_scale(re.sub(r"(?i)\s+(opd|wfe|rms)$", "", unit), "m")) is None:
        raise InputError(
            f"{key}: {unit!r} is no unit of length. Give the optical path, which is twice a "
            "mirror's surface, in a unit like nm."
        )
    return scale


def static_map(setup: Setup) -> Array | None:
    """The measured static path [y, x] in metres, if there is one."""
    if (name := setup.aberrations.file) is None:
        return None
    values, stated, blank, _ = _on_grid(setup, "aberrations.file", name)
    units = {
        "aberrations.file: BUNIT": stated,
        "aberrations.file_unit": setup.aberrations.file_unit,
    }
    scales = [_metres(key, unit) for key, unit in units.items() if unit]
    if not scales or not np.isclose(scales[0] / scales[-1], 1):
        raise InputError(
            f"aberrations.file: {name} has {f'the BUNIT {stated!r}' if stated else 'no BUNIT'}. "
            "Give "
            'its unit once, there or like aberrations.file_unit = "nm".'
        )
    if blank > _MOST_BLANK:
        raise InputError(
            f"aberrations.file: {name} is NaN on {blank:.0%} of the pupil. Crop it to the "
            "telescope, or draw it on the same array as the pupil's file."
        )
    if (
        rms := scales[0] * values[pupils.pupil_mask(setup) > 0].std()
    ) > _LARGEST_RMS or 0 < rms < 1e-14:
        raise InputError(
            f"aberrations.file: {name} has {rms:.3g} m rms, which no optics have. Check its unit."
        )
    return values * scales[0]


def faults(setup: Setup) -> Iterator[str]:
    """Each reason why a case's maps cannot be used, starting with its key."""
    try:
        apodizer(setup), static_map(setup)
    except InputError as error:
        yield str(error)


def doubts(setup: Setup) -> Iterator[str]:
    """A warning of a static map that leaves much of the pupil empty."""
    if (name := setup.aberrations.file) and (
        zeros := _on_grid(setup, "aberrations.file", name)[3]
    ) > _MOST_BLANK:
        yield (
            f"aberrations.file: is 0 on {zeros:.0%} of the pupil. If its array is padded, crop it "
            "to the telescope, or draw it on the same array as the pupil."
        )
