"""The mirror, the real sensor and the camera in plain form, for `loop/plain.py`.

A pupil's `mask` [y, x] is the open share of each pixel. An OPD is in metres, and any imaginary part
of it is minus the log amplitude times λ / 2π. Each sensor and coronagraph has its own optics in
plain form, as the method `plain` of its class.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from aosim.loop.plain import Correction, Exposure, Image
from aosim.optics.fourier import mode_table
from aosim.optics.photometry import collected_light
from aosim.optics.propagation import fourier_matrix, pupil_coordinates
from aosim.optics.science.camera import unresolved_dimming
from aosim.optics.sensors.head import Estimator, WavefrontSensorOptics
from aosim.optics.sensors.real import Calibration
from aosim.optics.sensors.spatial_filter import FAINTEST_FIELD
from aosim.support.arrays import Array
from aosim.support.units import wavenumber


def pupil_mean(images: Array, mask: Array) -> Array:
    """The mean [...] over the pupil of `images` [..., y, x]."""
    return (images * mask).sum(axis=(-2, -1)) / mask.sum()


def without_piston(opd: Array, mask: Array) -> Array:
    """An OPD [..., y, x] less its mean, which no image shows. It is 0 outside the pupil."""
    return (opd - pupil_mean(opd, mask)[..., None, None]) * (mask > 0)


def twinkle(opd: Array, mask: Array, wavelength: float) -> float:
    """All the light that the pupil collects through an OPD [y, x], over its mean in time."""
    return float(collected_light(-pupil_mean(opd.imag, mask), wavelength))


def low_pass(opd: Array, mask: Array, order: int) -> Array:
    """An OPD [..., y, x] without its waves beyond `order` cycles per pupil along either axis."""
    cycles = np.fft.fftfreq(len(mask), 1 / len(mask))
    is_kept = abs(cycles) < order + 0.5
    return np.fft.ifft2(np.fft.fft2(opd * mask) * np.outer(is_kept, is_kept))


def field_stop(opd: Array, mask: Array, order: int) -> Array:
    """The OPD [y, x] behind a square stop of ± `order` λ/D in a focus ahead of a real sensor.

    To first order in the OPD it is L(mask × OPD) / L(mask), for the stop's low-pass filter L.
    """
    positions = pupil_coordinates(len(mask))
    frequencies = np.arange(-order - 0.25, order + 0.5, 0.5)  # of a grid twice as wide
    waves = fourier_matrix(frequencies, positions)
    blur = (waves.conj().T @ waves).real / (2 * len(mask))
    return blur @ (mask * opd) @ blur / np.maximum(blur @ mask @ blur, FAINTEST_FIELD)


# The deformable mirror


def fourier_waves(pixels: int, order: int) -> Array:
    """The wave exp(2πi p (m x + n y)) [mode, y, x] of each (m, n, p) in `mode_table`."""
    m, n, p = mode_table(order).T[:, :, None, None]
    x = pupil_coordinates(pixels)
    y = x[:, None]
    return np.exp(2j * np.pi * p * (m * x + n * y))


def fourier_modes(mask: Array, order: int) -> Array:
    """The modes [mode, y, x] of the ideal mirror: cos + p sin, made orthonormal in turn."""
    waves = fourier_waves(len(mask), order)
    is_open = mask > 0
    root_weight = np.sqrt(mask[is_open] / mask.sum())
    with_piston = np.vstack([np.ones(is_open.sum()), (waves.real + waves.imag)[:, is_open]])
    q, r = np.linalg.qr((with_piston * root_weight).T)
    modes = np.zeros(waves.shape)
    modes[:, is_open] = (q * np.sign(np.diag(r))).T[1:] / root_weight
    return modes


def influence_functions(
    pixels: int, actuators: int, coupling: float, shift: complex = 0j, rotation: float = 0.0
) -> Array:
    """The shape [actuator, y, x] that each actuator of a square grid makes, row by row.

    Each is the Gaussian coupling ** (distance / pitch)². The grid is turned by `rotation` [deg],
    and then shifted by `shift` = x + iy [pitches].
    """
    axis = pupil_coordinates(pixels) * (actuators - 1)
    plane = axis + 1j * axis[:, None]
    grid = np.arange(actuators) - (actuators - 1) / 2
    places = (grid + 1j * grid[:, None]).ravel() * np.exp(1j * math.radians(rotation)) + shift
    return coupling ** (abs(plane - places[:, None, None]) ** 2)


class Mirror:
    """A deformable mirror, whose shape is a sum of influence functions.

    The ideal mirror's are its modes themselves.

    Args:
        mask: The pupil.
        influence: The OPD [actuator, y, x] of a unit drive on each actuator, as calibrated.
        drives: The drives [actuator, mode] that make each mode.
        stroke: The largest drive [actuator] either way, in metres.
        moved: The true `influence`, if the mirror has moved since it was calibrated.
    """

    def __init__(
        self,
        mask: Array,
        influence: Array,
        drives: Array,
        stroke: Array | float = math.inf,
        moved: Array | None = None,
    ) -> None:
        self._mask = mask
        self._influence = without_piston(influence, mask)
        self._true_influence = self._influence if moved is None else without_piston(moved, mask)
        self._drives = drives
        self._stroke = stroke
        self.modes = np.tensordot(drives.T, self._influence, 1)  #: [mode, y, x], orthonormal

    def modes_of(self, opd: Array) -> Array:
        """The coefficients [mode] of an OPD [y, x]."""
        return np.tensordot(self.modes, opd.real * self._mask, 2) / self._mask.sum()

    def __call__(self, command: Array) -> Correction:
        """What it makes of a `command` [mode]."""
        wanted = self._drives @ command
        reached = wanted.clip(-self._stroke, self._stroke)
        excess = self.modes_of(np.tensordot(wanted - reached, self._influence, 1))
        opd = np.tensordot(reached, self._true_influence, 1)
        return Correction(opd, command - excess, excess)


# The wavefront sensor


@dataclass
class Detector:
    """A sensor's detector, whose images are shares of the star's light."""

    photons: float  #: in a frame, and perhaps infinite
    read_noise: float  #: electrons rms
    excess: float  #: the factor on the photons' variance, of a detector that multiplies electrons
    counts_whole_photons: bool  #: or else its noise is Gaussian, with the same variance
    deviates: Iterator[Array]  #: unit normal numbers [table, y, x] for each frame

    def __call__(self, image: Array) -> Array:
        """A noisy reading of an `image` [y, x]."""
        from scipy import stats  # slow to import

        if self.photons == math.inf:
            return image
        mean = image * self.photons
        tables = iter(next(self.deviates))
        if not self.counts_whole_photons:
            rms = np.sqrt(self.excess * mean + self.read_noise**2)
            return (mean + rms * next(tables)) / self.photons

        counts = stats.poisson.ppf(stats.norm.cdf(next(tables)), mean)
        read = self.read_noise * next(tables) if self.read_noise else 0.0
        if self.excess > 1:
            spread = self.excess - 1
            shape = np.maximum(counts, 1e-30) / spread
            counts = stats.gamma.ppf(stats.norm.cdf(next(tables)), shape, scale=spread)
        return (counts + read) / self.photons


def slopes_of(image: Array, optics: WavefrontSensorOptics, estimator: Estimator) -> Array:
    """The signals [slope] of a sensor's `image` [y, x]: weighted sums of each cell's pixels."""
    cells = image.ravel()[optics.cells] * estimator.window
    signals = cells @ optics.weights
    if estimator.is_normalised:
        light = cells.sum(axis=1, keepdims=True) if estimator.by_cell else cells.sum()
        signals /= np.maximum(light, 1e-30)
    return signals.ravel()


@dataclass
class RealSensor:
    """A wavefront sensor with real optics, a noisy detector and a linear reconstructor."""

    mask: Array
    wavelength: float  #: m
    stop: int | None  #: the half-width [λ/D] of any field stop
    optics: WavefrontSensorOptics
    detector: Detector
    threshold: float  #: electrons, which normalised slopes take from every pixel
    estimator: Estimator
    calibration: Calibration
    gain: float  #: the factor by which it misjudges every mode
    closed_frames: int  #: for which it waits for an earlier stage, and measures nothing
    image: Array = field(init=False)  #: [y, x], its last reading
    _exposure: Exposure = field(default_factory=Exposure)

    def __call__(self, residual: Array) -> Array:
        """The measurement [mode] of a `residual` OPD [y, x]."""
        collected = twinkle(residual, self.mask, self.wavelength)
        residual = without_piston(residual, self.mask)
        if self.stop is not None:
            residual = field_stop(residual, self.mask, self.stop)
        light = self.mask * np.exp(1j * wavenumber(self.wavelength) * residual)
        light *= math.sqrt(collected) * np.linalg.norm(self.mask) / np.linalg.norm(light)
        self.image = self.detector(self._exposure(self.optics.plain(light)))

        image = self.image
        if self.estimator.is_normalised:
            image = (image - self.threshold / self.detector.photons).clip(0)
        slopes = slopes_of(image, self.optics, self.estimator) - self.calibration.reference
        measurement = self.gain * self.calibration.reconstructor @ slopes

        self.closed_frames -= 1
        return measurement if self.closed_frames < 0 else np.zeros_like(measurement)


# The science camera


class Colour(NamedTuple):
    """One of the wavelengths that a camera takes in."""

    wavelength: float  #: m
    weight: float  #: its share of the peak of a perfect image
    beams: Array  #: [beam], the weights that interpolate its OPD from the target's beams
    coronagraph: Callable[[Array], Array]  #: from the field in the pupil to that behind the stop
    axis: Array  #: the places of the image's pixels, in this wavelength's λ/D
    planets: Array  #: [n, m], their light over the star's peak


@dataclass
class Camera:
    """A coronagraph, and the camera that images what it passes."""

    mask: Array
    colours: Sequence[Colour]
    filter_order: int | None  #: the half-width [λ/D] of any spatial filter ahead of it
    #: The variance [m²] in each frame of the paths that are finer than the grid.
    unresolved: Iterator[float]

    def _fields(self, residual: Array, ncpa: Array | float) -> Iterator[Array]:
        """The field [y, x] of each colour in the pupil. A perfect one adds up to 1."""
        variances = pupil_mean(residual.imag**2, self.mask)
        for colour in self.colours:
            k = wavenumber(colour.wavelength)
            opd = np.tensordot(colour.beams, residual, 1) + ncpa
            keep_energy = np.exp(-(k**2) * (colour.beams @ variances))
            yield self.mask / self.mask.sum() * np.exp(1j * k * opd) * keep_energy

    def _peak(self, fields: Sequence[Array]) -> float:
        return sum(x.weight * abs(y.sum()) ** 2 for x, y in zip(self.colours, fields, strict=True))

    def __call__(self, residual: Array, ncpa: Array | float) -> Image:
        """The image of the target's `residual` OPD [beam, y, x] and of the `ncpa` [y, x]."""
        # What the grid cannot hold scatters light beyond the image, and dims all that is in it.
        variance = np.array(next(self.unresolved))
        shares = [x.weight * unresolved_dimming(variance, x.wavelength) for x in self.colours]
        dimming = float(np.sum(shares))
        middle_colour = np.mean([colour.wavelength for colour in self.colours])
        collected = twinkle(residual[len(residual) // 2], self.mask, float(middle_colour))
        residual = without_piston(residual, self.mask)
        fields = list(self._fields(residual, ncpa))
        strehl = dimming * self._peak(fields)
        if self.filter_order is not None:
            fields = list(self._fields(low_pass(residual, self.mask, self.filter_order), ncpa))
            dimming = 1
        dimming *= collected

        intensity = np.zeros(self.colours[0].planets.shape)
        focal_fields = []
        for colour, light in zip(self.colours, fields, strict=True):
            to_focus = fourier_matrix(colour.axis, pupil_coordinates(len(self.mask)))
            focal = to_focus @ colour.coronagraph(light) @ to_focus.T
            intensity += colour.weight * (abs(focal) ** 2 + abs(light.sum()) ** 2 * colour.planets)
            focal_fields.append(focal)
        middle = focal_fields[len(focal_fields) // 2] * math.sqrt(dimming)
        return Image(dimming * intensity, middle, dimming * self._peak(fields), strehl)
