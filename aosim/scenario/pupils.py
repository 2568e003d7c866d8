"""The masks and the coronagraph that a case's keys describe."""

import functools
import hashlib
import math
from importlib import metadata

import numpy as np

from aosim.arrays import Array
from aosim.cache import cached
from aosim.errors import InputError
from aosim.optics import masks
from aosim.optics.aperture import circular_mask
from aosim.scenario import mask_files
from aosim.scenario.schema import Setup

#: Beyond this, a mask alone would take gigabytes, and its case is refused for its size anyway.
MOST_PIXELS = 4096


@functools.lru_cache(maxsize=16)
def _named_mask(name: str, pixels: int) -> Array:
    inputs = name, pixels, metadata.version("hcipy")
    return cached("pupil", inputs, lambda: {"mask": masks.named_mask(name, pixels)})["mask"]


def pupil_mask(setup: Setup) -> Array:
    """The pupil [y, x]: boolean if it is circular, and else each pixel's open share."""
    name, pixels, obscuration = (
        getattr(setup.telescope, x) for x in ("pupil", "pixels", "obscuration")
    )
    if name == "circular":
        return circular_mask(pixels, obscuration)
    try:
        read = _named_mask if name in masks.TELESCOPES else mask_files.read_pupil
        mask = read(name, pixels)
    except InputError as error:
        raise InputError(f"telescope.pupil: {error}") from None
    return np.minimum(mask, 1 - masks.annulus(pixels, obscuration, 0)) if obscuration else mask


def stop_mask(setup: Setup) -> Array:
    """The open share of each pixel [y, x] of the Lyot stop."""
    science, pixels = setup.science, setup.telescope.pixels
    if science.stop is not None:
        try:
            return mask_files.read_stop(science.stop, pixels)
        except InputError as error:
            raise InputError(f"science.stop: {error}") from None
    mask = pupil_mask(setup).astype(float)
    if science.stop_margin:
        mask = masks.eroded(mask, science.stop_margin)
    return mask * masks.annulus(pixels, science.stop_diameter, science.stop_obscuration).clip(0, 1)


def digest(*arrays: Array) -> str:
    """A digest of the arrays' contents."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()


def pupil_identity(setup: Setup) -> object:
    """A value that is equal for equal pupils."""
    telescope = setup.telescope
    name = telescope.pupil
    if name != "circular" and name not in masks.TELESCOPES:
        name = digest(pupil_mask(setup))
    return name, telescope.pixels, telescope.obscuration


def open_fraction(setup: Setup) -> float:
    """The share of the telescope's disc that collects light."""
    if setup.telescope.pupil == "circular":
        return 1 - setup.telescope.obscuration**2
    return float(pupil_mask(setup).mean()) * 4 / math.pi
