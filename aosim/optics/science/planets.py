"""Planets in the science image."""

from collections.abc import Iterable

import numpy as np

from aosim.optics.aperture import airy_field
from aosim.optics.propagation import fourier_matrix, pupil_coordinates
from aosim.optics.science.coronagraphs import CoronagraphOptics
from aosim.support.arrays import Array


def planet_image(
    planets: Iterable[tuple[float, float, float]],
    axis: Array,
    obscuration: float,
    coronagraph: bool,
) -> Array:
    """The light [n, m] of planets (x, y, contrast), over the star's peak without a coronagraph.

    Positions and `axis` are in λ/D. Each is an Airy pattern, less what the perfect coronagraph
    takes.
    """
    image = np.zeros((len(axis), len(axis)))
    star = airy_field(np.hypot(axis[:, None], axis), obscuration)
    for x, y, contrast in planets:
        field = airy_field(np.hypot(axis[:, None] - y, axis - x), obscuration)
        if coronagraph:
            field = field - airy_field(np.hypot(x, y), obscuration) * star
        image += contrast * field**2
    return image


def propagated_image(
    planets: Iterable[tuple[float, float, float]],
    axis: Array,
    mask: Array,
    coronagraph: CoronagraphOptics,
) -> Array:
    """The light [n, m] of planets through any pupil `mask` and any coronagraph on the CPU.

    The units are those of `planet_image`.
    """
    positions = pupil_coordinates(len(mask))
    matrix = fourier_matrix(axis, positions)
    image = np.zeros((len(axis), len(axis)))
    for x, y, contrast in planets:
        field = mask / mask.sum() * np.exp(2j * np.pi * (x * positions + y * positions[:, None]))
        image += contrast * abs(matrix @ coronagraph(field[None])[0] @ matrix.T) ** 2
    return image


def planet_throughput(separation: Array, obscuration: float, coronagraph: bool) -> Array:
    """The share of a planet's peak that is left at a `separation` [λ/D]."""
    if not coronagraph:
        return np.ones(separation.shape)
    return (1 - airy_field(separation, obscuration) ** 2) ** 2
