"""Maps over the pupil from FITS files: an apodizer, and a measured static aberration."""

import functools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aosim.errors import Grave, InputError, naming
from aosim.optics import masks
from aosim.readers import mask_files
from aosim.readers.mask_files import File
from aosim.readers.quantities import unit_scale
from aosim.scenario.pupils import PupilSpec
from aosim.support.arrays import Array

_SMALLEST_RMS = 1e-14  # m
_LARGEST_RMS = 1e-5  # m
_MOST_BLANK = 0.1  # of the pupil
_RIM = 0.02  # of the diameter: how far into the pupil a map's own mask may reach
_LEAST_SPAN = 0.95  # of the telescope, for a map that is not padded
_FINER = 4  # than the grid, where the pupil's edge is drawn


class _Map(NamedTuple):
    """A file's map on the pupil's grid."""

    means: Array  #: [y, x], over each pixel's open part
    unit: str  #: the file's BUNIT
    blank: float  #: the share of the pupil at NaN
    zeros: float  #: the share of the pupil at 0
    has_holes: bool  #: whether the file leaves out any of the pupil


def _filled(means: Array, is_hole: Array, is_known: Array) -> Array:
    """The map whose pixels in its holes are each the mean of their neighbours, as on a membrane."""
    from scipy import sparse  # slow to import
    from scipy.sparse.linalg import spsolve

    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=means.shape)
    holes = np.flatnonzero(is_hole)
    neighbours = sparse.csr_array(sparse.kronsum(line, line))[holes]
    pull = 1e-9  # towards the map's mean, for a part of the pupil with no known pixel
    counts = neighbours @ (is_hole | is_known).ravel().astype(float) + pull
    sums = neighbours @ (means * is_known).ravel() + pull * means[is_known].mean()
    filled = means.copy()
    filled.flat[holes] = spsolve(sparse.diags_array(counts) - neighbours[:, holes], sums)
    return filled


@functools.lru_cache(maxsize=8)
def _on_grid(file: File, pupil: PupilSpec, key: str, is_path: bool) -> _Map:
    """A file's map, in which NaN is a hole. In a path, so are zeros along the pupil's edges."""
    with naming(key):
        values, unit = mask_files.read_values(file.name)
        circle = mask_files.telescope_circle(values.shape, pupil.file_name)
    per_pixel = max(1, min(_FINER, 2048 // pupil.pixels))
    fine = pupil.pixels * per_pixel
    shares = pupil.lit_shares(fine)
    lit = shares + 1e-6  # so that a barely lit pixel has a mean too

    def summed(image: Array) -> Array:
        squares = (lit * image).reshape(pupil.pixels, per_pixel, pupil.pixels, per_pixel)
        return squares.sum(axis=(1, 3))

    is_finite = np.isfinite(values)
    finite, zeros, sums = (
        masks.area_means(image, fine, *circle)
        for image in (is_finite, values == 0, np.where(is_finite, values, 0))
    )
    known = finite
    if is_path and values[is_finite].any():
        reach = 2 * math.ceil(_RIM * fine) + 1
        is_rim = ndimage.minimum_filter(shares, reach, mode="constant") < 0.99
        known = finite - zeros * is_rim

    whole = summed(np.ones(1))
    known = summed(known)
    means = summed(sums) / np.maximum(known, 1e-30)
    is_known = known > 1e-9 * whole
    is_hole = ~is_known & (pupil.mask() > 0)
    if is_hole.any() and is_known.any():
        means = _filled(means, is_hole, is_known)
    blank = 1 - summed(finite).sum() / lit.sum()
    has_holes = bool(is_hole.any() or (is_path and summed(zeros).any()))
    return _Map(
        means * (is_known | is_hole), unit, blank, summed(zeros).sum() / lit.sum(), has_holes
    )


def has_holes(apodizer: File | None, path: File | None, pupil: PupilSpec) -> bool:
    """Whether an apodizer's file or a static path's leaves out any of the pupil."""
    maps = (apodizer, "science.apodizer", False), (path, "aberrations.file", True)
    return any(_on_grid(file, pupil, *kind).has_holes for file, *kind in maps if file is not None)


def padding_warnings(
    key: str, file: File, pupil: PupilSpec, least_span: float = _LEAST_SPAN
) -> Iterator[str]:
    """A warning of a map whose values span less than that share of the telescope.

    Every map is placed by `mask_files.telescope_circle`, so padding would shrink it.
    """
    values, _ = mask_files.read_values(file.name)
    _, telescope = mask_files.telescope_circle(values.shape, pupil.file_name)
    is_used = np.isfinite(values) & (values != 0)
    border = np.concatenate([values[[0, -1]].ravel(), values[:, [0, -1]].ravel()])
    if key == "aberrations.file" and (border == border[0]).all():  # a path may have any offset
        is_used &= values != border[0]
    if is_used.sum(axis=0).max() < 2 or is_used.sum(axis=1).max() < 2:
        return
    _, diameter = masks.enclosing_circle(np.argwhere(is_used))
    share = (diameter + 1) / telescope
    if share < least_span:
        yield Grave(
            f"{key}: is only {share:.0%} of the telescope across. If its array is padded, crop it "
            "to the telescope, or draw it on the same array as the pupil."
        )


def apodizer(file: File, pupil: PupilSpec) -> Array:
    """The amplitudes [y, x] of the apodizer in a file."""
    found = _on_grid(file, pupil, "science.apodizer", False)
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
    found = _on_grid(file, pupil, "aberrations.file", True)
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


def static_map_warnings(file: File, pupil: PupilSpec) -> list[str]:
    """A warning of a static map that is padded, or else that leaves much of the pupil empty."""
    padded = list(padding_warnings("aberrations.file", file, pupil))
    zeros = _on_grid(file, pupil, "aberrations.file", True).zeros
    if padded or zeros <= _MOST_BLANK:
        return padded
    return [
        f"aberrations.file: is 0 on {zeros:.0%} of the pupil. If it was not measured there, give "
        "NaN. If its array is padded, crop it to the telescope."
    ]
