"""One loop of the semi-analytic model: its controller's design, and its transfer functions."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from aosim.analysis.analyzer import SPECTRUM_FRAMES
from aosim.analysis.spectra import bin_variances
from aosim.control.design import Design
from aosim.control.transfer import Responses
from aosim.control.wiener import Aim, dark_signs
from aosim.model import binning
from aosim.model.closed_form import Response
from aosim.model.field import FieldModel
from aosim.model.points import Points
from aosim.model.views import FieldSpectra
from aosim.optics.fourier import mode_table
from aosim.scenario.instrument import Instrument
from aosim.scenario.kinds.controllers import WienerSpec
from aosim.support.arrays import Array

_DESIGN_COARSENESS = 4  # of the grid that controllers are designed on; the variance needs no more


def among_all(order: int, points: Points) -> Array:
    """Which of all the frequencies up to `order` are the points' modes."""
    wanted = set(map(tuple, points.positions[: points.modes].tolist()))
    return np.array([tuple(x) in wanted for x in mode_table(order)[::2, :2].tolist()])


def modal_psd(field: FieldSpectra, bins: int, rate: float, with_still: bool = True) -> Array:
    """The one-sided PSD [point, bin] of the path, in m²/Hz.

    Both named modes of a frequency have it.
    """
    psd = binning.one_sided_density(field.power, bins, rate)
    if with_still:
        psd[:, 0] += 2 * field.still * bins / rate
    return psd


def wave_power(field: FieldSpectra, bins: int) -> Array:
    """The two-sided variance [point, bin] of each Fourier coefficient, in m²."""
    power = binning.coarsened(field.power, bins)
    power[:, 0] += field.still
    return power


def dark_side_aim(model: FieldModel, dark_side: float, points: Array, camera: int) -> Aim:
    """How the `camera`'s field follows from the sensor's, at `points` towards `dark_side` [deg]."""
    signs = dark_signs(dark_side, *points.T)[:, None]
    bins = design_bins(model.bins)
    cross = model.cross_spectra(np.where(signs < 0, -points, points))
    sensed, crossed, other = (
        wave_power(cross[x], bins) for x in ((0, 0), (0, camera), (camera, camera))
    )
    sensed = sensed.real.clip(1e-300)
    ratio = crossed.conj() / sensed
    rest = (other.real / sensed - abs(ratio) ** 2).clip(0, None)
    # The opposite point has the conjugate field, at the opposite temporal frequency.
    ratio = np.where(signs < 0, binning.mirrored(ratio).conj(), np.where(signs > 0, ratio, 1))
    return Aim(ratio, np.where(signs < 0, binning.mirrored(rest), rest))


