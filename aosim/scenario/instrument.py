"""The masks and the coronagraph that a case's keys describe."""

import functools
import hashlib
import math
from importlib import metadata

import numpy as np

from aosim.arrays import Array
from aosim.cache import cached
from aosim.device import Device
from aosim.errors import InputError
from aosim.optics import coronagraphs, masks
from aosim.optics.actuators import lit_actuators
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
    """[y, x]: boolean for the circular pupil, and else each pixel's open share."""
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


def has_stop(setup: Setup) -> bool:
    return setup.science.coronagraph in ("lyot", "vortex")


def digest(*arrays: Array) -> str:
    """Of the arrays' contents."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()


def pupil_identity(setup: Setup) -> object:
    """Equal for equal masks."""
    telescope = setup.telescope
    name = telescope.pupil
    if name != "circular" and name not in masks.TELESCOPES:
        name = digest(pupil_mask(setup))
    return name, telescope.pixels, telescope.obscuration


def is_folded(setup: Setup) -> bool:
    """Whether the pupil and the mirror have the symmetry of the fastest path."""
    return setup.telescope.pupil == "circular" and setup.mirror.kind == "fourier"


def has_plain_image(setup: Setup) -> bool:
    """Whether a planet is an Airy pattern, less at most its mean over the pupil."""
    science = setup.science
    is_plain = science.coronagraph == "none" or (science.coronagraph, science.order) == (
        "perfect",
        2,
    )
    return is_plain and setup.telescope.pupil == "circular"


def most_modes(setup: Setup) -> int:
    """Of an actuator mirror. Tip and tilt are made apart, and piston is left out."""
    mirror = setup.mirror
    if max(setup.telescope.pixels, mirror.actuators) > MOST_PIXELS:
        return round(math.pi / 4 * mirror.actuators**2)
    return int(lit_actuators(pupil_mask(setup), mirror.actuators, mirror.coupling).sum()) - 1


_vortex_kernel = functools.lru_cache(maxsize=4)(coronagraphs.vortex_kernel)


def coronagraph(device: Device, setup: Setup) -> coronagraphs.Coronagraph:
    science, mask = setup.science, pupil_mask(setup).astype(float)
    if not has_stop(setup):
        return coronagraphs.Perfect(device, mask, science.order * (science.coronagraph != "none"))
    if science.coronagraph == "lyot":
        kernel = coronagraphs.lyot_kernel(len(mask), science.mask_radius)
    else:
        kernel = _vortex_kernel(len(mask), science.charge)
    return coronagraphs.FocalMask(device, mask, kernel, stop_mask(setup))
