"""The science detector, which turns exposures into electrons. It works on the host."""

import numpy as np
from scipy import special

from aosim.backends.cpu.device import CPU
from aosim.support.arrays import Array

_NEARLY_NORMAL = 1e5  # photons, from which the first guess is within a count


def poisson(mean: Array, deviates: Array) -> Array:
    """The Poisson counts that have the same quantiles as unit normal `deviates`."""
    # SciPy's poisson.ppf gives the same counts, and takes six times as long.
    counts = np.round(mean + np.sqrt(mean) * deviates + (deviates**2 - 1) / 6).clip(0, None)
    quantile = special.ndtr(deviates)
    for step in 1, -1:
        active = np.nonzero(mean < _NEARLY_NORMAL)
        while len(active[0]):
            edge = counts[active] + min(step, 0)
            is_short = (edge < 0) | (special.pdtr(edge.clip(0), mean[active]) < quantile[active])
            active = tuple(index[is_short == (step > 0)] for index in active)
            counts[active] += step
    return counts


class Detector:
    """The science detector, with photon noise and read noise.

    `peaks` [case, realization] are the photons that an exposure of the unaberrated peak puts in a
    pixel. `read_noise` is in electrons rms, and `keys` are each realization's.
    """

    def __init__(self, peaks: Array, read_noise: float, keys: Array) -> None:
        self._peaks = peaks[..., None, None]
        self._read_noise = read_noise
        self._keys = keys

    def read(self, first: int, images: Array) -> Array:
        """The electrons that come from mean intensities [exposure, case, realization, n, m], the
        `first` exposure on.
        """
        count, _, runs, *shape = images.shape
        table = CPU.normal_table(self._keys, first, 0, count, 2 * shape[0] * shape[1])
        photon, read = table.reshape(runs, count, 2, 1, *shape).transpose(2, 1, 3, 0, 4, 5)
        counts = poisson(images * self._peaks, np.broadcast_to(photon.astype(float), images.shape))
        return (counts + self._read_noise * read).astype(np.float32)
