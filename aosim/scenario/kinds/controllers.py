"""The kinds of controller: their keys, their design, their builder and their transfer functions."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np

from aosim.control import design, spectra, transfer, wiener
from aosim.control.adaptive import AdaptiveController, make_schedule
from aosim.control.custom import CustomControllers
from aosim.control.design import Design
from aosim.control.filters import ModalFilters
from aosim.control.learner import Learner, Schedule
from aosim.control.plain import LinearPredictor, WienerController
from aosim.control.wiener_filters import WienerFilters, paired
from aosim.errors import InputError
from aosim.loop.delay import Lag
from aosim.loop.plain import Correction, Integrator
from aosim.loop.stages import Controller
from aosim.optics.fourier import mode_table
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.sensors.real import Calibration
from aosim.readers.controller_files import read_controller
from aosim.readers.mask_files import File
from aosim.scenario.kinds.kind import Kind
from aosim.scenario.pupils import PupilSpec
from aosim.scenario.schema import SecondStage
from aosim.support.arrays import Array

_FEWEST_TRAINING_FRAMES = 64
_FEWEST_UPDATE_FRAMES = 32
_FRAMES_PER_TAP = 8  # at least, to learn a filter from


class Plant(NamedTuple):
    """What a controller may know of the loop that it closes."""

    modes: int
    lag: Lag
    rate: float  #: Hz
    sensor_gain: float
    has_real_sensor: bool
    is_ideal: bool  #: whether both the sensor and the mirror are the paper's
    is_misregistered: bool
    #: What the science camera's photon noise adds to ∫ S² df for each unit of ∫ S df, in m²/Hz.
    camera_noise: float
    prefix: str  #: of its stage's keys

    def frames(self, seconds: float) -> int:
        """The nearest whole number of frames."""
        return round(seconds * self.rate)


class OpenLoopSpectra(Protocol):
    """The turbulence that a controller is designed for: measured by a run, or from the model."""

    def of_modes(self) -> tuple[Array, float]:
        """The one-sided variances [mode, bin], and the noise's variance in the same unit."""

    def of_waves(self) -> tuple[Array, Array | float]:
        """The two-sided variances [spatial frequency, bin] and each one's noise, in m².

        They are spread over the winds that the controller's tolerances allow.
        """

    def aim(self) -> wiener.Aim | None:
        """How the camera's field on the dark side follows from the sensor's path, if it differs."""


class Wiring(NamedTuple):
    """What a controller is connected to, in a batch of cases and realizations."""

    mirror: DeformableMirror
    calibration: Calibration | None  #: of a real sensor
    nominal: Plant  #: the loop of the first case, with none of its values drawn
    loops: Sequence[Sequence[tuple["ControllerSpec", Plant]]]  #: [case][realization]
    designs: Sequence[Design]  #: [case]
    users_controller: Any

    @property
    def runs(self) -> int:
        """How many realizations there are."""
        return len(self.loops[0])

    @property
    def unseen(self) -> Array | None:
        """The shapes [direction, mode] that a real sensor does not measure."""
        return None if self.calibration is None else self.calibration.unseen


class PlainWiring(NamedTuple):
    """What a controller is connected to in the plain loop."""

    design: Callable[[], Design]  #: which makes its design, if it has one
    lag: Lag
    unseen: Array  #: [mode, mode], from a command to the part of it that the sensor misses
    waves: Array  #: [wave, mode], the Fourier coefficients of the mirror's modes


PlainController = Callable[[Array, Correction], Array]


