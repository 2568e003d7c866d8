"""Frames of a loop as colour pictures."""

import numpy as np

from aosim.support.arrays import Array

# The ends of the contrast's colour scale.
FAINTEST = 1e-6
BRIGHTEST = 1e-2
_SIDE = 256


def _coloured(shares: Array, colour_map: str) -> Array:
    from matplotlib import colormaps

    nearest = np.arange(_SIDE) * len(shares) // _SIDE
    enlarged = shares.clip(0, 1)[nearest[::-1, None], nearest]
    return colormaps[colour_map](enlarged, bytes=True)[..., :3]


def side_by_side(path: Array, intensity: Array, wavelength: float) -> Array:
    """The residual `path` [m] over ± half a `wavelength`, and the image, as RGB bytes [y, x, 3]."""
    decades = np.log(np.maximum(intensity, FAINTEST) / FAINTEST) / np.log(BRIGHTEST / FAINTEST)
    return np.hstack([_coloured(path / wavelength + 0.5, "RdBu_r"), _coloured(decades, "inferno")])
