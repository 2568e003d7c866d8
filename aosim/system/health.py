"""Whether a loop held lock, and if not, when it was lost and the likeliest cause.

A real sensor saturates and a real mirror runs out of stroke, so a failed loop seldom diverges. It
goes on with a large residual, and its statistics look like any others.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aosim.control.adaptive import AdaptiveController
from aosim.control.design import Design
from aosim.control.transfer import Responses
from aosim.loop.stages import Controller
from aosim.optics.sensors.real import Calibration
from aosim.scenario import derived, kinds
from aosim.scenario.schema import Setup
from aosim.support.arrays import Array
from aosim.system.sensors import modal_noise

#: Lock is lost where the residual in the mirror's own modes is over both of these: a variance in
#: rad² at the sensor, which leaves a Strehl ratio of 0.14 there, and a multiple of the fitting's.
_LOST_VARIANCE, _LOST_OVER_FITTING = 2.0, 3.0
_STEADY_SAMPLES = 5  # in a running median, so that one gust is no loss
_SATURATED_VARIANCE = 4.0  # rad² at the sensor, in all
_SHARE_TO_BLAME = 0.25  # of the residual's variance
_HARMLESS_PETALS = 0.05  # rad² at the camera


class History(NamedTuple):
    """One loop's variances [sample] over the pupil, in m², at the `times` [s]."""

    times: Array
    residual: Array
    fitting: Array  #: of the turbulence that no mode can make
    clipped: Array  #: of what the stroke kept from being made
    petals: Array  #: of the means of the pupil's separate parts
    steps: Array  #: the same, less what a tilt of the whole wavefront gives


@dataclass
class Health:
    """What was seen of a case's loop through time, summed over the `runs` that were watched."""

    runs: int = 0
    petals: float = 0.0  #: m²
    petal_runs: int = 0  #: in which they spoil the image
    lost_runs: int = 0
    first_loss: str = ""  #: in words
    fallbacks: int = 0  #: of an adaptive controller to its integrator
    first_fallback: float = 0.0  #: s, by which the first had happened, or 0 if that was at the end

    def merge(self, other: "Health") -> None:
        """Add what was seen in later realizations."""
        self.runs += other.runs
        self.petals += other.petals
        self.petal_runs += other.petal_runs
        self.lost_runs += other.lost_runs
        self.first_loss = self.first_loss or other.first_loss
        self.fallbacks += other.fallbacks
        self.first_fallback = self.first_fallback or other.first_fallback

    @property
    def petal_rms(self) -> float:
        """The rms piston [m] between the pupil's separate parts, or NaN if none was watched."""
        return math.sqrt(self.petals / self.runs) if self.runs else math.nan

    def doubts(self) -> Iterator[str]:
        """Warnings of a lost lock, of a controller that gave up, and of petals."""
        if self.fallbacks:
            when = f"first by {self.first_fallback:.3g} s" if self.first_fallback else "at the end"
            yield (
                f"The adaptive controller fell back to the integrator {self.fallbacks} "
                f"time{'s' * (self.fallbacks > 1)}, {when}, because its filters made the measured "
                "residual grow. Check the sensor's gain, the mirror's registration and its stroke."
            )
        if self.lost_runs:
            others = f" In all, {self.lost_runs} of {self.runs} realizations lost it."
            yield self.first_loss + others * (self.runs > 1)
        if self.petal_runs:
            yield (
                f"The pupil's petals, between its spiders, are {1e9 * self.petal_rms:.0f} nm rms "
                "apart in piston, which spoils the image. Use narrower spiders, fewer "
                "mirror.modes or a longer sensor.wavelength."
            )


def add_fallbacks(healths: Sequence[Health], controller: Controller, rate: float) -> None:
    """Note in each loop's health how often an adaptive `controller` fell back, at `rate` [Hz]."""
    if isinstance(controller, AdaptiveController):
        for health, (count, frame) in zip(healths, controller.failures(), strict=True):
            health.fallbacks, health.first_fallback = count, frame / rate


def can_lose_lock(setup: Setup) -> bool:
    """Whether a closed loop has a part that is not linear, or is not ours."""
    is_linear = not kinds.sensor(setup).forms_image and setup.mirror.stroke == math.inf
    return setup.controller.kind == "custom" or not (is_linear or setup.controller.kind == "open")