@dataclass(frozen=True)
class ControllerSpec(Kind):
    """The record of a controller. Unless its kind says otherwise, it filters each mode alone."""

    file_keys = ("file",)
    closes_loop: ClassVar[bool] = True
    may_learn: ClassVar[bool] = False  #: whether it can change as it runs
    #: Whether it filters the Fourier coefficients of the pseudo-open-loop measurement.
    filters_waves: ClassVar[bool] = False
    default_taps: ClassVar[int | None] = None
    modelled_as: ClassVar[str | None] = None  #: the kind that stands for it in the model
    #: The transfer functions of the filters that a result holds for it.
    responses: ClassVar[type[transfer.Responses]] = transfer.Responses

    gain: float | Literal["optimal"] = "optimal"
    taps: int | None = None
    training: float = 0.0  #: s
    dark_side: float | None = None  #: deg
    file: File | None = None  #: of a saved design

    @classmethod
    def defaults(cls, tables: SecondStage, pupil: PupilSpec) -> Mapping[str, Any]:
        """Values, by "table.key", for the keys that the user left out of a stage's `tables`."""
        values: dict[str, Any] = {}
        if cls.default_taps is not None and tables.controller.file is None:
            values["controller.taps"] = cls.default_taps
        if cls.filters_waves:
            values["sensor.spatial_filter"] = False
        return values

    @property
    def needs_training(self) -> bool:
        """Whether it is designed from open-loop spectra."""
        return self.file is None and "training" in self.keys

    @property
    def knows_camera(self) -> bool:
        """Whether its design depends on the science camera."""
        return False

    @property
    def is_tolerant(self) -> bool:
        """Whether one spatial frequency's design depends on the spectra of its neighbours."""
        return False

    def used_keys(self) -> list[str]:
        """The keys of its table that have an effect."""
        if self.file is not None:
            return []
        return [key for key in self.keys if key != "training" or self.needs_training]

    def family(self) -> object:
        """A value that is equal for the controllers that one batch can run together."""
        return ModalFilters

    def errors(self, plant: Plant) -> Iterator[str]:
        """Each reason why it cannot run, starting with the key to change."""
        needed = max(_FEWEST_TRAINING_FRAMES, _FRAMES_PER_TAP * (self.taps or 0))
        if self.needs_training and plant.frames(self.training) < needed:
            yield (
                f"{plant.prefix}controller.training: {self.training:g} s is too little to design "
                f"from. Give at least {needed / plant.rate:g} s."
            )

    def closing_frames(self, lag: Lag, rate: float) -> int:
        """How many frames it takes to close the loop, at `rate` [Hz]."""
        if self.needs_training or self.file is not None:
            return 2 * transfer.start_frames(lag)
        return 0

    def learning_bytes(self, fourier_modes: int, lag: Lag, rate: float) -> float:
        """The memory that one loop needs to learn as it runs."""
        return 0

    def given_design(self, plant: Plant) -> Design:
        """Its filters from its file or its keys, if it needs no training."""
        if self.file is not None:
            return read_controller(self.file.name).design
        return self._from_keys(plant)

    def _from_keys(self, plant: Plant) -> Design:
        raise NotImplementedError

    def trained_design(self, plant: Plant, open_loop: OpenLoopSpectra) -> Design:
        """Its filters for the turbulence of the `open_loop`, if it needs training."""
        raise NotImplementedError

    def require_stable(self, filters: Design, plant: Plant) -> None:
        """Refuse a design that another sensor gain or delay than its own makes unstable."""
        if plant.sensor_gain == 1 and self.file is None:
            return
        count = int(self._unstable_modes(filters, plant).sum())
        if not count:
            return
        key = "sensor.gain"
        cure = "Bring it nearer to 1."
        if plant.sensor_gain == 1:
            key = "controller.file"
            cure = f"Use the {plant.prefix}loop.delay that it was designed for."
        raise InputError(
            f"{plant.prefix}{key}: makes the loop unstable in at least {count} modes. {cure}"
        )

    def _unstable_modes(self, filters: Design, plant: Plant) -> Array:
        return self.responses.unstable(
            filters.gains, filters.coefficients.T, plant.lag, plant.sensor_gain
        )

    def passed_noise(self, filters: Design | None, lag: Lag, noise: Array) -> float:
        """The variance [m²] that the sensor's `noise` [mode] puts on the mirror.

        Where its filters are unknown, half is taken to pass, as with an integrator of gain 0.45.
        """
        if filters is None:
            return float(noise.sum()) / 2
        frequency = (np.arange(128) + 0.5) / 256
        loop = transfer.Responses(frequency, lag, len(filters.coefficients))
        _, passed = loop.closed_loop(filters.gains, filters.coefficients.T)
        return float(noise @ (abs(passed) ** 2).mean(axis=1))

    def build(self, wiring: Wiring) -> Controller:
        """The controller as it runs, for all the loops of a batch."""
        device = wiring.mirror.grid.device
        return ModalFilters(device, wiring.designs, wiring.runs, wiring.nominal.lag)

    def build_plain(self, wiring: PlainWiring) -> PlainController:
        """The same controller for the plain loop."""
        if self.may_learn:
            raise InputError(f"controller.kind: the {self.label} has no plain form. Use another.")
        start = transfer.start_frames(wiring.lag)
        return LinearPredictor(wiring.design(), start, wiring.unseen.dot)

    def _unstable_gain(self, plant: Plant, leak: float) -> Iterator[str]:
        """The error of an integrator whose given gain is too high."""
        if self.gain == "optimal" or self.file is not None:
            return
        limit = transfer.integrator_gain_limit(plant.lag, leak) / plant.sensor_gain
        if self.gain >= limit * (1 - 1e-6):
            mirror = " and its mirror" if plant.lag.response else ""
            yield (
                f"{plant.prefix}controller.gain: {self.gain:g} is unstable. With a delay of "
                f"{plant.lag.delay:g} frames{mirror} an integrator is stable below {limit:.3f}. "
                'Lower it, or use "optimal".'
            )


