"""A real sensor without its noise: from paths to images, and from images to slopes."""

from typing import NamedTuple, Protocol

import numpy as np

from aosim.backends.device import CellTables, SlopeMoments
from aosim.optics.photometry import collected_light
from aosim.optics.propagation import complex_field
from aosim.optics.pupil import Pupil
from aosim.support.arrays import Array, stacked
from aosim.support.cores import split
from aosim.support.units import wavenumber


class WavefrontSensorOptics(Protocol):
    """The optics of a wavefront sensor (WFS) on a device, and how its pixels make signals."""

    side: int  #: of the detector
    cells: Array  #: [cell, k] on the host: the flat indices of its pixels
    weights: Array  #: [k, signal] on the host: of those pixels in each of its signals

    def plain(self, field: Array) -> Array:
        """The share of the light in each pixel [y, x], for one `field` in the pupil."""

    def images(self, fields: Array) -> Array:
        """The fast form of `plain`, for complex64 `fields` [image, y, x] on the device."""


class Estimator(NamedTuple):
    """How pixels become slopes. The default is linear, and relies on the star's known flux."""

    is_normalised: bool = False  #: whether they are clipped at 0, and divided by the light measured
    by_cell: bool = False  #: whether that is each cell's own light, or that of all the cells
    window: Array | float = 1.0  #: [k], the weight of each of a cell's pixels


class SensorHead:
    """A sensor's optics with the sums that make its signals, and no noise.

    From paths over the pupil to images at `wavelength` [m], and from images to slopes.
    """

    def __init__(
        self, pupil: Pupil, optics: WavefrontSensorOptics, wavelength: float, estimator: Estimator
    ) -> None:
        self.optics = optics
        self.wavelength = wavelength
        self.estimator = estimator
        self._pupil = pupil
        self._device = pupil.device
        upload = pupil.device.upload
        self._amplitude = upload(pupil.mask.astype(np.float32))
        #: [signal + 1, k]: the weights of a cell's pixels in each signal, and then in its light.
        self.weights = (
            np.vstack([optics.weights.T, np.ones(len(optics.weights))]) * estimator.window
        )
        self.signals = len(optics.cells) * optics.weights.shape[1]
        cells = upload(optics.cells.astype(np.int32))
        weights = upload(self.weights.astype(np.float32))
        self._tables = CellTables(cells, weights, estimator.is_normalised and estimator.by_cell)
        self._no_threshold = pupil.device.zeros(int(estimator.is_normalised))

    def amplitudes(self, logarithms: Array, means: Array) -> Array:
        """The field's modulus [..., y, x], from a folded log amplitude times λ / 2π [m].

        The pupil's total light follows from the `means` [...] that were taken from those.
        """
        xp = self._device.xp
        scale = np.float32(wavenumber(self.wavelength))
        moduli = xp.exp(self._pupil.unfold(logarithms) * scale) * self._amplitude
        light = (moduli * moduli).sum(axis=(-2, -1), keepdims=True)
        light /= collected_light(means, self.wavelength)[..., None, None] + np.float32(1e-9)
        moduli *= xp.sqrt(np.float32((self._pupil.mask.astype(float) ** 2).sum()) / light)
        return moduli

    def _each_image(self, opd: Array, amplitudes: Array | None) -> tuple[Array, Array]:
        """The paths as one stack, and either an amplitude [y, x] for each or one for them all."""
        if amplitudes is None:
            return stacked(opd, 3), self._amplitude[None]
        shape = amplitudes.shape[-2:]
        if amplitudes.shape[:-2] != opd.shape[:-3]:
            amplitudes = self._device.xp.broadcast_to(amplitudes, opd.shape[:-3] + shape)
        return stacked(opd, 3), self._device.xp.ascontiguousarray(amplitudes).reshape(-1, *shape)

    def images(self, opd: Array, amplitudes: Array | None = None) -> Array:
        """The images [..., y, x] of the paths `opd` [m], as shares of the light.

        Any `amplitudes` of scintillation broadcast to the paths.
        """
        device = self._device
        side = self.optics.side
        each, moduli = self._each_image(opd, amplitudes)
        step = device.chunk_frames(8 * self._pupil.pixels**2)
        formed = {}

        def form(some: range) -> None:
            for start in some[::step]:
                rows = slice(start, min(start + step, some.stop))
                paths = self._pupil.unfold(each[rows])
                amplitude = moduli if amplitudes is None else moduli[rows]
                fields = complex_field(device, paths, amplitude, self.wavelength)
                formed[start] = self.optics.images(fields)

        split(form, len(each))
        pieces = [formed[start] for start in sorted(formed)]
        out = pieces[0] if len(pieces) == 1 else device.xp.concatenate(pieces)
        return out.reshape(*opd.shape[:-3], side, side)

    def moments(self, shortcut: SlopeMoments, opd: Array, amplitudes: Array | None = None) -> Array:
        """The slopes and their variances [image, 2, slope] that a `shortcut` makes of the same."""
        each, moduli = self._each_image(opd, amplitudes)
        paths = self._device.xp.ascontiguousarray(self._pupil.unfold(each))
        return shortcut(paths, moduli, self.wavelength)

    def slopes(self, images: Array, thresholds: Array | None = None) -> Array:
        """The signals [..., slope] of some images, which take any `thresholds` in turn."""
        device = self._device
        flat = images.reshape(-1, self.optics.side**2)
        light = device.empty(len(flat), len(self.optics.cells))
        out = device.empty(*light.shape, len(self.weights) - 1)
        levels = self._no_threshold if thresholds is None else thresholds
        device.cell_signals(flat, self._tables, levels, out, light)
        if self.estimator.is_normalised and not self.estimator.by_cell:
            out /= (light.sum(axis=1) + np.float32(1e-30))[:, None, None]
        return out.reshape(*images.shape[:-2], -1)
