"""The wavelengths that sample a camera's band."""

import math
from collections.abc import Sequence

import numpy as np

from aosim.support.arrays import Array


def enough_wavelengths(bandwidth: float, radius: float) -> int:
    """How many wavelengths move a speckle at `radius` [λ/D] by under half a λ/D each.

    The `bandwidth` is a share of the central wavelength.
    """
    return math.ceil(2 * bandwidth * radius - 1e-9) + 1


def sample_band(bandwidth: float, count: int) -> tuple[Array, Array]:
    """The middles of `count` equal parts of a band, from blue to red, and their weights.

    Each is given as the central wavelength over its own, which is also its λ/D in that of the
    image. All have equal photons, so their shares of the unaberrated peak go as 1 / λ².
    """
    ratios = 1 / (1 + bandwidth * ((np.arange(count) + 0.5) / count - 0.5))
    return ratios, ratios**2 / float(ratios @ ratios)


def interpolation_weights(nodes: Sequence[float], place: float) -> Array:
    """The weights [node] that give, at a `place`, the polynomial through values at the `nodes`."""
    weights = []
    for node in nodes:
        factors = [(place - other) / (node - other) for other in nodes if other != node]
        weights.append(np.prod(factors))
    return np.array(weights)
