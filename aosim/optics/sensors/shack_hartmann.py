"""The optics of a Shack-Hartmann sensor: a diffraction image for each lenslet."""

import math

import numpy as np

from aosim.arrays import Array
from aosim.device import Device
from aosim.optics.masks import overlaps
from aosim.optics.propagation import fourier_matrix, squared_modulus

_LEAST_LIGHT = 0.3  # of a full lenslet's; a sliver's spot is too wide to measure


class ShackHartmann:
    """The optics of a Shack-Hartmann wavefront sensor, whose signals are each spot's first moments.

    `lenslets` across the pupil `mask`, each with `pixels` across, `sampling` to its λ/d.

    A field stop keeps each lenslet's light on its own pixels.
    """

    def __init__(
        self, device: Device, mask: Array, lenslets: int, pixels: int, sampling: float
    ) -> None:
        self._device, self._lenslets, self.side = device, lenslets, lenslets * pixels
        across, pitch = len(mask), len(mask) / lenslets
        edges = np.arange(lenslets + 1) * across / lenslets
        shares = overlaps(edges, across)  # a pixel of the pupil may lie under two lenslets
        width = int((shares > 0).sum(axis=1).max())
        under = np.minimum(edges[:-1].astype(int), across - width)[:, None] + np.arange(width)
        kept = np.take_along_axis(shares, under, axis=1).ravel()
        flat = (under.ravel()[:, None] * across + under.ravel()).astype(np.int32)
        amplitude = np.outer(kept, kept)
        amplitude /= math.sqrt(((amplitude * mask.ravel()[flat]) ** 2).sum())

        # The intensity is band-limited, so these few samples give its exact integral over a pixel.
        lags = np.arange(1 - width, width)
        samples, size = lags / len(lags), 1 / (sampling * pitch)
        centres = np.arange(pixels) - (pixels - 1) / 2
        phases = 2 * np.pi * (size * centres[:, None] - samples)[..., None] * lags
        binning = size / len(lags) * (np.sinc(lags * size) * np.cos(phases)).sum(axis=2)
        focusing = fourier_matrix(samples, np.arange(width))
        self._gather = device.upload(flat)
        self._amplitude = device.upload(amplitude.astype(np.complex64))
        self._focusing = [device.upload(x.astype(np.complex64)) for x in (focusing, focusing.T)]
        self._binning = [device.upload(x.astype(np.float32)) for x in (binning, binning.T)]

        y, x = np.nonzero(shares @ mask @ shares.T >= _LEAST_LIGHT * pitch**2)
        down, along = np.indices((pixels, pixels)).reshape(2, -1)
        self.cells = (y[:, None] * pixels + down) * self.side + x[:, None] * pixels + along
        self.weights = np.column_stack([centres[along], centres[down]])

    def _on_each_lenslet(self, matrices: list[Array], images: Array) -> Array:
        left, right = matrices
        across = images.reshape(-1, len(right)) @ right
        return left @ across.reshape(-1, len(right), self._lenslets * len(left))

    def images(self, fields: Array) -> Array:
        """The share of the light in each pixel [image, y, x], for fields in the pupil."""
        flat = fields.reshape(len(fields), -1)
        under = self._device.xp.take(flat, self._gather, axis=1) * self._amplitude
        spots = squared_modulus(self._on_each_lenslet(self._focusing, under))
        return self._on_each_lenslet(self._binning, spots).reshape(-1, self.side, self.side)
