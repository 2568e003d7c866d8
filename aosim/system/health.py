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
from aosim.errors import Grave
from aosim.loop.stages import Controller
from aosim.optics.sensors.real import Calibration
from aosim.scenario.instrument import Instrument, Stage
from aosim.support.arrays import Array
from aosim.support.units import path_per_radian
from aosim.system.expectation import lag_variance
from aosim.system.loops import Loops
from aosim.system.sensors import modal_noise

#: Lock is lost where the residual in the mirror's own modes is over both of these: a variance in
#: rad² at the sensor, and a multiple of the fitting, lag and noise that the design expects.
_LOST_VARIANCE = 2.0
_LOST_OVER_EXPECTED = 3.0
#: Before that, a loop is running away if this variance is passed, and grows by this factor.
_GROWING_VARIANCE = 0.1
_GROWTH = 2.0
_STEADY_SAMPLES = 5  # in a running median, so that one gust is no loss
_CORELESS_VARIANCE = 4.0  # rad² in all, which leaves a Strehl ratio of 0.02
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
    divergence: str = ""  #: in words, of an episode that did not reach its end

    def merge(self, other: "Health") -> None:
        """Add what was seen in later realizations."""
        self.runs += other.runs
        self.petals += other.petals
        self.petal_runs += other.petal_runs
        self.lost_runs += other.lost_runs
        self.first_loss = self.first_loss or other.first_loss
        self.fallbacks += other.fallbacks
        self.first_fallback = self.first_fallback or other.first_fallback

    def add_first_stage(self, first: "Health") -> None:
        """Add the troubles of the stage ahead of this loop, in the same realization."""
        self.fallbacks += first.fallbacks
        self.first_fallback = first.first_fallback or self.first_fallback
        if first.lost_runs:
            self.lost_runs = 1
            self.first_loss = first.first_loss

    @property
    def petal_rms(self) -> float:
        """The rms piston [m] between the pupil's separate parts, or NaN if none was watched."""
        return math.sqrt(self.petals / self.runs) if self.runs else math.nan

    def warnings(self) -> Iterator[str]:
        """Warnings of a lost lock, of a controller that gave up, and of petals."""
        if self.divergence:
            yield Grave(self.divergence)
        if self.fallbacks:
            when = f"first by {self.first_fallback:.3g} s" if self.first_fallback else "at the end"
            times = "times" if self.fallbacks > 1 else "time"
            yield (
                f"The adaptive controller fell back to the integrator {self.fallbacks} {times}, "
                f"{when}, because its filters made the measured residual grow. Check the sensor's "
                "gain, the mirror's registration and its stroke."
            )
        if self.lost_runs:
            others = f" In all, {self.lost_runs} of {self.runs} realizations lost it."
            yield Grave(self.first_loss + others if self.runs > 1 else self.first_loss)
        if self.petal_runs:
            yield (
                f"The pupil's petals, between its spiders, are {1e9 * self.petal_rms:.0f} nm rms "
                "apart in piston, which spoils the image. Use narrower spiders, fewer "
                "mirror.modes or a longer sensor.wavelength."
            )


class _Expected(NamedTuple):
    """The variances [m²] that a design expects in its mirror's modes."""

    noise: float
    lag: float


def _can_lose_lock(stage: Stage, nominal: Stage) -> bool:
    """Whether a closed loop is more than the linear one whose stability the design has checked."""
    is_linear = not stage.has_real_sensor and stage.mirror.stroke == math.inf
    is_as_designed = (stage.lag, stage.sensor.gain) == (nominal.lag, nominal.sensor.gain)
    is_checked = is_linear and is_as_designed and not stage.mirror.is_misregistered
    return stage.controller.is_users_own or (stage.controller.closes_loop and not is_checked)


