"""One case of the semi-analytic model, from its open-loop spectra to its result."""

import math

import numpy as np
from scipy import fft

from aosim.analysis.analyzer import SPECTRUM_FRAMES
from aosim.analysis.lifetime import LifetimeEstimate
from aosim.analysis.spectra import bin_variances
from aosim.arrays import Array
from aosim.control.design import Design
from aosim.control.transfer import Responses
from aosim.model import binning
from aosim.model.closed_form import ClosedForm, Response, corrected
from aosim.model.field import FieldModel, FieldSpectra
from aosim.model.points import Points
from aosim.model.recipe import Recipe
from aosim.optics.aperture import airy_field
from aosim.optics.fourier import mode_table
from aosim.results.planets import planet_map
from aosim.results.types import CaseResult
from aosim.scenario import derived, kinds
from aosim.scenario.pupils import open_fraction
from aosim.scenario.schema import Case, Setup
from aosim.seeds import Stream
from aosim.system import controllers
from aosim.system.observers import MODAL_SPECTRUM_FRAMES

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


def design_bins(model: FieldModel) -> int:
    """How many frequency bins controllers are designed on."""
    return max(SPECTRUM_FRAMES, model.bins // _DESIGN_COARSENESS)


def is_tolerant(setup: Setup) -> bool:
    """Whether a frequency's design depends on its neighbours' spectra."""
    controller = setup.controller
    is_set = bool(controller.speed_tolerance or controller.direction_tolerance)
    return is_set and controller.kind == "wiener" and derived.needs_training(setup)


class CaseModel:
    """One case, filled in a few points at a time: the modes first, and then other pixels."""

    def __init__(
        self,
        case: Case,
        model: FieldModel,
        points: Points,
        monte_carlo: bool,
        every_wave: Array | None,
    ) -> None:
        self._case, self._model, self._points = case, model, points
        setup, count = case.setup, len(points.positions)
        self._noise, frames = derived.noise_rms(setup) ** 2, len(derived.analysed_frames(setup))
        self._is_wiener, self._given, self._tolerant = setup.controller.kind == "wiener", None, None
        taps = (setup.controller.kind != "integrator" and setup.controller.taps) or 1
        own = among_all(setup, points)
        if not derived.needs_training(setup):
            given = controllers.given_design(setup)
            self._given = Design(given.gains[1::2][own], given.coefficients[:, 1::2][:, own])
            taps = len(given.coefficients)
        elif every_wave is not None and is_tolerant(setup):
            self._tolerant = controllers.over_tolerances(setup, every_wave)[own]
        # The last row is the open loop of the points that have no owner.
        self._gains, self._start_gains = np.zeros((2, points.modes + 1))
        self._filters = np.zeros((points.modes + 1, taps), complex if self._is_wiener else float)
        frequency = (fft.fftfreq if self._is_wiener else fft.rfftfreq)(model.bins)
        self._responses = Responses(frequency, setup.loop.delay, taps)
        self._spectra = np.zeros((2, MODAL_SPECTRUM_FRAMES // 2 + 1, points.modes), np.float32)
        self._moving, self._still, self._at_zero = np.zeros((3, count))
        self._star = airy_field(np.hypot(*points.positions.T), model.obscuration)
        self._star *= not kinds.coronagraph(setup).blocks_star
        wavelength = setup.science.wavelength
        self._speckles: ClosedForm | Recipe
        if monte_carlo:
            entropy = setup.seed, int(Stream.RECIPE)
            runs = setup.realizations
            self._speckles = Recipe(wavelength, model.rate, frames, runs, self._noise, entropy)
            self._drawn_responses = Responses(self._speckles.frequency, setup.loop.delay, taps)
        else:
            self._speckles = ClosedForm(model, wavelength, self._star, frames)

    def _design(self, indices: slice, field: FieldSpectra) -> Design:
        """With one column for each frequency."""
        setup, bins, rate = self._case.setup, design_bins(self._model), self._model.rate
        if self._given is not None:
            return Design(self._given.gains[indices], self._given.coefficients[:, indices])
        if not self._is_wiener:
            return controllers.design_from(
                setup, bin_variances(modal_psd(field, bins, rate).T * rate / 2)
            )
        power = wave_power(field, bins) if self._tolerant is None else self._tolerant[indices]
        gains, coefficients, _ = controllers.design_from(setup, power)
        return Design(gains[1::2], coefficients[:, 1::2])

    def add(self, indices: slice, field: FieldSpectra, mixed: Array | None) -> None:
        """Design and model the points with these `indices`, from their open-loop `field`.

        `mixed` is the modes' PSD after the recipe has correlated them.
        """
        model, are_modes = self._model, indices.start < self._points.modes
        if are_modes:
            design = self._design(indices, field)
            controllers.require_stable(self._case.setup, design)
            if design.start_gains is not None:
                self._start_gains[indices] = design.start_gains
            self._gains[indices], self._filters[indices] = design.gains, design.coefficients.T
        owners, positions = self._points.owners[indices], self._points.positions[indices]
        filters = self._filters[owners]
        # Beside the x axis, a point's owner may be named after the opposite frequency.
        opposite = (positions * self._points.positions[owners]).sum(axis=1) < 0
        filters[opposite] = filters[opposite].conj()
        loop = self._gains[owners], filters, self._case.setup.sensor.gain
        response = Response(*self._responses.closed_loop(*loop))
        dither = np.where(owners < 0, 0, self._case.setup.mirror.dither**2)
        residual = corrected(field, positions, model.obscuration, response, self._noise, dither)
        self._moving[indices], self._still[indices] = residual.power.sum(axis=1), residual.still
        self._at_zero[indices] = residual.power[:, 0] * model.bins / model.rate
        if are_modes:
            for store, spectra in zip(self._spectra, (field, residual), strict=True):
                store[:, indices] = modal_psd(spectra, MODAL_SPECTRUM_FRAMES, model.rate).T
        if isinstance(self._speckles, ClosedForm):
            self._speckles.add(indices, residual)
        else:
            psd = modal_psd(field, model.bins, model.rate, False) if mixed is None else mixed
            psd = psd + 2 * dither[:, None] / model.rate
            response = Response(*self._drawn_responses.closed_loop(*loop))
            self._speckles.add(indices, positions, psd, response)

    def _strehl(self, scale: float) -> float:
        """Maréchal's, for a mirror that removes exactly its square of frequencies."""
        setup, modes = self._case.setup, slice(self._points.modes)
        if setup.model.modes is not None:
            return math.nan
        fill = math.pi / 4 * open_fraction(setup)
        inside = 2 * fill * (self._moving[modes] + self._still[modes]).sum()
        variance = scale * (inside + self._model.variance_beyond(derived.order(setup) + 0.5))
        return math.exp(-min(variance, 100))  # never quite 0, so that the star keeps a peak

    def finish(self) -> CaseResult:
        """The case's result, once all its points are in."""
        setup, points = self._case.setup, self._points
        scale = (2 * math.pi / setup.science.wavelength) ** 2
        estimate: LifetimeEstimate
        if isinstance(self._speckles, ClosedForm):
            estimate = self._speckles.finish()
        else:
            estimate = self._speckles.finish(scale * self._still + self._star**2)
        blank = 0.0 if setup.model.modes is None else math.nan

        def as_map(values: Array) -> Array:
            edges = [(0, 0)] * (values.ndim - 1) + [(0, 1)]
            return np.pad(values, edges, constant_values=blank)[..., points.pixels]

        contrast = as_map(estimate.mean) + planet_map(setup)
        if not kinds.coronagraph(setup).blocks_star:
            axis = derived.separations(setup)
            star = airy_field(np.hypot(axis[:, None], axis), self._model.obscuration)
            contrast += (points.pixels < 0) * star**2
        pairs = np.repeat(np.arange(points.modes), 2)
        parities = np.tile([-1, 1], points.modes)
        return CaseResult(
            name=self._case.name,
            settings=dict(self._case.settings),
            setup=setup,
            strehl=self._strehl(scale),
            warnings=estimate.warnings,
            contrast=contrast,
            variance=as_map(estimate.variance),
            lifetime=as_map(estimate.lifetime),
            lifetime_error=as_map(estimate.error),
            frequency=estimate.frequency,
            psd=as_map(estimate.psd.astype(np.float32)),
            exposure=estimate.exposure,
            variance_of_mean=as_map(estimate.variance_of_mean),
            modes=np.column_stack([points.positions[pairs].astype(int), parities]),
            gains=self._gains[pairs],
            coefficients=np.where(
                parities < 0, self._filters[pairs].T.conj(), self._filters[pairs].T
            ),
            start_gains=self._start_gains[pairs] if self._start_gains.any() else None,
            modal_frequency=fft.rfftfreq(MODAL_SPECTRUM_FRAMES, 1 / setup.loop.rate),
            open_loop_psd=self._spectra[0][:, pairs],
            residual_psd=self._spectra[1][:, pairs],
            pinned_lifetime=as_map(self._at_zero / np.where(self._moving > 0, self._moving, 1)),
        )