def _gain_margin(plant: Plant) -> float:
    return design.REAL_GAIN_MARGIN if plant.has_real_sensor else design.GAIN_MARGIN


@dataclass(frozen=True)
class OpenLoop(ControllerSpec):
    """The record of no controller at all, which leaves the mirror flat."""

    label = "open loop"
    closes_loop = False

    def _from_keys(self, plant: Plant) -> Design:
        return design.constant_integrator(plant.modes, 0.0)


@dataclass(frozen=True)
class _Integrator(ControllerSpec):
    label = "integrator"
    keys = "gain", "leak", "training"

    leak: float = 0.0

    @property
    def needs_training(self) -> bool:
        return super().needs_training and self.gain == "optimal"

    def errors(self, plant: Plant) -> Iterator[str]:
        yield from super().errors(plant)
        if self.leak and self.needs_training:
            yield (
                f"{plant.prefix}controller.leak: needs a number for {plant.prefix}controller.gain, "
                'in place of "optimal".'
            )
        yield from self._unstable_gain(plant, self.leak)

    def closing_frames(self, lag: Lag, rate: float) -> int:
        if self.gain == "optimal" or self.file is not None:
            return super().closing_frames(lag, rate)
        return math.ceil(transfer.integrator_settling_frames(self.gain, lag, self.leak))

    def _from_keys(self, plant: Plant) -> Design:
        return design.constant_integrator(plant.modes, float(self.gain), self.leak)

    def trained_design(self, plant: Plant, open_loop: OpenLoopSpectra) -> Design:
        power, noise = open_loop.of_modes()
        return design.design_integrator(power, noise, plant.lag, _gain_margin(plant))

    def build_plain(self, wiring: PlainWiring) -> PlainController:
        if self.gain == "optimal" or self.leak or self.file is not None:
            return super().build_plain(wiring)
        return Integrator(self.gain, wiring.unseen.dot)


@dataclass(frozen=True)
class _Predictor(ControllerSpec):
    label = "predictor"
    keys = "gain", "taps", "training"
    default_taps = 21

    def trained_design(self, plant: Plant, open_loop: OpenLoopSpectra) -> Design:
        assert self.taps is not None
        power, noise = open_loop.of_modes()
        gain = None if self.gain == "optimal" else self.gain
        margin = _gain_margin(plant)
        filters = design.design_predictor(power, noise, plant.lag, self.taps, gain, margin)
        unstable = int(np.isnan(filters.gains).sum())
        if unstable:
            raise InputError(
                f"{plant.prefix}controller.gain: {self.gain} makes the predictor unstable in at "
                f'least {unstable} of its modes. Lower it, or use "optimal".'
            )
        return filters


@dataclass(frozen=True)
class _WaveFilters(ControllerSpec):
    """What the Wiener and the adaptive controller have in common."""

    filters_waves = True
    default_taps = 64

    objective: str = "contrast"
    photon_noise: bool = False

    @property
    def knows_camera(self) -> bool:
        return self.objective == "exposure" or self.dark_side is not None

    def used_keys(self) -> list[str]:
        unused = () if self.objective == "exposure" else ("photon_noise",)
        return [key for key in super().used_keys() if key not in unused]

    def photon_level(self, plant: Plant) -> float | None:
        """The camera's noise [m² frames] in the cost, or None for the least variance."""
        if self.objective == "contrast":
            return None
        return plant.camera_noise * plant.rate if self.photon_noise else 0.0


@dataclass(frozen=True)
class WienerSpec(_WaveFilters):
    """The record of the Wiener controller, which is designed for a known wind."""

    label = "Wiener controller"
    responses = transfer.WienerResponses
    keys = (
        *("taps", "objective", "photon_noise", "training"),
        *("speed_tolerance", "direction_tolerance", "dark_side"),
    )

    speed_tolerance: float = 0.0  #: a share of the speed
    direction_tolerance: float = 0.0  #: deg

    @property
    def is_tolerant(self) -> bool:
        """Whether one spatial frequency's design depends on the spectra of its neighbours."""
        return self.needs_training and bool(self.speed_tolerance or self.direction_tolerance)

    def family(self) -> object:
        """A value that is equal for the controllers that one batch can run together."""
        return WienerFilters

    def over_tolerances(self, power: Array, order: int) -> Array:
        """The spectra of all the frequencies up to `order`, spread over the winds it allows."""
        frequencies = mode_table(order)[::2, :2]
        return spectra.over_winds(
            power, frequencies, self.speed_tolerance, self.direction_tolerance
        )

    def trained_design(self, plant: Plant, open_loop: OpenLoopSpectra) -> Design:
        """The filters that minimise its objective for the turbulence of the `open_loop`."""
        assert self.taps is not None
        power, noise = open_loop.of_waves()
        bins = power.shape[1]
        highest = wiener.HIGHEST_RESPONSE if plant.is_ideal else wiener.REAL_HIGHEST_RESPONSE
        problem = wiener.WienerProblem(bins, plant.lag, self.taps, highest)
        level = self.photon_level(plant)
        level_per_bin = None if level is None else level / bins
        return paired(problem.design(power, noise, level_per_bin, open_loop.aim()))

    def passed_noise(self, filters: Design | None, lag: Lag, noise: Array) -> float:
        """Half of the `noise` [mode], in m², since its filters are not those of the modes."""
        return super().passed_noise(None, lag, noise)

    def build(self, wiring: Wiring) -> Controller:
        """The controller as it runs, for all the loops of a batch."""
        return WienerFilters(wiring.mirror, wiring.designs, wiring.runs, wiring.unseen)

    def build_plain(self, wiring: PlainWiring) -> PlainController:
        """The same controller for the plain loop."""
        return WienerController(wiring.design(), wiring.waves, wiring.unseen)


