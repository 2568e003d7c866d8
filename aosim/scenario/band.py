"""The wavelengths that sample the camera's band."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from aosim.scenario.schema import Setup
from aosim.support.arrays import Array


class Colour(NamedTuple):
    """One wavelength of a band."""

    setup: Setup  #: of a camera at it alone, whose mask and planets are where they were on the sky
    ratio: float  #: the band's central wavelength over it, which is its λ/D in the image's
    weight: float  #: its share of the unaberrated peak


def enough_wavelengths(setup: Setup) -> int:
    """How many move a speckle at the image's edge by under half a λ/D from one to the next."""
    return math.ceil(2 * setup.science.bandwidth * setup.science.radius - 1e-9) + 1


def colours(setup: Setup) -> list[Colour]:
    """The middles of equal parts of the band. They have equal photons, and peaks of 1 / λ²."""
    science = setup.science
    if not science.bandwidth:
        return [Colour(setup, 1.0, 1.0)]
    count = science.wavelengths or 1
    ratios = 1 / (1 + science.bandwidth * ((np.arange(count) + 0.5) / count - 0.5))

    def alone(ratio: float) -> Setup:
        planets = (
            p.model_copy(update={"x": p.x * ratio, "y": p.y * ratio}) for p in science.planets
        )
        keys = {
            "wavelength": science.wavelength / ratio,
            "bandwidth": 0.0,
            "mask_radius": science.mask_radius * ratio,
            "planets": tuple(planets),
        }
        return setup.model_copy(update={"science": science.model_copy(update=keys)})

    return [Colour(alone(x), x, x**2 / float(ratios @ ratios)) for x in ratios.tolist()]


def over_band(setup: Setup, axis: Array, image: Callable[[Setup, Array], Array]) -> Array:
    """The band's mean of an `image` that one wavelength forms at an `axis` [λ/D]."""
    return np.asarray(sum(x.weight * image(x.setup, axis * x.ratio) for x in colours(setup)))


def faults(setup: Setup) -> Iterator[str]:
    """Each reason why a case cannot image its band, starting with its key."""
    science, half = setup.science, setup.telescope.pixels / 2
    if not science.bandwidth:
        return
    if setup.record.field:
        yield "record.field: a band has no one field. Leave it out, or set science.bandwidth to 0."
    if science.wavelengths == 1:
        yield "science.wavelengths: 1 is no band. Give more, or set science.bandwidth to 0."
    ratio = colours(setup)[0].ratio
    if science.radius <= half < science.radius * ratio:
        yield (
            f"science.radius: is beyond what telescope.pixels can form at the blue end of "
            f"science.bandwidth. Keep it within {math.floor(half / ratio)}, or use more pixels."
        )


def doubts(setup: Setup) -> Iterator[str]:
    """A warning of a band that is sampled too coarsely."""
    if setup.science.bandwidth and (setup.science.wavelengths or 1) < enough_wavelengths(setup):
        yield (
            f"science.wavelengths: {setup.science.wavelengths} leave gaps between the colours of "
            "the outer speckles, whose variance is then too high. Give "
            f"{enough_wavelengths(setup)}, or leave the key out."
        )
