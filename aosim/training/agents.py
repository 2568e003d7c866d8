"""Translates between stepped loops and the agents that control them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from aosim.control import transfer
from aosim.control.custom import checked_command
from aosim.errors import InputError, warn
from aosim.optics.mirrors.actuators import ActuatorMirror
from aosim.readers.values import nearest
from aosim.scenario import arguments
from aosim.scenario.cases import case_spec
from aosim.scenario.instrument import Stage
from aosim.scenario.schema import Scenario, Setup
from aosim.support.arrays import Array, padded
from aosim.support.units import has_unit, in_unit, number, wavenumber
from aosim.training.stepped_loops import SteppedLoops
from aosim.training.stepping import Frame

_ACTUATORS = "actuators"  # a map of them
_CHOICES = {
    "observation": ("modes", "map", "actuators", "sensor_image"),
    "action": ("modes", "map", "actuators"),
    "reward": ("variance", "strehl", "contrast", "measurement"),
}
#: A mirror has run away at this many times the turbulence's rms, or the camera's wavelength.
_RUNAWAY = 10


class Options(NamedTuple):
    """The arguments of `aosim.env.LoopEnv` that say what an agent sees and does."""

    observation: str
    action: str
    incremental: bool
    reward: str | Callable[[Frame], float]
    unit: float | None
    observation_unit: float | None
    action_unit: float | None
    base_gain: float


def _positive(name: str, given: Any, unit: str, default: float) -> float:
    value = default if given is None else number(name, given, unit)
    if not 0 < value < math.inf:
        raise InputError(
            f"{name}: {given} will not do. Give "
            f"{'metres of path, like 1e-6' if unit == 'm' else 'electrons'}."
        )
    return value


def _require_fitting(options: Options, stage: Stage) -> None:
    for name, choices in _CHOICES.items():
        value = getattr(options, name)
        if value not in choices and not (name == "reward" and callable(value)):
            raise InputError(f"{name}: {value!r} is not available. {nearest(str(value), choices)}")
        if value == _ACTUATORS and stage.mirror.has_fourier_modes:
            raise InputError(
                f'{name}: the Fourier mirror has no actuators. Set mirror.kind to "actuators".'
            )
        if value == "sensor_image" and not stage.has_real_sensor:
            raise InputError(f"{name}: the ideal sensor forms no image. Choose a sensor.kind.")
    limit = transfer.integrator_gain_limit(stage.lag) / stage.sensor.gain
    if not 0 <= number("base_gain", options.base_gain, "") < limit:
        raise InputError(f"base_gain: {options.base_gain} will not do. Give from 0 to {limit:.3f}.")


class Agents:
    """The agents of `count` loops. Arrays are [loop, ...], on the host."""

    # An earlier release's pickle has these and its `unit` alone.
    _base_gain = 0.0
    _integrated = None
    _limits = np.array(np.inf)
    _random: np.random.Generator | None = None

    def __init__(self, scenario: Scenario, count: int, options: Options, device: str) -> None:
        arguments.require_one_case(scenario, "An environment")
        case = case_spec(scenario.cases[0].setup)
        instrument = case.instrument
        stage = instrument.stage
        _require_fitting(options, stage)
        self.unit = _positive("unit", options.unit, "m", 1e-6 if options.incremental else 1e-5)
        self.action_unit = _positive("action_unit", options.action_unit, "m", self.unit)
        seen = ("electron", 1.0) if options.observation == "sensor_image" else ("m", self.unit)
        self.observation_unit = _positive("observation_unit", options.observation_unit, *seen)

        self._loops = SteppedLoops(scenario, count, device, "An environment")
        self._observation, self._action, self._incremental, self._reward = options[:4]
        self._count = count
        self._base_gain = float(options.base_gain)
        shapes = {
            "modes": (self._loops.mirror.modes,),
            "map": (instrument.pupil.pixels,) * 2,
            "actuators": (stage.mirror.actuators,) * 2,
            "sensor_image": (stage.sensor.side(instrument.pupil),) * 2,
        }
        self.observation_shape = shapes[self._observation]
        self.action_shape = shapes[self._action]
        self._last_frame = case.frames - 1
        self._to_radians = wavenumber(instrument.science.wavelength) ** 2
        self._is_seeded = [False] * count

    def __setstate__(self, state: dict[str, Any]) -> None:
        units = dict.fromkeys(("observation_unit", "action_unit"), state["unit"])
        shape = {"action_shape": state["actions"].shape} if "actions" in state else {}
        vars(self).update(units | shape | state)

    @functools.cached_property
    def _hole_weights(self) -> Array:
        hole = self._loops.case.instrument.dark_hole()
        return self._loops.device.upload((hole / hole.sum()).astype(np.float32))

    @functools.cached_property
    def _heights(self) -> tuple[Array, Array]:
        """The matrices from modes to the path at the actuators, and back."""
        mirror = self._loops.mirror
        assert isinstance(mirror, ActuatorMirror)
        heights = mirror.heights().reshape(-1, mirror.modes).T
        there, back = (
            self._loops.device.upload(x.astype("f4")) for x in (heights, np.linalg.pinv(heights))
        )
        return there, back

    def frames(self) -> list[Frame]:
        """Each loop's present frame."""
        loops = self._loops
        return [
            Frame(loops.device, loops.current, x, loops.reconstructor) for x in range(self._count)
        ]

    def _observe(self) -> Array:
        mirror = self._loops.mirror
        name = "sensor_image" if self._observation == "sensor_image" else "measurement"
        seen = self._loops.current.stream(name) * (1 / self.observation_unit)
        if self._observation == "map":
            seen = mirror.grid.pupil.unfold(mirror.shape(seen))
        elif self._observation == _ACTUATORS:
            seen = (seen @ self._heights[0]).reshape(self._count, *self.observation_shape)
        return self._loops.device.fetch(seen)

    def _score(self) -> Array:
        current = self._loops.current
        if callable(self._reward):
            return np.array([float(self._reward(frame)) for frame in self.frames()])
        if self._reward == "variance":
            score = current.variance() * -self._to_radians
        elif self._reward == "measurement":
            score = (current.stream("measurement") ** 2).sum(axis=1) * -self._to_radians
        elif self._reward == "strehl":
            score = current.stream("strehl")
        else:
            score = -(current.contrast() * self._hole_weights).sum(axis=(1, 2))
        return self._loops.device.fetch(score)

    def reset(
        self,
        seeds: Sequence[int | None],
        random: np.random.Generator,
        options: dict[str, Any] | None,
    ) -> Array:
        """The first observations. A loop that was never given a seed draws one from `random`."""
        unknown = sorted(set(options or ()) - {"episode"})
        if unknown:
            raise InputError(f'options: {unknown} are not available. The only one is "episode".')
        if random is not self._random:  # the user may have put another in its place
            self._random = random
            self._is_seeded = [False] * self._count
        needy = [x is None and not done for x, done in zip(seeds, self._is_seeded, strict=True)]
        given_seed = self._loops.setup.seed
        if any(needy) and given_seed != Setup().seed:
            warn(f"seed: has no effect on an environment. Call reset(seed={given_seed}).")
        seeds = [int(random.integers(2**63)) if y else x for x, y in zip(seeds, needy, strict=True)]
        with self._loops.device.select():
            self._loops.reset(seeds, (options or {}).get("episode"))
            self._is_seeded = [True] * self._count
            self._integrated = None
            episodes = self._loops.episodes
            scales = [max(x.sky.path_rms(x.diameter), x.science.wavelength) for x in episodes]
            self._limits = (_RUNAWAY * np.array(scales)) ** 2
            return self._observe()

    def _with_integrator(self, commands: Array) -> Array:
        """What is sent for the agents' `commands`: an increment, or else the whole request."""
        loops = self._loops
        loops.require_begun()
        if not self._base_gain:
            return loops.increment(commands) if self._incremental else commands
        correction = self._base_gain * loops.current.stream("measurement")
        if self._incremental:
            return loops.increment(commands + correction, self._base_gain)

        total = loops.increment(correction, self._base_gain)
        if self._integrated is not None:
            total += loops.device.upload(self._integrated)
        self._integrated = loops.device.fetch(total)
        return commands + total

    def step(self, actions: Any, shape: tuple[int, ...]) -> tuple[Array, Array, Array, bool]:
        """The observations, the rewards, which loops have run away, and whether the time is up."""
        device = self._loops.device
        mirror = self._loops.mirror
        if has_unit(actions):  # and so is no multiple of our own
            actions = np.asarray(in_unit("The action", actions, "m")) / self.action_unit
        commands = checked_command(actions, shape, "The action") * np.float32(self.action_unit)
        commands = commands.reshape(self._count, *self.action_shape)
        with device.select():
            if self._action == "map":
                commands = mirror.coefficients(
                    mirror.grid.pupil.fold(device.upload(padded(commands)))
                )
            elif self._action == _ACTUATORS:
                commands = device.upload(commands.reshape(self._count, -1)) @ self._heights[1]
            else:
                commands = device.upload(commands)
            current = self._loops.step(self._with_integrator(commands), add=self._incremental)
            squares = device.fetch((current.stream("command").astype(float) ** 2).sum(axis=1))
            return (
                self._observe(),
                self._score(),
                ~(squares <= self._limits),
                current.index >= self._last_frame,
            )
