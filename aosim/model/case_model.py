"""One case of the semi-analytic model, from its open-loop spectra to its result."""

import math

import numpy as np
from scipy import fft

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
from aosim.results.planets import planet_map
from aosim.results.types import CaseResult
from aosim.scenario import band, derived, kinds, sky
from aosim.scenario.pupils import open_fraction
from aosim.scenario.schema import Case
from aosim.support.arrays import Array
from aosim.support.seeds import Stream
from aosim.system.observers import MODAL_SPECTRUM_FRAMES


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
        setup, count = case.stage, len(points.positions)
        self._setup, frames = setup, len(derived.analysed_frames(setup))
        self._stage = StageModel(setup, points, model.bins, every_wave)
        self._camera, self._first = model.views.index(budget.camera_view(setup)), None
        if setup.upstream is not None:
            ratio, view = derived.rate_ratio(setup), budget.sensor_view(setup, setup.upstream)
            first = StageModel(setup.upstream, points, model.bins // ratio, None)
            self._first = first, model.views.index(view), Hold(ratio, model.bins)
        self._spectra = np.zeros((2, MODAL_SPECTRUM_FRAMES // 2 + 1, points.modes), np.float32)
        self._moving, self._still, self._at_zero = np.zeros((3, count))
        self._star = airy_field(np.hypot(*points.positions.T), model.obscuration)
        self._star *= not kinds.coronagraph(setup).blocks_star
        wavelength, self._band = setup.science.wavelength, None
        if setup.science.bandwidth:
            ratios, weights = np.array([colour[1:] for colour in band.colours(setup)]).T
            lags = np.arange(model.bins // 2 + 1) / model.rate
            pupil = setup.telescope.diameter, model.obscuration
            self._band = BandModel(ratios, weights, model.winds, *pupil, lags)

        self._speckles: ClosedForm | Recipe
        if monte_carlo:
            entropy, runs = (setup.seed, int(Stream.RECIPE)), setup.realizations
            self._speckles = Recipe(
                wavelength, model.rate, frames, runs, self._stage.noise, entropy
            )
            self._drawn_responses = self._stage.responses(self._speckles.frequency)
        else:
            self._speckles = ClosedForm(model, wavelength, self._star, frames)

    def _left(
        self, indices: slice, cross: CrossSpectra, view: int, is_closed: bool
    ) -> FieldSpectra:
        """What the loops leave of one view, with the last of them closed or open."""
        stage, places = self._stage, (self._points.positions[indices], self._model.obscuration)
        whole = np.ones((1, self._model.bins))
        error, noise = stage.response(indices) if is_closed else (whole, whole)
        transfers = [(view, whole), (0, error - 1)]
        if self._first is None:
            left = views.combined(cross, transfers)
        else:
            first, seen, hold = self._first
            slow, field = first.response(indices), views.own_spectra(cross, seen)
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
        model, positions = self._model, self._points.positions[indices]
        field = views.own_spectra(cross, 0)
        if self._first is not None and indices.start < self._points.modes:
            first, seen, hold = self._first
            first.design(indices, hold.sensed(views.own_spectra(cross, seen)))
            field = self._left(indices, cross, 0, is_closed=False)
        is_aimed = (
            self._setup.controller.dark_side is not None and self._setup.controller.kind == "wiener"
        )
        if is_aimed and self._camera and indices.start < self._points.modes:
            self._stage.design(
                indices, field, dark_side_aim(model, self._setup, positions, self._camera)
            )
        else:
            self._stage.design(indices, field)
        residual = self._left(indices, cross, self._camera, is_closed=True)
        self._moving[indices], self._still[indices] = residual.power.sum(axis=1), residual.still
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
        """Maréchal's, for a mirror that removes exactly its square of frequencies."""
        setup, points = self._setup, self._points
        if setup.model.modes is not None:
            return math.nan
        # Both signs of each frequency count. One whose twin was not worked out stands for it.
        index = {tuple(x): i for i, x in enumerate(points.positions.tolist())}
        twins = [
            index.get((-m, -n), i) for i, (m, n) in enumerate(points.positions[: points.modes])
        ]
        inside = (self._moving + self._still)[[*range(points.modes), *twins]].sum()
        order = int(abs(points.positions[: points.modes]).max())
        variance = math.pi / 4 * open_fraction(setup) * inside + self._model.variance_beyond(
            order + 0.5
        )
        return math.exp(-min(scale * variance, 100))  # never quite 0, so that the star keeps a peak

    def _budget(self, contrast: float) -> tuple[dict[str, list[float]], tuple[str, ...]]:
        setup, stage = self._setup, self._stage
        if setup.model.modes is not None:
            return {}, ()
        loops = [self._first[0], stage] if self._first else [stage]
        stages = [budget.Stage(x.setup, x.finish(), np.full(2 * x.modes, x.noise)) for x in loops]
        return budget.budget(setup, stages), tuple(budget.omissions(setup, contrast))

    def finish(self) -> CaseResult:
        """The case's result, once all its points are in."""
        setup, points = self._setup, self._points
        scale, axis = (2 * math.pi / setup.science.wavelength) ** 2, derived.separations(setup)
        estimate: LifetimeEstimate
        if isinstance(self._speckles, ClosedForm):
            estimate = self._speckles.finish()
        else:
            estimate = self._speckles.finish(scale * self._still + self._star**2)
        margin = (len(points.pixels) - len(axis)) // 2
        pixels = points.pixels[margin:, margin:][: len(axis), : len(axis)]

        def as_map(values: Array, pixels: Array = pixels) -> Array:
            edges, blank = [(0, 0)] * (values.ndim - 1) + [(0, 1)], setup.model.modes and math.nan
            return np.pad(values, edges, constant_values=blank or 0.0)[..., pixels]

        speckles, gain = as_map(estimate.mean - self._star**2), np.ones(1, np.float32)
        if self._band is not None and setup.model.modes is None:
            wider = as_map(estimate.mean - self._star**2, points.pixels)
            alone, speckles = speckles, self._band.smeared(wider, len(axis)) * (pixels >= 0)
            gain = ((speckles / np.where(alone > 0, alone, np.inf)) ** 2).astype(np.float32)
        contrast = speckles + planet_map(setup)
        if not kinds.coronagraph(setup).blocks_star:
            contrast += band.over_band(
                setup,
                axis,
                lambda _, x: airy_field(np.hypot(x[:, None], x), self._model.obscuration) ** 2,
            )

        design, pairs = self._stage.finish(), np.repeat(np.arange(self._stage.modes), 2)
        terms, omissions = self._budget(float(np.median(contrast[derived.dark_hole(setup)])))
        return CaseResult(
            name=self._case.name,
            settings=dict(self._case.settings),
            setup=self._case.setup,
            strehl=self._strehl(scale),
            warnings=(*sky.doubts(setup), *omissions, *estimate.warnings),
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
            modal_frequency=fft.rfftfreq(MODAL_SPECTRUM_FRAMES, 1 / setup.loop.rate),
            open_loop_psd=self._spectra[0][:, pairs],
            residual_psd=self._spectra[1][:, pairs],
            pinned_lifetime=as_map(self._at_zero / np.where(self._moving > 0, self._moving, 1)),
        )
