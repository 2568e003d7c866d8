"""The optics of a Shack-Hartmann sensor: a diffraction image for each lenslet.

A lenslet's edges fall anywhere between the grid's points, and its spot has wings beyond the field
that the grid can form. So the field is interpolated between those points, and each lenslet images
that continuous field through its own square aperture.
"""

import functools
import math

import numpy as np

from aosim.backends.device import Device, LensletTables
from aosim.optics.masks import overlaps
from aosim.optics.propagation import fourier_matrix
from aosim.support.arrays import Array

_LEAST_LIGHT = 0.3  # of a full lenslet's; a sliver's spot is too wide to measure
_REACH = 2  # of the interpolation, in pixels either way


def _nodes(low: Array | float, high: Array | float, count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights of each interval, on a new last axis."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    half = (np.asarray(high) - low)[..., None] / 2
    return np.asarray(low)[..., None] + half * (1 + nodes), half * weights


def _cubic(distance: Array) -> Array:
    """The weights of cubic convolution (Keys 1981), which keep a flat field flat."""
    x = abs(distance)
    return np.where(x < 1, (1.5 * x - 2.5) * x**2 + 1, (x < 2) * -0.5 * (x - 1) * (x - 2) ** 2)


def gaussian_window(pixels: int, width: float) -> Array:
    """The weights [pixel] of a Gaussian on a lenslet's detector, of this full `width` [pixels]."""
    squares = (np.arange(pixels) - (pixels - 1) / 2) ** 2
    return 2 ** (-4 * (np.add.outer(squares, squares).ravel() - 2 * squares.min()) / width**2)


class ShackHartmann:
    """The optics of a Shack-Hartmann wavefront sensor, whose signals are each spot's first moments.

    It has `lenslets` across the pupil `mask`, each with `pixels` across, `sampling` to its λ/d. A
    field stop keeps each lenslet's light on its own pixels. `lit` is each lenslet's open share, if
    that is known better than the mask shows it.
    """

    def __init__(
        self,
        device: Device,
        mask: Array,
        lenslets: int,
        pixels: int,
        sampling: float,
        lit: Array | None = None,
    ) -> None:
        self._device = device
        self._mask = mask
        self._lenslets = lenslets
        self._sampling = sampling
        self.side = lenslets * pixels
        pitch = len(mask) / lenslets
        edges = np.arange(lenslets + 1) * len(mask) / lenslets
        centres = np.arange(pixels) - (pixels - 1) / 2
        self.along_one_axis = self._along_one_axis(mask, edges, centres, sampling)
        under, to_steps, to_spot, binning = self.along_one_axis
        focusing = to_spot @ to_steps
        real = np.block([[focusing.real, -focusing.imag], [focusing.imag, focusing.real]])
        tables = under.astype(np.int32), real.astype(np.float32), binning.astype(np.float32)
        self._tables = LensletTables(*map(device.upload, tables))

        shares = overlaps(edges, len(mask))
        is_used = shares @ mask @ shares.T >= _LEAST_LIGHT * pitch**2
        y, x = np.nonzero(is_used if lit is None else lit >= _LEAST_LIGHT)
        down, along = np.indices((pixels, pixels)).reshape(2, -1)
        self.cells = (y[:, None] * pixels + down) * self.side + x[:, None] * pixels + along
        self.weights = np.column_stack([centres[along], centres[down]])

    @functools.cached_property
    def _to_spots(self) -> tuple[Array, Array]:
        """The matrix [node, pupil pixel] from the pupil to the spots along one axis.

        With it come the weights [detector pixel, node] of the nodes in each pixel's light.
        """
        pitch = len(self._mask) / self._lenslets
        pixels = self.side // self._lenslets
        edges = (np.arange(pixels + 1) - pixels / 2) / self._sampling
        angles, widths = _nodes(edges[:-1], edges[1:], 8 + 4 * math.ceil(1 / self._sampling))
        places, lengths = _nodes(0, 1, 8 * math.ceil(pitch + 2 * _REACH))
        to_focus = fourier_matrix(angles.ravel(), places) * lengths

        # Beyond the grid the field is that of its last pixel.
        beyond = np.arange(-_REACH, len(self._mask) + _REACH)
        extended = np.eye(len(self._mask))[beyond.clip(0, len(self._mask) - 1)]
        matrices = []
        for lenslet in range(self._lenslets):
            interpolation = _cubic(pitch * (lenslet + places[:, None]) - 0.5 - beyond)
            matrices.append(to_focus @ interpolation @ extended)
        return np.vstack(matrices), np.kron(np.eye(self.side), widths[0] * pitch)

    def plain(self, field: Array) -> Array:
        """The share of the light in each pixel [y, x], for one `field` in the pupil."""
        to_spots, binning = self._to_spots
        intensity = abs(to_spots @ field @ to_spots.T) ** 2
        return binning @ intensity @ binning.T / self._mask.sum(dtype=float)

    def _along_one_axis(
        self, mask: Array, edges: Array, centres: Array, sampling: float
    ) -> tuple[Array, Array, Array, Array]:
        """The way from the pupil to the detector, along one axis.

        It is the pupil's pixels [lenslet, k] that each lenslet draws on, the matrices [lenslet,
        step, k] from those to a few steps across it, the one [sample, step] on to its spot, and the
        one [pixel, sample] from the spot's intensity.
        """
        pitch = edges[1]
        field = len(centres) / sampling
        first = np.floor(edges[:-1] + 0.5 + 1e-9).astype(int) - _REACH
        under = first[:, None] + np.arange(math.ceil(pitch - 1e-9) + 2 * _REACH)
        places, lengths = _nodes(0, 1, 8 * under.shape[1])
        values = _cubic(edges[:-1, None, None] + pitch * places[:, None] - 0.5 - under[:, None])
        # Within the field stop, the spot is that of a few steps across the lenslet. Its intensity
        # is their envelope times a periodic function, which twice as many samples fix exactly.
        steps = math.ceil(field) + 2
        angles, _ = _nodes(-field / 2, field / 2, 8 * len(centres) + 4 * math.ceil(field))
        middles = (np.arange(steps) + 0.5) / steps
        of_steps = np.sinc(angles / steps)[:, None] * fourier_matrix(angles, middles) / steps
        # The angles lie in pairs about zero, which makes the fit real.
        fit = (np.linalg.pinv(of_steps) @ (fourier_matrix(angles, places) * lengths)).real
        lags = np.arange(1 - steps, steps)
        to_spot = fourier_matrix(lags / len(lags), np.arange(steps)) / steps
        within, widths = _nodes(
            (centres - 0.5) / sampling, (centres + 0.5) / sampling, 8 + 4 * math.ceil(1 / sampling)
        )
        waves = np.cos(2 * np.pi * (within[..., None] / steps - lags / len(lags))[..., None] * lags)
        binning = np.einsum("pn,pnsl->ps", widths * np.sinc(within / steps) ** 2, waves) / len(lags)
        # Beyond the grid the field is that of its last pixel, so that an edge there stays sharp.
        return (
            under.clip(0, len(mask) - 1),
            fit @ values,
            to_spot,
            binning * pitch / math.sqrt(mask.sum(dtype=float)),
        )

    def images(self, fields: Array) -> Array:
        """The fast form of `plain`, for complex64 `fields` [image, y, x] on the device."""
        out = self._device.empty(len(fields), self.side, self.side)
        self._device.lenslet_images(self._device.xp.ascontiguousarray(fields), self._tables, out)
        return out
