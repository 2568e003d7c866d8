"""Rebuilds the science images from what the wavefront sensor measured."""

import math

import numpy as np

from aosim.optics.mirrors.fourier_mirror import FourierMirror
from aosim.optics.science.camera import Camera
from aosim.support.arrays import Array

#: On the measurements from t - 1 to t + 2. Each of those is a mean of two frames, and these taps
#: undo both its half frame of lag and its smoothing, with an error of the fourth order in
#: frequency.
TAPS = np.array([-1, 5, 5, -1]) / 8


class Rebuilder:
    """The science images that the ideal sensor's measurements predict.

    `low_pass` says that the camera has a spatial filter which the sensor lacks.

    `noise` [rad²] is the variance of one mode's measurement at the camera's wavelength, and `halo`
    [n, m] is each pixel's share of it. Its known effects on the mean image are taken out.
    """

    def __init__(
        self, mirror: FourierMirror, camera: Camera, low_pass: bool, noise: float, halo: Array
    ) -> None:
        self._mirror = mirror
        self._camera = camera
        self._low_pass = low_pass
        noise *= float(TAPS @ TAPS)
        imaged_modes = mirror.modes * (mirror.grid.fill if low_pass else 1)
        self._gain = math.exp(min(noise * imaged_modes, 50))
        self._halo = noise * halo

    def images(self, measurements: Array) -> Array:
        """The images [frame, n, m] on the host, from measurements [frame + 3, mode] in metres."""
        mirror = self._mirror
        device = self._mirror.grid.device
        count = len(measurements) - 3
        residual = sum(tap * measurements[i : i + count] for i, tap in enumerate(TAPS.tolist()))
        coefficients = device.upload(np.asarray(residual, np.float32))
        if self._low_pass:
            opd = device.empty(count, *mirror.grid.pupil.folded_shape)
            mirror.grid.low_pass(mirror.fourier(coefficients), opd)
        else:
            opd = mirror.shape(coefficients)
        images = self._camera.expose(opd)
        intensity, peak = (device.fetch(array) for array in (images.intensity, images.peak))
        return self._gain * (intensity - self._halo * peak[:, None, None])