def design_bins(bins: int) -> int:
    """How many frequency bins controllers are designed on, in a model of so many `bins`."""
    return max(SPECTRUM_FRAMES, bins // _DESIGN_COARSENESS)


class _ModelledSpectra(NamedTuple):
    """The `OpenLoopSpectra` of some points, from the model's `field`."""

    field: FieldSpectra
    bins: int
    rate: float  #: Hz
    noise: float  #: m²
    tolerant_power: Array | None  #: already spread over the winds that a design must allow
    dark_side_aim: Aim | None

    def of_modes(self) -> tuple[Array, float]:
        psd = modal_psd(self.field, self.bins, self.rate)
        return bin_variances(psd.T * self.rate / 2), self.noise

    def of_waves(self) -> tuple[Array, float]:
        if self.tolerant_power is not None:
            return self.tolerant_power, self.noise
        return wave_power(self.field, self.bins), self.noise

    def aim(self) -> Aim | None:
        return self.dark_side_aim


class StageModel:
    """An instrument's last controller at the `points`, for spectra of so many `bins` at its rate.

    `every_wave` are the spectra of all the controlled frequencies, which a tolerant design needs.
    """

    def __init__(
        self, instrument: Instrument, points: Points, bins: int, every_wave: Array | None
    ) -> None:
        self.instrument = instrument
        self.noise = instrument.noise_rms() ** 2  #: m², on one mode in one frame
        self._stage = instrument.stage
        self._plant = instrument.plant()
        self._points = points
        self._bins = bins

        controller = self._stage.controller
        order = self._stage.mirror.order
        is_wanted = among_all(order, points)
        self.modes = int(is_wanted.sum())  #: how many of the points, from the first, are its modes
        taps = ("taps" in controller.keys and controller.taps) or 1
        self._given = None
        self._tolerant = None
        if not controller.needs_training:
            given = _one_of_each_pair(controller.given_design(self._plant))
            self._given = Design(given.gains[is_wanted], given.coefficients[:, is_wanted])
            taps = len(given.coefficients)
        elif every_wave is not None and controller.is_tolerant:
            assert isinstance(controller, WienerSpec)
            self._tolerant = controller.over_tolerances(every_wave, order)[is_wanted]

        # The last row is the open loop of the points that have no owner.
        self._is_complex = controller.filters_waves
        self._gains = np.zeros(points.modes + 1)
        self._start_gains = np.zeros(points.modes + 1)
        self._filters = np.zeros((points.modes + 1, taps), complex if self._is_complex else float)
        frequency = fft.fftfreq(bins) if self._is_complex else fft.rfftfreq(bins)
        self._responses = self.responses(frequency)

    def responses(self, frequency: Array) -> Responses:
        """The fixed parts of its transfer functions at some frequencies, in cycles per frame."""
        return self._stage.controller.responses(frequency, self._stage.lag, self._filters.shape[1])

    def _designed(self, indices: slice, field: FieldSpectra, aim: Aim | None) -> Design:
        """The design of some points, with one column for each."""
        if self._given is not None:
            return Design(self._given.gains[indices], self._given.coefficients[:, indices])
        tolerant = None if self._tolerant is None else self._tolerant[indices]
        bins = design_bins(self._bins)
        spectra = _ModelledSpectra(field, bins, self._stage.rate, self.noise, tolerant, aim)
        design = self._stage.controller.trained_design(self._plant, spectra)
        return _one_of_each_pair(design) if self._is_complex else design

    def design(self, indices: slice, field: FieldSpectra, aim: Aim | None = None) -> None:
        """Design those of the points that are its modes, from the `field` that its sensor sees."""
        count = min(indices.stop, self.modes) - indices.start
        if count <= 0:
            return
        indices = slice(indices.start, indices.start + count)
        design = self._designed(indices, FieldSpectra(*(x[:count] for x in field)), aim)
        self._stage.controller.require_stable(design, self._plant)
        if design.start_gains is not None:
            self._start_gains[indices] = design.start_gains
        self._gains[indices] = design.gains
        self._filters[indices] = design.coefficients.T

    def response(self, indices: slice, responses: Responses | None = None) -> Response:
        """The points' transfer functions on the whole grid, or at those of other `responses`."""
        owners = self._points.owners[indices]
        positions = self._points.positions
        filters = self._filters[owners]
        # A point's owner may be named after the opposite frequency.
        opposite = (positions[indices] * positions[owners]).sum(axis=1) < 0
        filters[opposite] = filters[opposite].conj()
        error, noise = (responses or self._responses).closed_loop(
            self._gains[owners], filters, self._stage.sensor.gain
        )
        if responses or self._is_complex:
            return Response(error, noise)
        return Response(binning.two_sided(error), binning.two_sided(noise))

    def dither(self, indices: slice) -> Array:
        """The dither's variance [m²] at each of the points."""
        owners = self._points.owners[indices]
        return np.where((owners < 0) | (owners >= self.modes), 0, self._stage.mirror.dither**2)

    def finish(self) -> Design:
        """Its design, for both modes of each frequency."""
        pairs = np.repeat(np.arange(self.modes), 2)
        parities = np.tile([-1, 1], self.modes)
        filters = self._filters[pairs].T
        filters = np.where(parities < 0, filters.conj(), filters)
        start_gains = self._start_gains[pairs] if self._start_gains.any() else None
        return Design(self._gains[pairs], filters, start_gains)


def _one_of_each_pair(design: Design) -> Design:
    """The filters of the modes cos + sin, which stand for their frequencies."""
    return Design(design.gains[1::2], design.coefficients[:, 1::2])