@dataclass(frozen=True)
class _Adaptive(_WaveFilters):
    """The record of the adaptive controller, whose design is that of its starting integrator."""

    label = "adaptive controller"
    keys = "gain", "taps", "objective", "photon_noise", "memory", "update_interval"
    may_learn = True
    modelled_as = "wiener"

    memory: float = 0.0  #: s
    update_interval: float = 0.0  #: s

    def schedule(self, lag: Lag, rate: float) -> Schedule:
        memory = round(self.memory * rate)
        interval = round(self.update_interval * rate)
        return make_schedule(memory, interval, self.taps or 1, lag)

    def family(self) -> object:
        return dataclasses.replace(self, gain="optimal", objective="contrast", photon_noise=False)

    def errors(self, plant: Plant) -> Iterator[str]:
        table = f"{plant.prefix}controller"
        if plant.frames(self.update_interval) < _FEWEST_UPDATE_FRAMES:
            yield (
                f"{table}.update_interval: is under {_FEWEST_UPDATE_FRAMES} frames. Give at least "
                f"{_FEWEST_UPDATE_FRAMES / plant.rate:g} s."
            )
        needed = _FRAMES_PER_TAP * (self.taps or 1)
        if plant.frames(self.memory) < needed:
            yield (
                f"{table}.memory: {self.memory:g} s is too little to learn {table}.taps from. "
                f"Give at least {needed / plant.rate:g} s."
            )
        yield from self._unstable_gain(plant, 0.0)

    def closing_frames(self, lag: Lag, rate: float) -> int:
        return self.schedule(lag, rate).first_design + transfer.start_frames(lag)

    def learning_bytes(self, fourier_modes: int, lag: Lag, rate: float) -> float:
        return 40 * fourier_modes * self.schedule(lag, rate).segment

    def _from_keys(self, plant: Plant) -> Design:
        gain = transfer.safe_gain(plant.lag) if self.gain == "optimal" else self.gain
        integrator = design.constant_integrator(plant.modes, gain)
        return integrator._replace(start_gains=np.full(plant.modes, gain))

    def build(self, wiring: Wiring) -> Controller:
        mirror = wiring.mirror
        integrator = super().build(wiring)
        assert isinstance(integrator, ModalFilters)
        schedule = self.schedule(wiring.nominal.lag, wiring.nominal.rate)
        taps = self.taps or 1
        frequencies = len(mirror.grid.modes) // 2

        learners = []
        is_exact = wiring.calibration is None and not mirror.is_limited
        for case in wiring.loops:
            for controller, plant in case:
                assert isinstance(controller, _Adaptive)
                level = controller.photon_level(plant)
                learners.append(Learner(frequencies, taps, plant.lag, schedule, level))
                is_exact &= plant.sensor_gain == 1 and not plant.is_misregistered
        return AdaptiveController(
            mirror, integrator, learners, taps, schedule, is_exact, wiring.unseen
        )


@dataclass(frozen=True)
class _Custom(ControllerSpec):
    label = "custom controller"
    is_users_own = True
    may_learn = True

    def family(self) -> object:
        return CustomControllers

    def build(self, wiring: Wiring) -> Controller:
        calibration = wiring.calibration
        reconstructor = None if calibration is None else calibration.reconstructor
        shape = len(wiring.loops), wiring.runs
        device = wiring.mirror.grid.device
        return CustomControllers(device, wiring.users_controller, shape, reconstructor)


CONTROLLERS: dict[str, type[ControllerSpec]] = {
    "open": OpenLoop,
    "integrator": _Integrator,
    "predictor": _Predictor,
    "wiener": WienerSpec,
    "adaptive": _Adaptive,
    "custom": _Custom,
}