def noise_variance(setup: Setup, calibration: Calibration | None, design: Design | None) -> float:
    """The variance [m²] that the sensor's noise puts on the mirror, while the loop is linear.

    A controller with no `design` is taken to pass half of it, as an integrator of gain 0.45 does.
    """
    modal = modal_noise(setup, calibration)
    if design is None or design.is_wiener:
        return float(modal.sum()) / 2
    loop = Responses((np.arange(128) + 0.5) / 256, derived.lag(setup), len(design.coefficients))
    _, passed = loop.closed_loop(design.gains, design.coefficients.T)
    return float(modal @ (abs(passed) ** 2).mean(axis=1))


def _square_radian(wavelength: float) -> float:
    return (wavelength / (2 * math.pi)) ** 2


def noise_to_blame(setup: Setup, noise: float) -> str:
    """A sentence that blames a `noise` variance [m²] for a failure, if it is large enough."""
    if noise < _SHARE_TO_BLAME * _LOST_VARIANCE * _square_radian(setup.sensor.wavelength):
        return ""
    return (
        f"The likeliest cause is the sensor's noise, which alone puts {1e9 * noise**0.5:.0f} nm on "
        "the mirror. Lower controller.gain, loop.rate or mirror.modes, or use a brighter star."
    )


def _cause(setup: Setup, history: History, when: Array, noise: float) -> str:
    def share(variance: Array) -> float:
        return float(np.median(variance[when] / history.residual[when]))

    if blame := noise_to_blame(setup, noise):
        return blame
    if share(history.clipped) > _SHARE_TO_BLAME**2:  # it is only the part within the modes
        return "The likeliest cause is that the mirror ran out of stroke. Raise mirror.stroke."
    if share(history.steps) > _SHARE_TO_BLAME:
        return "The likeliest cause is piston between the petals, which the sensor hardly sees."
    if derived.is_misregistered(setup):
        return "The likeliest cause is the mirror's shift or rotation. Lower the gain or the modes."
    if not kinds.sensor(setup).forms_image:
        return "The likeliest cause is the controller. Check its gain, sign and units."
    return (
        "The likeliest cause is saturation: a saturated sensor no longer tells how large the "
        "residual is. Widen its range with more modulation or a larger field, or check the gain "
        "and the seeing."
    )


def _loss(setup: Setup, history: History, noise: float, label: str) -> str:
    """In words, or nothing if the loop held."""
    unit, fitting = _square_radian(setup.sensor.wavelength), history.fitting
    limit = fitting + np.maximum(_LOST_VARIANCE * unit, _LOST_OVER_FITTING * fitting)
    padded = np.pad(history.residual > limit, _STEADY_SAMPLES // 2, "reflect")
    lost = np.convolve(padded, np.ones(_STEADY_SAMPLES), "valid") > _STEADY_SAMPLES / 2

    def rms(chosen: Array) -> str:
        return f"{1e9 * np.median(history.residual[chosen]) ** 0.5:,.0f} nm"

    if lost.any():
        first = int(lost.argmax())
        when = f"lost lock at {history.times[first]:.3g} s"
        course = f"went from {rms(np.arange(first))} to" if first else "was"
        if not first:
            when = f"had lost lock, or never found it, by {history.times[0]:.3g} s"
        onset = np.flatnonzero(lost)[: 4 * _STEADY_SAMPLES]
        return (
            f"The loop {when}{label}: its residual {course} {rms(lost)} rms, for "
            f"{lost.mean():.0%} of the analysed time. The statistics are not those of a working "
            f"loop. {_cause(setup, history, onset, noise)}"
        )
    if kinds.sensor(setup).forms_image and np.median(history.residual) > _SATURATED_VARIANCE * unit:
        return (
            f"The loop may have lost lock{label}: its residual of {rms(~lost)} rms leaves no core "
            f"in the sensor's image. {_cause(setup, history, ~lost, noise)}"
        )
    return ""


def judge(setup: Setup, history: History, noise: float, label: str) -> Health:
    """The health of one loop, whose `noise` is from `noise_variance`. Its `label` names it."""
    if not len(history.times):
        return Health()
    loss = _loss(setup, history, noise, label) if can_lose_lock(setup) else ""
    harmless = _HARMLESS_PETALS * _square_radian(setup.science.wavelength)
    has_petals = history.steps.mean() > max(harmless, _SHARE_TO_BLAME * history.residual.mean())
    is_spoilt = has_petals and setup.controller.kind != "open"
    return Health(1, float(history.petals.mean()), int(is_spoilt), int(bool(loss)), loss)
