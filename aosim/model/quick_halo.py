"""A quick form of the model, which gives the contrast that each cause leaves by itself.

It sums the turbulence on a grid of half a cycle per pupil, each wave under the controller of its
own frequency, and spreads that over the image.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from aosim.atmosphere.flow import Wind
from aosim.atmosphere.spectrum import path_spectrum
from aosim.model.views import View
from aosim.optics.aperture import airy_field
from aosim.support.arrays import Array
from aosim.support.units import wavenumber


class QuickHalo:
    """The speckles at whole λ/D up to `order`, from waves of turbulence that the mirror controls.

    Lengths are in metres, and the `wavelength` is the camera's.
    """

    def __init__(
        self, order: int, diameter: float, obscuration: float, outer_scale: float, wavelength: float
    ) -> None:
        #: Of the waves along each axis, in cycles per pupil.
        self.waves = (np.arange(-2 * order - 1, 2 * order + 1) + 0.5) / 2
        self.scale = wavenumber(wavelength) ** 2
        self._diameter = diameter
        radius = np.hypot(self.waves[:, None], self.waves)
        self._pixels = np.arange(-order, order + 1)
        self._spectrum = path_spectrum(radius / diameter, outer_scale) / (2 * diameter) ** 2
        self._airy = airy_field(radius, obscuration)
        #: The unaberrated star's field at each pixel.
        self.star = airy_field(np.hypot(self._pixels[:, None], self._pixels), obscuration)
        size = fft.next_fast_len(2 * len(self.waves), real=True)
        lags = (fft.fftfreq(size, 1 / size) - 0.5) / 2
        pattern = airy_field(np.hypot(lags[:, None], lags), obscuration)
        self._size = size
        self._patterns = fft.rfft2([pattern**2, pattern])

    def imaged(self, winds: Sequence[Wind], left: Callable[[Wind, Array, Array], Array]) -> Array:
        """The contrast [n, m], if `left` gives a layer's share that is left at kx, ky [1/m]."""
        frequencies = self.waves / self._diameter, self.waves[:, None] / self._diameter
        power = self._spectrum * sum(x.r0 ** (-5 / 3) * left(x, *frequencies) for x in winds)
        shape = (self._size, self._size)
        places = 2 * np.arange(len(self._pixels)) + 1
        spread = fft.irfft2(fft.rfft2([power, power * self._airy], shape) * self._patterns, shape)
        direct, crossed = spread[:, places[:, None], places]
        piston = (power * self._airy**2).sum()
        return self.scale * (direct - 2 * self.star * crossed + self.star**2 * piston).clip(0, None)

    def unsensed(self, winds: Sequence[Wind], camera: View, sensor: View) -> Array:
        """The contrast [n, m] behind an instant mirror, from what the two see otherwise."""

        def left(wind: Wind, along_x: Array, along_y: Array) -> Array:
            imaged = camera.response(along_x, along_y, wind.height)
            sensed = sensor.response(along_x, along_y, wind.height)
            return (abs(imaged - sensed) ** 2).mean(axis=0)

        return self.imaged(winds, left)