def _noise_to_blame(stage: Stage, noise: float) -> str:
    """A sentence that blames a `noise` variance [m²] for a failure, if it is large enough."""
    if noise < _SHARE_TO_BLAME * _LOST_VARIANCE * path_per_radian(stage.sensor.wavelength) ** 2:
        return ""
    return (
        f"The likeliest cause is the sensor's noise, which alone puts {1e9 * noise**0.5:.0f} nm on "
        "the mirror. Lower controller.gain, loop.rate or mirror.modes, or use a brighter star."
    )


def _cause(stage: Stage, history: History, samples: Array, noise: float) -> str:
    """A sentence on the likeliest cause of the residual at some `samples` of a history."""

    def share(variance: Array) -> float:
        return float(np.median(variance[samples] / history.residual[samples]))

    blame = _noise_to_blame(stage, noise)
    if blame:
        return blame
    if share(history.clipped) > _SHARE_TO_BLAME**2:  # it is only the part within the modes
        return "The likeliest cause is that the mirror ran out of stroke. Raise mirror.stroke."
    if share(history.steps) > _SHARE_TO_BLAME:
        return "The likeliest cause is piston between the petals, which the sensor hardly sees."
    if stage.mirror.is_misregistered:
        return "The likeliest cause is the mirror's shift or rotation. Lower the gain or the modes."
    if not stage.has_real_sensor:
        return "The likeliest cause is the controller. Check its gain, sign and units."
    return (
        "The likeliest cause is saturation: a saturated sensor no longer tells how large the "
        "residual is. Widen its range with more modulation or a larger field, or check the gain "
        "and the seeing."
    )


