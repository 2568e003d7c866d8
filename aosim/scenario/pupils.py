"""The pupil and the Lyot stop that a case's keys describe."""

import functools
import hashlib
import math
from importlib import metadata

import numpy as np

from aosim.errors import InputError
from aosim.optics import masks
from aosim.optics.aperture import circular_mask
from aosim.readers import mask_files
from aosim.scenario.schema import Setup
from aosim.support.arrays import Array
from aosim.support.cache import cached

#: Beyond this, a mask alone would take gigabytes, and its case is refused for its size anyway.
MOST_PIXELS = 4096


@functools.lru_cache(maxsize=16)
def _named(name: str, pixels: int) -> dict[str, Array]:
    def draw() -> dict[str, Array]:
        mask, samples = masks.named_mask(name, pixels)
        return {"mask": mask, "samples": np.packbits(samples, axis=1)}

    return cached("pupil", (name, pixels, metadata.version("hcipy")), draw)


def pupil_file(setup: Setup) -> str | None:
    """The pupil's file, unless it is the circle or a named telescope."""
    name = setup.telescope.pupil
    return None if name == "circular" or name in masks.TELESCOPES else name


def pupil_mask(setup: Setup) -> Array:
    """The pupil [y, x]: boolean if it is circular, and else each pixel's open share."""
    keys = setup.telescope
    if keys.pupil == "circular":
        return circular_mask(keys.pixels, keys.obscuration)
    try:
        if pupil_file(setup):
            mask = mask_files.read_pupil(keys.pupil, keys.pixels)
        else:
            mask = _named(keys.pupil, keys.pixels)["mask"]
    except InputError as error:
        raise InputError(f"telescope.pupil: {error}") from None
    hole = masks.annulus(keys.pixels, keys.obscuration, 0)
    return np.minimum(mask, 1 - hole) if keys.obscuration else mask


@functools.lru_cache(maxsize=16)
def _from_outline(
    name: str, stamp: object, pixels: int, obscuration: float, margin: float | None
) -> Array:
    """The share that a `margin` keeps, or without one the petals."""

    def draw() -> dict[str, Array]:
        from aosim.optics import outline  # slow to import, and most runs have no use for it

        if name in masks.TELESCOPES:
            packed = _named(name, pixels)["samples"]
            side = len(packed)
            samples = np.unpackbits(packed, axis=1, count=side).view(bool)
            drawn = outline.Outline(samples, ((side - 1) / 2,) * 2, side)
        elif margin is None:  # a spider that straddles two pixels must still part its petals
            image, *circle = mask_files.read_mask(name)
            drawn = outline.Outline(image > 0.75, *circle)  # type: ignore[arg-type]
        else:
            drawn = outline.refined(*mask_files.read_mask(name))
        drawn = drawn.without_middle(obscuration)
        return {
            "shares": drawn.petals(pixels) if margin is None else drawn.kept_share(margin, pixels)
        }

    inputs = name, metadata.version("hcipy"), pixels, obscuration, margin
    return (cached("outline", inputs, draw) if name in masks.TELESCOPES else draw())["shares"]


def _drawing_inputs(setup: Setup) -> tuple[str, object, int, float]:
    keys = setup.telescope
    stamp = pupil_file(setup) and mask_files.file_stamp(keys.pupil)
    return keys.pupil, stamp, keys.pixels, keys.obscuration


def _outlined(setup: Setup, margin: float | None) -> Array:
    return _from_outline(*_drawing_inputs(setup), margin)


@functools.lru_cache(maxsize=16)
def _lit_shares(name: str, stamp: object, pixels: int, obscuration: float, count: int) -> Array:
    def draw() -> dict[str, Array]:
        side = count * -(-2048 // count)
        if name in masks.TELESCOPES:
            packed = _named(name, pixels)["samples"]
            samples = np.unpackbits(packed, axis=1, count=len(packed))
            fine = masks.resampled(samples, side, ((len(packed) - 1) / 2,) * 2, len(packed))
        else:
            fine = np.ones(1) if name == "circular" else mask_files.read_pupil(name, side)
        ring = masks.annulus(side, 1 if name == "circular" else 2, obscuration)
        squares = np.minimum(fine, ring).reshape(count, -1, count, side // count)
        return {"shares": squares.mean(axis=(1, 3))}

    inputs = name, metadata.version("hcipy"), pixels, obscuration, count
    return (cached("lit", inputs, draw) if name in masks.TELESCOPES else draw())["shares"]


def lit_shares(setup: Setup, count: int) -> Array:
    """The open share [y, x] of each of `count` squares across the pupil, whatever the grid is."""
    return _lit_shares(*_drawing_inputs(setup), count)


def petals(setup: Setup) -> Array:
    """The share [part, y, x] of each pixel that each of the pupil's separate parts covers.

    Spiders part a pupil, and the gaps between segments do not.
    """
    return (
        pupil_mask(setup)[None] if setup.telescope.pupil == "circular" else _outlined(setup, None)
    )


def stop_mask(setup: Setup) -> Array:
    """The open share of each pixel [y, x] of the Lyot stop."""
    science, pixels, margin = setup.science, setup.telescope.pixels, setup.science.stop_margin
    if science.stop is not None:
        pupil = pupil_file(setup) if setup.revision > 1 else None
        try:
            return mask_files.read_stop(science.stop, pupil, pixels)
        except InputError as error:
            raise InputError(f"science.stop: {error}") from None
    mask, outer, inner = (
        pupil_mask(setup).astype(float),
        science.stop_diameter,
        science.stop_obscuration,
    )
    if setup.revision == 1:
        return _first_margin(mask, margin) * masks.annulus(pixels, outer, inner).clip(0, 1)
    if margin and setup.telescope.pupil == "circular":
        hole = setup.telescope.obscuration
        outer, inner = min(outer, 1 - 2 * margin), max(inner, (hole + 2 * margin) * (hole > 0))
    elif margin:
        mask *= _outlined(setup, margin)
    # Where a stop's edge shares a pixel with the pupil's, one lies within the other.
    return np.minimum(mask, masks.annulus(pixels, outer if outer < 1 else 2, inner).clip(0, 1))


def _first_margin(mask: Array, margin: float) -> Array:
    """Revision 1's margin, from any pixel that is dimmed."""
    from scipy import ndimage

    pixels, is_open = len(mask), np.pad(np.kron(mask > 0.9, np.ones((4, 4), bool)), 1)
    clear = ndimage.distance_transform_edt(is_open)[1:-1, 1:-1] - margin * pixels * 4
    return (
        mask * clear.clip(0, 1).reshape(pixels, 4, pixels, 4).mean(axis=(1, 3)) if margin else mask
    )


def digest(*arrays: Array) -> str:
    """A digest of the arrays' contents."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()


def pupil_identity(setup: Setup) -> object:
    """A value that is equal for equal pupils."""
    telescope = setup.telescope
    name = digest(pupil_mask(setup)) if pupil_file(setup) else telescope.pupil
    return name, telescope.pixels, telescope.obscuration


def open_fraction(setup: Setup) -> float:
    """The share of the telescope's disc that collects light."""
    if setup.telescope.pupil == "circular":
        return 1 - setup.telescope.obscuration**2
    return float(pupil_mask(setup).mean()) * 4 / math.pi
