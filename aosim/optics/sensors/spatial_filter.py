"""The square stop in a focus ahead of a real sensor, which keeps aliasing from it."""

import numpy as np

from aosim.optics.fourier import FourierGrid
from aosim.support.arrays import Array, round_up, stacked

_ROUNDING = 1e-7
FAINTEST_FIELD = 0.25  # a straight edge has 0.5, so only slivers of a pupil have less


def _fewest(waves: Array) -> Array:
    """The fewest functions [parity, function, pixel] whose products add up as those of `waves` do.

    Waves half a cycle apart are far from independent on the pupil, so little over half are needed.
    """
    _, sizes, functions = np.linalg.svd(waves, full_matrices=False)
    count = (sizes**2 > _ROUNDING * sizes.max() ** 2).sum(axis=1).max()
    return (sizes[..., None] * functions)[:, :count]


class SpatialFilter:
    """A square low-pass filter L of the field, to first order in the path r.

    Behind it the path on a pupil P is L(P r) / L(P), on a grid padded to twice the diameter.
    Without the divisor a tilt would fall to half at the pupil's edge, and without the padding it
    would meet the opposite edge. Either step outweighs the tilt itself in a sensor of slopes.
    """

    def __init__(self, grid: FourierGrid) -> None:
        pupil = grid.pupil
        self._pupil = pupil
        frequencies = np.arange(0.25, grid.order + 0.5, 0.5)  # cycles per pupil, on the padded grid
        waves = _fewest(pupil.waves(frequencies))
        self._shape = 4, waves.shape[1], round_up(waves.shape[1])
        self._analysis = pupil.averaging_tables(waves)
        self._synthesis = pupil.synthesis_tables(waves, grid.fill)

        flat = np.zeros((1, *pupil.folded_shape), np.float32)
        flat[0, 0, :, : pupil.weight.shape[1]] = pupil.weight > 0
        field = self._low_pass(pupil.device.upload(flat))[0, 0]
        self._scale = 1 / pupil.device.xp.maximum(field, np.float32(FAINTEST_FIELD))

    def _low_pass(self, opd: Array) -> Array:
        pupil = self._pupil
        images = stacked(opd, 3)
        amplitudes = pupil.device.empty(len(images), *self._shape)
        filtered = pupil.device.empty(*opd.shape)
        pupil.analyse(self._analysis, images, amplitudes)
        pupil.synthesise(self._synthesis, amplitudes, stacked(filtered, 3))
        return filtered

    def __call__(self, opd: Array) -> Array:
        """The paths [m] behind the filter, for paths ahead of it. Both are in folded form."""
        filtered = self._low_pass(opd)
        filtered *= self._scale
        return filtered
