"""Reads pupils and stops from FITS files."""

import functools
import math
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aosim.errors import InputError
from aosim.optics import masks
from aosim.support.arrays import Array

_MOST_VALUES = 8192**2
_SMALLEST = 8  # pixels across; FITS pupils keep their shape and pitch in tiny images too


def split_unit(name: str) -> tuple[Path, int | str | None]:
    """The file and the HDU of a name like pupil.fits[1] or pupil.fits[MASK]."""
    match = re.fullmatch(r"(.+)\[\s*([^\[\]/]+?)\s*\]", name)
    if match is None or Path(name).is_file():
        return Path(name), None
    return Path(match[1]), int(match[2]) if match[2].isdecimal() else match[2]


def file_stamp(name: str) -> tuple[int, int] | None:
    """A file's time and size, which change when it does, or None if it is not there."""
    try:
        status = split_unit(name)[0].stat()
    except (OSError, ValueError):
        return None
    return status.st_mtime_ns, status.st_size


class File(NamedTuple):
    """A file that a scenario names, with the `file_stamp` that it had when the keys were read."""

    name: str
    stamp: tuple[int, int] | None

    @classmethod
    def named(cls, name: str | None) -> "File | None":
        """The file of that name as it is now, or None for no name."""
        return None if name is None else cls(name, file_stamp(name))


def _is_mask(unit: Any) -> bool:
    sides = [side for side in unit.shape if side > 1] if unit.is_image else []
    return len(sides) == 2 and min(sides) >= _SMALLEST


def require_small(unit: Any) -> Any:
    """An HDU, unless its header declares more values than any mask or controller has."""
    if not unit.is_image or math.prod(unit.shape) > _MOST_VALUES:
        raise ValueError(
            f"it declares something other than an image of up to {_MOST_VALUES:,} values"
        )
    return unit


def read_values(name: str) -> tuple[Array, str]:
    """The first image of two axes in the file, or the one that it names, and its BUNIT."""
    from astropy.io import fits

    path, chosen = split_unit(name)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            path.open("rb") as file,
            fits.open(file, memmap=False) as units,
        ):
            unit = next(filter(_is_mask, units if chosen is None else [units[chosen]]), None)
            image = None if unit is None else np.array(require_small(unit).data, float).squeeze()
            stated = (unit and unit.header.get("BUNIT")) or units[0].header.get("BUNIT") or ""
    except (OSError, ValueError, TypeError, KeyError, IndexError, EOFError) as error:
        cause = getattr(error, "strerror", None) or str(error).split(". ")[0]
        raise InputError(f"{name} cannot be read ({cause}). Give a complete FITS image.") from None
    if image is None:
        raise InputError(f"{name} has no image of two axes. Give a mask of at least 8 by 8 pixels.")
    return image, str(stated).strip()


def read_image(name: str) -> Array:
    """The mask in a file, from 0 to 1."""
    image, _ = read_values(name)
    image[~np.isfinite(image)] = 0
    if image.max() <= 0 or image.min() < -0.2 * image.max():
        raise InputError(
            f"{name} has values from {image.min():g} to {image.max():g}. Give a mask that is 0 "
            "where it blocks the light, and positive where it is open."
        )
    # The median, so that neither a scale like 255 nor a hot pixel dims the whole pupil.
    level = np.median(image[image >= 0.5 * np.percentile(image[image > 0], 99)])
    return (image / (1.0 if 0.5 <= level <= image.max() <= 1 else level)).clip(0, 1)


def find_circle(image: Array) -> tuple[tuple[float, float], float]:
    """The centre (x, y) and the diameter of the smallest circle around the half-open pixels."""
    points = np.argwhere(image >= 0.5)[:, ::-1]
    if np.linalg.matrix_rank(points - points[0]) < 2:
        raise InputError("has no open area, only a point or a line. Give a mask of the pupil.")
    return masks.enclosing_circle(points)


class MaskImage(NamedTuple):
    """A file's `image`, and the centre (x, y) and diameter of its open part, in its own pixels."""

    image: Array
    centre: tuple[float, float]
    diameter: float


@functools.lru_cache(maxsize=8)
def _read(name: str, stamp: object) -> MaskImage:
    image = read_image(name)
    return MaskImage(image, *find_circle(image))


def read_mask(name: str) -> MaskImage:
    """The mask in a file, which is read again only when it has changed."""
    return _read(name, file_stamp(name))


@functools.lru_cache(maxsize=16)
def _resampled(name: str, stamp: object, pixels: int, circle: Any) -> Array:
    return masks.resampled(read_mask(name).image, pixels, *circle)


def read_pupil(name: str, pixels: int) -> Array:
    """A file's pupil, centred and scaled to fill the grid."""
    return _resampled(name, file_stamp(name), pixels, read_mask(name)[1:])


def stop_circle(name: str, pupil: str | None) -> tuple[tuple[float, float], float]:
    """The telescope's centre (x, y) and diameter in the pixels of a stop's file.

    On an array of the same shape as the file of the `pupil`, they are the pupil's. Otherwise the
    whole array stands for the telescope. Either way, an undersized stop stays undersized.
    """
    return telescope_circle(read_mask(name).image.shape, pupil)


def telescope_circle(
    shape: tuple[int, ...], pupil: str | None
) -> tuple[tuple[float, float], float]:
    """The telescope's centre (x, y) and diameter in the pixels of any array of that `shape`."""
    rows, columns = shape
    if pupil is not None and read_mask(pupil).image.shape == shape:
        return read_mask(pupil)[1:]
    return ((columns - 1) / 2, (rows - 1) / 2), float(max(shape))


def read_stop(name: str, pupil: str | None, pixels: int) -> Array:
    """A file's Lyot stop on the grid, for the file of the `pupil` if it has one."""
    return _resampled(name, file_stamp(name), pixels, stop_circle(name, pupil))
