"""Maps over the pupil from FITS files: an apodizer, and a measured static aberration."""

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aosim.errors import InputError
from aosim.optics import masks
from aosim.readers import mask_files
from aosim.readers.mask_files import File
from aosim.readers.quantities import unit_scale
from aosim.scenario.pupils import PupilSpec
from aosim.support.arrays import Array

_SMALLEST_RMS = 1e-14  # m
_LARGEST_RMS = 1e-5  # m
_MOST_BLANK = 0.1  # of the pupil
_FINER = 4  # than the grid, where the pupil's edge is drawn


class _Map(NamedTuple):
    """A file's map on the pupil's grid."""

    means: Array  #: [y, x], over each pixel's open part
    unit: str  #: the file's BUNIT
    blank: float  #: the share of the pupil at NaN
    zeros: float  #: the share of the pupil at 0


@functools.lru_cache(maxsize=8)
def _on_grid(file: File, pupil: PupilSpec, key: str) -> _Map:
    try:
        values, unit = mask_files.read_values(file.name)
        circle = mask_files.telescope_circle(values.shape, pupil.file_name)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    per_pixel = max(1, min(_FINER, 2048 // pupil.pixels))
    fine = pupil.pixels * per_pixel
    lit = pupil.lit_shares(fine) + 1e-6  # so that a barely lit pixel has a mean too

    def summed(image: Array) -> Array:
        weighted = lit * masks.area_means(image, fine, *circle)
        return weighted.reshape(pupil.pixels, per_pixel, pupil.pixels, per_pixel).sum(axis=(1, 3))

    is_known = np.isfinite(values)
    known = summed(is_known)
    means = summed(np.where(is_known, values, 0)) / np.maximum(known, 1e-30)
    return _Map(means, unit, 1 - known.sum() / lit.sum(), summed(values == 0).sum() / lit.sum())


def apodizer(file: File, pupil: PupilSpec) -> Array:
    """The amplitudes [y, x] of the apodizer in a file."""
    found = _on_grid(file, pupil, "science.apodizer")
    lit = found.means[pupil.mask() > 0]
    if not (lit.min() > -0.05 and 0 < lit.max() < 1.05) or found.blank > _MOST_BLANK:
        raise InputError(
            f"science.apodizer: {file.name} has values from {lit.min():.3g} to {lit.max():.3g} on "
            f"the pupil, and NaN on {found.blank:.0%} of it. Give amplitudes from 0 to 1, which "
            "are the root of the transmitted intensity."
        )
    return found.means.clip(0, 1)


def _metres(key: str, unit: str) -> float:
    scale = unit_scale(re.sub(r"(?i)\s+(opd|wfe|rms)$", "", unit), "m")
    if scale is None:
        raise InputError(
            f"{key}: {unit!r} is no unit of length. Give the optical path, which is twice a "
            "mirror's surface, in a unit like nm."
        )
    return scale


def static_map(file: File, unit: str | None, pupil: PupilSpec) -> Array:
    """The static path [y, x] in a file, in metres. `unit` is the file's, if the user gave it."""
    found = _on_grid(file, pupil, "aberrations.file")
    units = {"aberrations.file: BUNIT": found.unit, "aberrations.file_unit": unit}
    scales = [_metres(key, given) for key, given in units.items() if given]
    if not scales or not np.isclose(scales[0] / scales[-1], 1):
        stated = f"the BUNIT {found.unit!r}" if found.unit else "no BUNIT"
        raise InputError(
            f"aberrations.file: {file.name} has {stated}. Give its unit once, there or like "
            'aberrations.file_unit = "nm".'
        )
    if found.blank > _MOST_BLANK:
        raise InputError(
            f"aberrations.file: {file.name} is NaN on {found.blank:.0%} of the pupil. Crop it to "
            "the telescope, or draw it on the same array as the pupil's file."
        )
    rms = scales[0] * found.means[pupil.mask() > 0].std()
    if rms > _LARGEST_RMS or 0 < rms < _SMALLEST_RMS:
        raise InputError(
            f"aberrations.file: {file.name} has {rms:.3g} m rms, which no optics have. Check its "
            "unit."
        )
    return found.means * scales[0]


def static_map_warnings(file: File, pupil: PupilSpec) -> Iterator[str]:
    """A warning of a static map that leaves much of the pupil empty."""
    zeros = _on_grid(file, pupil, "aberrations.file").zeros
    if zeros > _MOST_BLANK:
        yield (
            f"aberrations.file: is 0 on {zeros:.0%} of the pupil. If its array is padded, crop it "
            "to the telescope, or draw it on the same array as the pupil."
        )
