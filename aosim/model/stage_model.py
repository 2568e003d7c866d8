"""One loop of the semi-analytic model: its controller's design, and its transfer functions."""

import numpy as np
from scipy import fft

from aosim.analysis.analyzer import SPECTRUM_FRAMES
from aosim.analysis.spectra import bin_variances
from aosim.control.design import Design
from aosim.control.transfer import Responses
from aosim.control.wiener import Aim
from aosim.model import binning
from aosim.model.closed_form import Response
from aosim.model.field import FieldModel
from aosim.model.points import Points
from aosim.model.views import FieldSpectra
from aosim.optics.fourier import mode_table
from aosim.scenario import derived
from aosim.scenario.schema import Setup
from aosim.support.arrays import Array
from aosim.system import controllers

_DESIGN_COARSENESS = 4  # of the grid that controllers are designed on; the variance needs no more


def among_all(setup: Setup, points: Points) -> Array:
    """Which of all the controlled frequencies are the points' modes."""
    wanted = set(map(tuple, points.positions[: points.modes].tolist()))
    return np.array(
        [tuple(x) in wanted for x in mode_table(derived.order(setup))[::2, :2].tolist()]
    )


def modal_psd(field: FieldSpectra, bins: int, rate: float, with_still: bool = True) -> Array:
    """The one-sided PSD [point, bin] of the path, in m²/Hz.

    Both named modes of a frequency have it.
    """
    psd = binning.one_sided_density(field.power, bins, rate)
    psd[:, 0] += with_still * 2 * field.still * bins / rate
    return psd


def wave_power(field: FieldSpectra, bins: int) -> Array:
    """The two-sided variance [point, bin] of each Fourier coefficient, in m²."""
    power = binning.coarsened(field.power, bins)
    power[:, 0] += field.still
    return power


def dark_side_aim(model: FieldModel, setup: Setup, points: Array, camera: int) -> Aim:
    """How the `camera`'s field follows from the sensor's, on the dark side of `points`."""
    signs, bins = derived.dark_signs(setup, *points.T)[:, None], design_bins(model.bins)
    cross = model.cross_spectra(np.where(signs < 0, -points, points))
    own, crossed, other = (
        wave_power(cross[x], bins) for x in ((0, 0), (0, camera), (camera, camera))
    )
    own = own.real.clip(1e-300)
    ratio = crossed.conj() / own
    rest = (other.real / own - abs(ratio) ** 2).clip(0, None)
    # The opposite point has the conjugate field, at the opposite temporal frequency.
    ratio = np.where(signs < 0, binning.mirrored(ratio).conj(), np.where(signs > 0, ratio, 1))
    return Aim(ratio, np.where(signs < 0, binning.mirrored(rest), rest))


def design_bins(bins: int) -> int:
    """How many frequency bins controllers are designed on, in a model of so many `bins`."""
    return max(SPECTRUM_FRAMES, bins // _DESIGN_COARSENESS)


def is_tolerant(setup: Setup) -> bool:
    """Whether a frequency's design depends on its neighbours' spectra."""
    controller = setup.controller
    is_set = bool(controller.speed_tolerance or controller.direction_tolerance)
    return is_set and controller.kind == "wiener" and derived.needs_training(setup)


class StageModel:
    """A loop's controller at the `points`, for spectra of so many `bins` at its own rate.

    `every_wave` are the spectra of all the controlled frequencies, which a tolerant design needs.
    """

    def __init__(self, setup: Setup, points: Points, bins: int, every_wave: Array | None) -> None:
        self.setup, self._points, self._bins = setup, points, bins
        self.noise = derived.noise_rms(setup) ** 2  #: m², on one mode in one frame
        self._is_wiener, self._given, self._tolerant = setup.controller.kind == "wiener", None, None
        taps = (setup.controller.kind != "integrator" and setup.controller.taps) or 1
        own = among_all(setup, points)
        self.modes = int(own.sum())  #: how many of the points, from the first, are its own modes
        if not derived.needs_training(setup):
            given = controllers.given_design(setup)
            self._given = Design(given.gains[1::2][own], given.coefficients[:, 1::2][:, own])
            taps = len(given.coefficients)
        elif every_wave is not None and is_tolerant(setup):
            self._tolerant = controllers.over_tolerances(setup, every_wave)[own]
        # The last row is the open loop of the points that have no owner.
        self._gains, self._start_gains = np.zeros((2, points.modes + 1))
        self._filters = np.zeros((points.modes + 1, taps), complex if self._is_wiener else float)
        self._responses = self.responses((fft.fftfreq if self._is_wiener else fft.rfftfreq)(bins))

    def responses(self, frequency: Array) -> Responses:
        """Its fixed parts at some frequencies, in cycles per frame."""
        return Responses(frequency, derived.lag(self.setup), self._filters.shape[1])

    def _designed(self, indices: slice, field: FieldSpectra, aim: Aim | None) -> Design:
        """With one column for each frequency."""
        setup, bins, rate = self.setup, design_bins(self._bins), self.setup.loop.rate
        if self._given is not None:
            return Design(self._given.gains[indices], self._given.coefficients[:, indices])
        if not self._is_wiener:
            return controllers.design_from(
                setup, bin_variances(modal_psd(field, bins, rate).T * rate / 2)
            )
        power = wave_power(field, bins) if self._tolerant is None else self._tolerant[indices]
        gains, coefficients, _ = controllers.wiener_design(setup, power, self.noise, aim)
        return Design(gains[1::2], coefficients[:, 1::2])

    def design(self, indices: slice, field: FieldSpectra, aim: Aim | None = None) -> None:
        """Design those of the points that are its modes, from the `field` that its sensor sees."""
        if (count := min(indices.stop, self.modes) - indices.start) <= 0:
            return
        indices = slice(indices.start, indices.start + count)
        design = self._designed(indices, FieldSpectra(*(x[:count] for x in field)), aim)
        controllers.require_stable(self.setup, design)
        if design.start_gains is not None:
            self._start_gains[indices] = design.start_gains
        self._gains[indices], self._filters[indices] = design.gains, design.coefficients.T

    def response(self, indices: slice, responses: Responses | None = None) -> Response:
        """The points' transfer functions on the whole grid, or at those of other `responses`."""
        owners, positions = self._points.owners[indices], self._points.positions
        filters = self._filters[owners]
        # A point's owner may be named after the opposite frequency.
        opposite = (positions[indices] * positions[owners]).sum(axis=1) < 0
        filters[opposite] = filters[opposite].conj()
        both = (responses or self._responses).closed_loop(
            self._gains[owners], filters, self.setup.sensor.gain
        )
        return Response(*(both if responses or self._is_wiener else map(binning.two_sided, both)))

    def dither(self, indices: slice) -> Array:
        """The dither's variance [m²] at each of the points."""
        owners = self._points.owners[indices]
        return np.where((owners < 0) | (owners >= self.modes), 0, self.setup.mirror.dither**2)

    def finish(self) -> Design:
        """Its design, for both modes of each frequency."""
        pairs, parities = np.repeat(np.arange(self.modes), 2), np.tile([-1, 1], self.modes)
        filters = self._filters[pairs].T
        start_gains = self._start_gains[pairs] if self._start_gains.any() else None
        return Design(
            self._gains[pairs], np.where(parities < 0, filters.conj(), filters), start_gains
        )
