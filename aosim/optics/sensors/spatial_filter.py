"""The square stop in a focus ahead of a real sensor, which keeps aliasing from it."""

import numpy as np

from aosim.optics.fourier import FourierGrid
from aosim.support.arrays import Array, round_up, stacked

_FAINTEST_FIELD = 0.25  # a straight edge has 0.5, so only slivers of a pupil have less


class SpatialFilter:
    """A square low-pass filter L of the field, to first order in the path r.

    Behind it the path on a pupil P is L(P r) / L(P), on a grid padded to twice the diameter.
    Without the divisor a tilt would fall to half at the pupil's edge, and without the padding it
    would meet the opposite edge. Either step outweighs the tilt itself in a sensor of slopes.
    Work that was begun before `keeps_edges` has the ideal sensor's filter, which has neither.
    """

    def __init__(self, grid: FourierGrid, keeps_edges: bool) -> None:
        self._pupil = pupil = grid.pupil
        halves = np.arange(0.25, grid.order + 0.5, 0.5)  # cycles per pupil
        waves = pupil.waves(halves) if keeps_edges else grid.waves
        self._shape = 4, waves.shape[1], round_up(waves.shape[1])
        self._analysis = pupil.averaging_tables(waves)
        self._synthesis = pupil.synthesis_tables(waves, grid.fill)
        self._scale = None
        if keeps_edges:
            flat = np.zeros((1, *pupil.parts_shape), np.float32)
            flat[0, 0, :, : pupil.weight.shape[1]] = pupil.weight > 0
            field = self(pupil.device.upload(flat))[0, 0]
            self._scale = 1 / pupil.device.xp.maximum(field, np.float32(_FAINTEST_FIELD))

    def __call__(self, parts: Array) -> Array:
        """The filtered parts of the images that have these `parts`."""
        pupil, images = self._pupil, stacked(parts, 3)
        amplitudes = pupil.device.empty(len(images), *self._shape)
        filtered = pupil.device.empty(*parts.shape)
        pupil.analyse(self._analysis, images, amplitudes)
        pupil.synthesise(self._synthesis, amplitudes, stacked(filtered, 3))
        if self._scale is not None:
            filtered *= self._scale
        return filtered
