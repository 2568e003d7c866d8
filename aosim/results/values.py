"""The values that a run finds. `types` adds the ways to look at them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aosim.analysis.agreement import median_error
from aosim.control.transfer import Responses
from aosim.scenario import derived
from aosim.scenario.pupils import open_fraction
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

    @property
    def stage(self) -> Setup:
        """Its keys as the last loop has them. The gains and spectra are that loop's."""
        return self.setup.last_stage

    def transfer_functions(self) -> tuple[Array, Array]:
        """The controllers' complex error and noise transfer functions [modal frequency, mode]."""
        frequency = self.modal_frequency / self.stage.loop.rate
        responses = Responses(frequency, derived.lag(self.stage), len(self.coefficients))
        error, noise = responses.closed_loop(
            self.gains, self.coefficients.T, self.stage.sensor.gain
        )
        return error.T, noise.T

    @property
    def median_contrast(self) -> float:
        """The median contrast over the controlled region, less the star's pixel."""
        return float(np.median(self.contrast[analysed_pixels(self)]))

    @property
    def median_lifetime(self) -> float:
        """The median lifetime [s] over the controlled region, less the star's pixel."""
        return float(np.median(self.lifetime[analysed_pixels(self)]))


def speckle_pixels(setup: Setup) -> float:
    """How many pixels a speckle covers: the Airy pattern's area, which a band draws out."""
    science = setup.science
    length = math.hypot(1, 0.6 * science.bandwidth * min(science.radius, derived.hole_order(setup)))
    return length * max(1, 4 / math.pi / open_fraction(setup) * science.sampling**2)


def relative_errors(case: CaseValues) -> tuple[Array, Array]:
    """Maps of the sampling errors of the contrast and the lifetime, as shares of their values."""
    setup = case.stage
    seconds = setup.realizations * len(derived.analysed_frames(setup)) / setup.loop.rate
    is_sampled = np.nan_to_num(case.lifetime_error).any()  # the closed form is not
    contrast = np.sqrt(case.variance * case.lifetime / seconds) * is_sampled
    with np.errstate(invalid="ignore", divide="ignore"):  # pixels that are dark or constant
        return contrast / case.contrast, case.lifetime_error / case.lifetime


def median_errors(case: CaseValues, region: Array | None = None) -> tuple[float, float]:
    """The sampling errors of the median contrast and lifetime [s] over the dark hole or a `region`.

    A speckle covers several pixels, and has a twin across the star.
    """
    region = analysed_pixels(case) if region is None else region
    contrast, lifetime = (
        median_error(values[region], shares[region], 2 * speckle_pixels(case.stage))
        for values, shares in zip(
            (case.contrast, case.lifetime), relative_errors(case), strict=True
        )
    )
    return contrast, lifetime


def analysed_pixels(case: CaseValues) -> Array:
    """A map that is true in the dark hole, but for the pixels that a model was not asked for."""
    return derived.dark_hole(case.stage) & ~np.isnan(case.contrast)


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
