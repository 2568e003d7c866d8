"""Pupils and wavefronts for the tests of optics."""

import numpy as np
from scipy import ndimage

from aosim.optics.masks import annulus


def lopsided_mask(pixels):
    """Grey edges, and a spider that breaks every symmetry."""
    y, x = np.indices((pixels, pixels)) - (pixels - 1) / 2
    spider = np.where(x > 0, np.abs(y - 0.4 * x - 1).clip(0, 1), 1)
    return annulus(pixels, 1, 0.2) * spider


def bumpy_phase(pixels, rms, seed=1):
    """In radians, smooth over a few pixels."""
    phase = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(pixels, pixels)), pixels / 16
    )
    return rms * phase / phase.std()


def mismatch(found, expected):
    """The rms difference over the rms."""
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


#: The fast lenslets' error that the docs state, by the rms [rad] of a white phase.
LENSLETS_ERROR = {0: 2e-3, 0.3: 7e-3, 3: 5e-2}
