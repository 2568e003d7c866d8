"""A Shack-Hartmann's linear slopes and their photon noise, without its spots.

Along one axis, a lenslet's field is a vector v of a few steps, and the light in its pixel p is a
quadratic form v* P[p] v. With the pixels' centres c, the spot's moments are then the forms

    A(n) = Σ c[p]^n P[p]

A(0) and A(2) are real and symmetric, so one basis makes the first the identity and the second a
diagonal h. In that basis A(1) is i G, with G real and antisymmetric. If W leads from the pupil's
pixels into that basis, a lenslet's patch of field E has

    T = W E Wᵀ        slope in x = 2 Σ Im T[i, j] G[j, k] Re T[i, k]
                      its variance for one photon = Σ h[j] |T[i, j]|²

and the same in y for Tᵀ. Both equal those of `ShackHartmann.images` to rounding. What is left out
is the small correlation between the noise of a lenslet's two slopes.
"""

import numpy as np
from scipy import linalg

from aosim.backends.device import LensletMomentTables
from aosim.optics.propagation import parity_bases
from aosim.optics.sensors.shack_hartmann import ShackHartmann


def lenslet_moment_tables(sensor: ShackHartmann) -> LensletMomentTables:
    """The tables of `Device.lenslet_moments` for a `sensor` whose pixels are not weighted."""
    under, to_steps, to_spot, binning = sensor.along_one_axis
    pixels = len(binning)
    centres = np.arange(pixels) - (pixels - 1) / 2
    light, first, second = (to_spot.conj().T * (centres**n @ binning) @ to_spot for n in range(3))

    # Each parity is taken alone, and they come in turn, since G only joins one to the other.
    basis = np.empty(light.shape)
    for parity, shapes in enumerate(parity_bases(len(light))):
        _, own = linalg.eigh(shapes.T @ second.real @ shapes, shapes.T @ light.real @ shapes)
        basis[:, parity::2] = shapes @ own

    corners = np.divmod(sensor.cells[:, 0], sensor.side)
    return LensletMomentTables(
        under=np.ascontiguousarray(under, np.int32),
        analysis=np.ascontiguousarray(basis.T @ light.real @ to_steps, np.float32),
        first=np.ascontiguousarray(basis.T @ first.imag @ basis, np.float32),
        second=np.diag(basis.T @ second.real @ basis).astype(np.float32),
        places=np.ascontiguousarray(np.column_stack(corners) // pixels, np.int32),
    )
