"""What a run returns."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aosim.arrays import Array
from aosim.control.transfer import Responses
from aosim.scenario import derived
from aosim.scenario.pupils import open_fraction
from aosim.scenario.schema import Scenario, Setup

#: Of the summary, the FITS files and the stream stores.
FORMAT = 1


@dataclass(frozen=True, eq=False)
class CaseResult:
    """One case, over all its realizations. Maps are [n, m], with the star in the middle."""

    name: str
    settings: dict[str, Any]  #: the swept keys
    setup: Setup = field(repr=False)  #: all keys
    strehl: float
    warnings: tuple[str, ...]
    contrast: Array = field(repr=False)
    variance: Array = field(repr=False)  #: of one frame, in contrast²
    lifetime: Array = field(repr=False)  #: s
    lifetime_error: Array = field(repr=False)  #: s, one standard deviation
    frequency: Array = field(repr=False)  #: Hz
    psd: Array = field(repr=False)  #: [frequency, n, m], contrast² per Hz
    exposure: Array = field(repr=False)  #: s
    variance_of_mean: Array = field(repr=False)  #: [exposure, n, m], contrast²
    modes: Array = field(repr=False)  #: [mode, (m, n, p)]
    gains: Array = field(repr=False)  #: [mode], of the orthonormalised modes
    coefficients: Array = field(repr=False)  #: [tap, mode], of their filters
    modal_frequency: Array = field(repr=False)  #: Hz
    open_loop_psd: Array = field(repr=False)  #: [modal frequency, mode] of cos + p sin, m² per Hz
    residual_psd: Array = field(repr=False)  #: the same after the mirror
    #: [mode], of the integrator that closes the loop for a designed controller
    start_gains: Array | None = field(default=None, repr=False)
    #: s, of the cross term with static light. Only a model gives it.
    pinned_lifetime: Array | None = field(default=None, repr=False)
    #: m rms of piston between the pupil's separate parts: 0 if it has one, and NaN if unknown
    petal_rms: float = 0.0
    #: With controller.dark_side: median_contrast, median_lifetime_s and sensitivity on each half
    dark_half: dict[str, Any] | None = field(default=None, repr=False)
    bright_half: dict[str, Any] | None = field(default=None, repr=False)
    #: s from the start, and the dark hole's mean contrast then, if the controller may learn
    history_time: Array | None = field(default=None, repr=False)
    history_contrast: Array | None = field(default=None, repr=False)
    #: The copies of your own controller as each realization left them. They are not saved.
    controllers: tuple[Any, ...] = field(default=(), repr=False)
    #: The model's mean contrast of each term, in rings at each "separation" [λ/D]
    budget: dict[str, list[float]] = field(default_factory=dict, repr=False)

    @property
    def stage(self) -> Setup:
        """Its keys as the loop next to the camera has them. The gains and spectra are that
        loop's."""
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


def analysed_pixels(case: CaseResult) -> Array:
    """A map that is true in the dark hole, but for the pixels that a model was not asked for."""
    return derived.dark_hole(case.stage) & ~np.isnan(case.contrast)


@dataclass(frozen=True)
class FailedCase:
    """A case whose loop diverged, and so has no result."""

    name: str
    settings: dict[str, Any]  #: the swept keys
    reason: str


@dataclass(frozen=True, eq=False)
class Result:
    """A finished run or model."""

    scenario: Scenario = field(repr=False)
    cases: tuple[CaseResult, ...]
    method: str  #: "simulation", "closed-form" or "monte-carlo"
    device: str  #: "cpu" or "gpu"
    device_name: str
    frames_per_second: float  #: over all cases, from the end of the set-up to the last statistic
    stage_seconds: dict[str, float] = field(repr=False)  #: summed over threads; empty on a GPU
    failed_cases: tuple[FailedCase, ...] = ()  #: they are not among `cases`
