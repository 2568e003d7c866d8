"""One case of the semi-analytic model, from its open-loop spectra to its result."""

import dataclasses
import math

import numpy as np
from scipy import fft

from aosim.analysis.analyzer import MODAL_SPECTRUM_FRAMES
from aosim.analysis.lifetime import LifetimeEstimate
from aosim.model import budget, views
from aosim.model.band_smearing import BandModel
from aosim.model.cascade import Hold
from aosim.model.closed_form import ClosedForm, with_white
from aosim.model.field import FieldModel
from aosim.model.points import Points
from aosim.model.recipe import Recipe
from aosim.model.stage_model import StageModel, dark_side_aim, modal_psd
from aosim.model.views import CrossSpectra, FieldSpectra
from aosim.optics.aperture import airy_field
from aosim.results.types import CaseResult
from aosim.scenario.cases import case_spec
from aosim.scenario.instrument import Instrument
from aosim.scenario.schema import Case
from aosim.support.arrays import Array
from aosim.support.seeds import Stream
from aosim.support.units import wavenumber


class CaseModel:
    """One case, filled in a few points at a time: the modes first, and then other pixels.

    The `case` is the nearest ideal one to the `real` instrument, whose stop and apodizer count.
    """

    def __init__(
        self,
        case: Case,
        real: Instrument,
        model: FieldModel,
        points: Points,
        monte_carlo: bool,
        every_wave: Array | None,
    ) -> None:
        spec = case_spec(case.setup)
        instrument = spec.instrument
        science = instrument.science
        self._case = case
        self._instrument = instrument
        self._real = real
        self._has_every_mode = spec.model.modes is None
        self._model = model
        self._points = points

        self._stage = StageModel(instrument, points, model.bins, every_wave)
        self._camera = model.views.index(budget.camera_view(instrument))
        self._first = None
        if instrument.upstream is not None:
            ratio = instrument.rate_ratio
            first = StageModel(instrument.upstream, points, model.bins // ratio, None)
            view = model.views.index(budget.sensor_view(instrument.upstream))
            self._first = first, view, Hold(ratio, model.bins)

        self._spectra = np.zeros((2, MODAL_SPECTRUM_FRAMES // 2 + 1, points.modes), np.float32)
        self._moving, self._still, self._at_zero = np.zeros((3, len(points.positions)))
        #: The star's unaberrated field behind the coronagraph.
        self._star = np.zeros(len(points.positions))
        if not science.coronagraph.blocks_star:
            self._star = airy_field(np.hypot(*points.positions.T), model.obscuration)
        self._band = None
        if science.bandwidth:
            ratios, weights = np.array([(x.ratio, x.weight) for x in science.colours()]).T
            lags = np.arange(model.bins // 2 + 1) / model.rate
            self._band = BandModel(
                ratios, weights, model.winds, instrument.diameter, model.obscuration, lags
            )

        frames = len(spec.analysed_frames)
        self._speckles: ClosedForm | Recipe
        if monte_carlo:
            entropy = instrument.seed, int(Stream.RECIPE)
            self._speckles = Recipe(
                science.wavelength,
                model.rate,
                frames,
                spec.realizations,
                self._stage.noise,
                entropy,
            )
            self._drawn_responses = self._stage.responses(self._speckles.frequency)
        else:
            self._speckles = ClosedForm(model, science.wavelength, self._star, frames)

    def _left(
        self, indices: slice, cross: CrossSpectra, view: int, is_closed: bool
    ) -> FieldSpectra:
        """What the loops leave of one view, with the last of them closed or open."""
        stage = self._stage
        places = (self._points.positions[indices], self._model.obscuration)
        whole = np.ones((1, self._model.bins))
        error, noise = stage.response(indices) if is_closed else (whole, whole)
        transfers = [(view, whole), (0, error - 1)]
        if self._first is None:
            left = views.combined(cross, transfers)
        else:
            first, seen, hold = self._first
            slow = first.response(indices)
            field = views.own_spectra(cross, seen)
            left = views.combined(cross, [*transfers, (seen, -error * hold.mirror(slow))])
            added = hold.added(field, slow, places, first.noise, first.dither(indices))
            added = views.combined({(0, 0): added}, [(0, error)])
            left = FieldSpectra(*map(np.add, left, added))
        if not is_closed:
            return left
        left = with_white(left, *places, noise, stage.noise)
        return with_white(left, *places, error, stage.dither(indices))

    def add(self, indices: slice, cross: CrossSpectra, mixed: Array | None) -> None:
        """Design and model the points with these `indices`, from their open-loop spectra.

        `mixed` is the modes' PSD after the recipe has correlated them.
        """
        model = self._model
        positions = self._points.positions[indices]
        field = views.own_spectra(cross, 0)
        if self._first is not None and indices.start < self._points.modes:
            first, seen, hold = self._first
            first.design(indices, hold.sensed(views.own_spectra(cross, seen)))
            field = self._left(indices, cross, 0, is_closed=False)
        controller = self._instrument.stage.controller
        aim = None
        can_aim = "dark_side" in controller.keys and self._camera
        if can_aim and controller.dark_side is not None and indices.start < self._points.modes:
            aim = dark_side_aim(model, controller.dark_side, positions, self._camera)
        self._stage.design(indices, field, aim)
        residual = self._left(indices, cross, self._camera, is_closed=True)
        self._moving[indices] = residual.power.sum(axis=1)
        self._still[indices] = residual.still
        self._at_zero[indices] = residual.power[:, 0] * model.bins / model.rate
        if indices.start < self._points.modes:
            sensed = self._left(indices, cross, 0, is_closed=True) if self._camera else residual
            for store, spectra in zip(self._spectra, (field, sensed), strict=True):
                store[:, indices] = modal_psd(spectra, MODAL_SPECTRUM_FRAMES, model.rate).T

        if isinstance(self._speckles, ClosedForm):
            self._speckles.add(
                indices, residual, self._band.kept(positions) if self._band else None
            )
        else:
            psd = modal_psd(field, model.bins, model.rate, False) if mixed is None else mixed
            psd = psd + 2 * self._stage.dither(indices)[:, None] / model.rate
            response = self._stage.response(indices, self._drawn_responses)
            self._speckles.add(indices, positions, psd, response)

    def _strehl(self, scale: float) -> float:
        """Maréchal's Strehl ratio, for a mirror that removes exactly its square of frequencies."""
        points = self._points
        if not self._has_every_mode:
            return math.nan
        # Both signs of each frequency count. One whose twin was not worked out stands for it.
        modes = points.positions[: points.modes]
        index = {tuple(x): i for i, x in enumerate(points.positions.tolist())}
        twins = [index.get((-m, -n), i) for i, (m, n) in enumerate(modes)]
        inside = (self._moving + self._still)[[*range(points.modes), *twins]].sum()
        beyond = self._model.variance_beyond(int(abs(modes).max()) + 0.5)
        variance = math.pi / 4 * self._instrument.pupil.open_fraction() * inside + beyond
        return math.exp(-min(scale * variance, 100))  # never quite 0, so that the star keeps a peak

    def _budget(self, contrast: float) -> tuple[dict[str, list[float]], tuple[str, ...]]:
        """The contrast budget, and the warnings of terms that would add much to that `contrast`."""
        if not self._has_every_mode:
            return {}, ()
        models = [self._first[0], self._stage] if self._first else [self._stage]
        stages = [
            budget.DesignedStage(x.instrument, x.finish(), np.full(2 * x.modes, x.noise))
            for x in models
        ]
        real = self._real
        instrument = dataclasses.replace(self._instrument, science=real.science, pupil=real.pupil)
        return budget.budget(instrument, stages), tuple(budget.omissions(instrument, contrast))

    def finish(self) -> CaseResult:
        """The case's result, once all its points are in."""
        instrument = self._instrument
        science = instrument.science
        points = self._points
        scale = wavenumber(science.wavelength) ** 2
        axis = science.separations()
        estimate: LifetimeEstimate
        if isinstance(self._speckles, ClosedForm):
            estimate = self._speckles.finish()
        else:
            estimate = self._speckles.finish(scale * self._still + self._star**2)
        margin = (len(points.pixels) - len(axis)) // 2
        pixels = points.pixels[margin:, margin:][: len(axis), : len(axis)]

        def as_map(values: Array, pixels: Array = pixels) -> Array:
            edges = [(0, 0)] * (values.ndim - 1) + [(0, 1)]
            blank = 0.0 if self._has_every_mode else math.nan
            return np.pad(values, edges, constant_values=blank)[..., pixels]

        def airy_pattern(_: object, places: Array) -> Array:
            return airy_field(np.hypot(places[:, None], places), self._model.obscuration) ** 2

        speckles = as_map(estimate.mean - self._star**2)
        gain = np.ones(1, np.float32)
        if self._band is not None and self._has_every_mode:
            wider = as_map(estimate.mean - self._star**2, points.pixels)
            alone = speckles
            speckles = self._band.smeared(wider, len(axis)) * (pixels >= 0)
            gain = ((speckles / np.where(alone > 0, alone, np.inf)) ** 2).astype(np.float32)
        passed = self._real.science.halo_throughput(self._real.pupil)
        gain = gain * (passed**2).astype(np.float32)
        planets = science if self._real.science.coronagraph.is_users_own else self._real.science
        contrast = passed * speckles + planets.planet_map(self._real.pupil)
        if not science.coronagraph.blocks_star:
            contrast += science.over_band(axis, airy_pattern)

        design = self._stage.finish()
        pairs = np.repeat(np.arange(self._stage.modes), 2)
        terms, omissions = self._budget(float(np.median(contrast[instrument.dark_hole()])))
        return CaseResult(
            name=self._case.name,
            settings=dict(self._case.settings),
            setup=self._case.setup,
            strehl=self._strehl(scale),
            warnings=(*omissions, *estimate.warnings),
            budget=terms,
            contrast=contrast,
            variance=as_map(estimate.variance) * gain,
            lifetime=as_map(estimate.lifetime),
            lifetime_error=as_map(estimate.error),
            frequency=estimate.frequency,
            psd=as_map(estimate.psd.astype(np.float32)) * gain,
            exposure=estimate.exposure,
            variance_of_mean=as_map(estimate.variance_of_mean) * gain,
            modes=np.column_stack(
                [points.positions[pairs].astype(int), np.tile([-1, 1], len(pairs) // 2)]
            ),
            gains=design.gains,
            coefficients=design.coefficients,
            start_gains=design.start_gains,
            modal_frequency=fft.rfftfreq(MODAL_SPECTRUM_FRAMES, 1 / instrument.stage.rate),
            open_loop_psd=self._spectra[0][:, pairs],
            residual_psd=self._spectra[1][:, pairs],
            pinned_lifetime=as_map(self._at_zero / np.where(self._moving > 0, self._moving, 1)),
        )
