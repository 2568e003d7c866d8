"""The optional step of the paper's recipe that correlates the modes.

It multiplies independent series of unit variance by a root A of their covariance. Each result is
then Gaussian with the PSD Σⱼ Aᵢⱼ² PSDⱼ, and a speckle's statistics depend on nothing else. So the
spectra are mixed in place of the series, and no more than a few series are ever held.
"""

import numpy as np

from aosim.model.field import FieldModel
from aosim.support.arrays import Array


def wave_covariances(model: FieldModel, points: Array) -> Array:
    """The covariances [2, point, point] in m², among the cosines and among the sines.

    The two are uncorrelated.
    """
    axis = model.across
    covariances = np.zeros((2, len(points), len(points)))
    share = model.airy(np.hypot(*points.T))[:, None]
    m = points[:, :1]
    n = points[:, 1:]
    for u, variances in zip(axis.nodes[axis.positive], model.node_variances(axis), strict=True):
        near, far = (model.airy(np.hypot(u - s * m, axis.nodes - s * n)) for s in (1, -1))
        piston = share * model.airy(np.hypot(u, axis.nodes))
        waves = (near + far) / 2 - piston, (near - far) / 2
        for total, wave in zip(covariances, waves, strict=True):
            wave *= np.sqrt(2 * model.strength * variances)  # twice, for the other half plane
            total += wave @ wave.T
    return covariances


def mix_spectra(covariances: Array, psd: Array) -> Array:
    """The spectra [point, bin] of the modes cos + sin, once they have been correlated.

    A is the symmetric root of the correlation matrix, which does not depend on the modes' order.
    """
    rms = np.sqrt(np.diag(covariances.sum(axis=0)))
    values, vectors = np.linalg.eigh(covariances / np.outer(rms, rms))
    roots = (vectors * np.sqrt(values.clip(0, None))[:, None]) @ vectors.transpose(0, 2, 1)
    return (roots**2).sum(axis=0) * np.outer(rms, 1 / rms) ** 2 @ psd