def _loss(instrument: Instrument, history: History, expected: _Expected, label: str) -> str:
    """How a loop lost lock, in words, or nothing if it held."""
    stage = instrument.stage
    square_radian = path_per_radian(stage.sensor.wavelength) ** 2
    in_modes = history.residual - history.fitting
    is_unexpected = in_modes > _LOST_OVER_EXPECTED * (history.fitting + sum(expected))
    is_over = is_unexpected & (in_modes > _LOST_VARIANCE * square_radian)
    is_over = np.pad(is_over, _STEADY_SAMPLES // 2, "reflect")
    is_lost = np.convolve(is_over, np.ones(_STEADY_SAMPLES), "valid") > _STEADY_SAMPLES / 2
    every = np.arange(len(is_lost))

    def rms(samples: Array) -> str:
        return f"{1e9 * np.median(history.residual[samples]) ** 0.5:,.0f} nm"

    def cause(samples: Array) -> str:
        return _cause(stage, history, samples, expected.noise)

    if is_lost.any():
        first = int(is_lost.argmax())
        if first:
            when = f"lost lock at {history.times[first]:.3g} s"
            course = f"went from {rms(every[:first])} to"
        else:
            when = f"had lost lock, or never found it, by {history.times[0]:.3g} s"
            course = "was"
        return (
            f"The loop {when}{label}: its residual {course} {rms(is_lost)} rms, for "
            f"{100 * is_lost.mean():.3g}% of the analysed time. The statistics are not those of a "
            f"working loop. {cause(every[is_lost][: 4 * _STEADY_SAMPLES])}"
        )

    start, *_, end = np.array_split(every, 4) if len(every) >= 4 else (every, every)
    least = max(_GROWING_VARIANCE * square_radian, _GROWTH * np.median(in_modes[start]))
    if is_unexpected[end].all() and np.median(in_modes[end]) > least:
        return (
            f"The loop is losing lock{label}: its residual grew from {rms(start)} to {rms(end)} "
            f"rms, which its design does not explain, so it may be unstable. {cause(end)}"
        )

    # A faint star may leave no core at the sensor by design, and still serve a redder camera.
    residual = np.median(history.residual)
    is_as_designed = residual < 2 * (np.median(history.fitting) + sum(expected))
    reddest = max(stage.sensor.wavelength, instrument.science.wavelength)
    wavelength = reddest if is_as_designed else stage.sensor.wavelength
    if residual > _CORELESS_VARIANCE * path_per_radian(wavelength) ** 2:
        return (
            f"The loop may have lost lock{label}: its residual of {rms(every)} rms leaves no "
            f"core in the star's image at {1e9 * wavelength:.0f} nm. {cause(every)}"
        )
    return ""


def _judged(
    instrument: Instrument, history: History, expected: _Expected | None, label: str
) -> Health:
    """The health of one loop, from what its design `expected` if it can lose lock."""
    if not len(history.times):
        return Health()
    stage = instrument.stage
    loss = "" if expected is None else _loss(instrument, history, expected, label)
    harmless = _HARMLESS_PETALS * path_per_radian(instrument.science.wavelength) ** 2
    has_petals = history.steps.mean() > max(harmless, _SHARE_TO_BLAME * history.residual.mean())
    return Health(
        runs=1,
        petals=float(history.petals.mean()),
        petal_runs=int(has_petals and stage.controller.closes_loop),
        lost_runs=int(bool(loss)),
        first_loss=loss,
    )


@dataclass(frozen=True)
class Judge:
    """The judge of the last stage of some `loops`, under each case's design if it has one."""

    loops: Loops
    calibration: Calibration | None
    designs: Sequence[Design]
    is_first_stage: bool = False
    upstream: "Judge | None" = None  #: of the stage ahead

    @property
    def can_lose_lock(self) -> bool:
        """Whether any of the loops could lose lock without diverging."""
        return any(
            _can_lose_lock(instrument.stage, case.instrument.stage)
            for index, case in enumerate(self.loops.cases)
            for instrument in self.loops.realizations(index)
        )

    def _noise(self, case: int, instrument: Instrument) -> float:
        """The variance [m²] that the sensor's noise puts on one loop's mirror."""
        design = self.designs[case] if self.designs else None
        noise = modal_noise(instrument, self.calibration)
        return instrument.stage.controller.passed_noise(design, instrument.stage.lag, noise)

    def _expected(self, case: int, run: int) -> _Expected:
        """What one loop's design expects. A second stage also meets the first one's noise."""
        instrument = self.loops.realizations(case)[run]
        noise = self._noise(case, instrument)
        if self.upstream is not None:
            noise += self.upstream._expected(0, run).noise
        design = self.designs[case] if self.designs else None
        return _Expected(noise, lag_variance(instrument, design))

    def blame(self, case: int) -> str:
        """A sentence that blames the noise for a case's failure, if it is large enough."""
        noise = max(self._noise(case, x) for x in self.loops.realizations(case))
        return _noise_to_blame(self.loops.cases[case].instrument.stage, noise)

    def _label(self, case: int, run: int) -> str:
        """The words that name one loop in a warning."""
        label = " in the first stage" if self.is_first_stage else ""
        if self.loops.cases[case].realizations == 1:
            return label
        return f"{label} {'of' if label else 'in'} realization {self.loops.numbers[run]}"

    def healths(
        self, histories: list[list[History]] | None, controller: Controller
    ) -> list[list[Health]]:
        """The health of each loop [case][realization], from any `histories` of their residuals."""
        cases, runs = self.loops.shape
        found = [[Health(runs=1) for _ in range(runs)] for _ in range(cases)]
        if histories is not None:
            for case, run in np.ndindex(cases, runs):
                instrument = self.loops.realizations(case)[run]
                expected = None
                if _can_lose_lock(instrument.stage, self.loops.cases[case].instrument.stage):
                    expected = self._expected(case, run)
                label = self._label(case, run)
                found[case][run] = _judged(instrument, histories[case][run], expected, label)

        if isinstance(controller, AdaptiveController):
            every = [health for case in found for health in case]
            for health, (count, frame) in zip(every, controller.failures(), strict=True):
                health.fallbacks = count
                health.first_fallback = frame / self.loops.nominal.stage.rate
        return found
