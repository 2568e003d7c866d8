"""The values that a run finds. `types` adds the ways to look at them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aosim.analysis.agreement import median_error, median_lifetime_error
from aosim.control.design import Design
from aosim.scenario.cases import case_spec, instrument_of
from aosim.scenario.instrument import Instrument
from aosim.scenario.kinds.controllers import CONTROLLERS
from aosim.scenario.schema import Scenario, Setup
from aosim.support.arrays import Array


@dataclass(frozen=True, eq=False)
class CaseValues:
    """The values of one case, which `CaseResult` describes."""

    name: str
    settings: dict[str, Any]
    setup: Setup = field(repr=False)
    strehl: float
    warnings: tuple[str, ...]
    contrast: Array = field(repr=False)
    variance: Array = field(repr=False)
    lifetime: Array = field(repr=False)
    lifetime_error: Array = field(repr=False)
    frequency: Array = field(repr=False)
    psd: Array = field(repr=False)
    exposure: Array = field(repr=False)
    variance_of_mean: Array = field(repr=False)
    modes: Array = field(repr=False)
    gains: Array = field(repr=False)
    coefficients: Array = field(repr=False)
    modal_frequency: Array = field(repr=False)
    open_loop_psd: Array = field(repr=False)
    residual_psd: Array = field(repr=False)
    start_gains: Array | None = field(default=None, repr=False)
    pinned_lifetime: Array | None = field(default=None, repr=False)
    petal_rms: float = 0.0
    dark_half: dict[str, Any] | None = field(default=None, repr=False)
    bright_half: dict[str, Any] | None = field(default=None, repr=False)
    history_time: Array | None = field(default=None, repr=False)
    history_contrast: Array | None = field(default=None, repr=False)
    controllers: tuple[Any, ...] = field(default=(), repr=False)
    budget: dict[str, list[float]] = field(default_factory=dict, repr=False)
    static_contrast: Array | None = field(default=None, repr=False)
    throughput: Array | None = field(default=None, repr=False)
    sensitivity: dict[str, Array] | None = field(default=None, repr=False)
    lifetime_shortfall: float = field(default=0.0, repr=False)
    approximations: tuple[str, ...] = field(default=(), repr=False)
    first_design: Design | None = field(default=None, repr=False)
    detection: dict[str, Any] | None = field(default=None, repr=False)

    def transfer_functions(self) -> tuple[Array, Array]:
        """The last loop's error and noise transfer functions [modal frequency, mode]."""
        stage = instrument_of(self.setup).stage
        frequency = self.modal_frequency / stage.rate
        kind = CONTROLLERS.get(stage.controller.modelled_as or "", stage.controller)
        responses = kind.responses(frequency, stage.lag, len(self.coefficients))
        error, noise = responses.closed_loop(self.gains, self.coefficients.T, stage.sensor.gain)
        return error.T, noise.T

    @property
    def median_contrast(self) -> float:
        """The median contrast over the controlled region, less the star's pixel."""
        return float(np.median(self.contrast[analysed_pixels(self)]))

    @property
    def median_lifetime(self) -> float:
        """The median lifetime [s] over the controlled region, less the star's pixel."""
        return float(np.median(self.lifetime[analysed_pixels(self)]))


def speckle_pixels(instrument: Instrument) -> float:
    """How many pixels a speckle covers: the Airy pattern's area, which a band draws out."""
    science = instrument.science
    length = math.hypot(1, 0.6 * science.bandwidth * min(science.radius, instrument.hole_order))
    return length * max(1, 4 / math.pi / instrument.pupil.open_fraction() * science.sampling**2)


def relative_errors(case: CaseValues) -> tuple[Array, Array]:
    """Maps of the sampling errors of the contrast and the lifetime, as shares of their values."""
    spec = case_spec(case.setup)
    seconds = spec.realizations * len(spec.analysed_frames) / spec.instrument.stage.rate
    contrast = np.sqrt(case.variance * case.lifetime / seconds)
    if not np.nan_to_num(case.lifetime_error).any():  # the closed form is not sampled
        contrast = 0 * contrast
    with np.errstate(invalid="ignore", divide="ignore"):  # pixels that are dark or constant
        return contrast / case.contrast, case.lifetime_error / case.lifetime


def median_errors(case: CaseValues, region: Array | None = None) -> tuple[float, float]:
    """The errors of the median contrast and lifetime [s] over the dark hole or a `region`.

    A speckle covers several pixels, and has a twin across the star.
    """
    region = analysed_pixels(case) if region is None else region
    together = 2 * speckle_pixels(instrument_of(case.setup))
    contrast_shares, lifetime_shares = relative_errors(case)
    contrast = median_error(case.contrast[region], contrast_shares[region], together)
    lifetime = median_lifetime_error(
        case.lifetime[region], lifetime_shares[region], together, case.lifetime_shortfall
    )
    return contrast, lifetime


def analysed_pixels(case: CaseValues) -> Array:
    """A map that is true in the dark hole, but for the pixels that a model was not asked for."""
    return instrument_of(case.setup).dark_hole() & ~np.isnan(case.contrast)


@dataclass(frozen=True)
class FailedCase:
    """A case whose loop diverged: its `name`, its swept `settings` and the `reason`."""

    name: str
    settings: dict[str, Any]
    reason: str


@dataclass(frozen=True, eq=False)
class RunValues:
    """The values of a run or a model, which `Result` describes."""

    scenario: Scenario = field(repr=False)
    cases: tuple[CaseValues, ...]
    method: str
    device: str
    device_name: str
    frames_per_second: float
    stage_seconds: dict[str, float] = field(repr=False)
    failed_cases: tuple[FailedCase, ...] = ()
    warnings: tuple[str, ...] = ()
