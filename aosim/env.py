"""Gymnasium environments: the agent is the loop's controller."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from aosim.arrays import Array, padded
from aosim.campaign.stepped_loops import SteppedFrame, SteppedLoops
from aosim.control.custom import checked_command
from aosim.errors import InputError, warn
from aosim.scenario import derived
from aosim.scenario.readers import nearest
from aosim.scenario.schema import Scenario, Setup
from aosim.units import has_unit, in_unit, number

try:
    import gymnasium
except ImportError:
    raise ImportError(
        'aosim.env needs Gymnasium. In aosim\'s folder, run pip install ".[env]".'
    ) from None

__all__ = ["LoopEnv", "VectorLoopEnv"]

_CHOICES = {
    "observation": ("modes", "map"),
    "action": ("modes", "map"),
    "reward": ("variance", "strehl", "contrast"),
}
_LARGEST = float(np.finfo(np.float32).max)


class _Agents:
    """Translates between `count` loops and their agents. Arrays are [loop, ...], on the host."""

    def __init__(
        self,
        scenario: Scenario,
        count: int,
        observation: str,
        action: str,
        incremental: bool,
        reward: str,
        unit: float | None,
        device: str,
    ) -> None:
        for name, value in ("observation", observation), ("action", action), ("reward", reward):
            if value not in _CHOICES[name]:
                raise InputError(
                    f"{name}: {value!r} is not available. {nearest(str(value), _CHOICES[name])}"
                )
        self.unit = (1e-6 if incremental else 1e-5) if unit is None else number("unit", unit, "m")
        if not 0 < self.unit < math.inf:
            raise InputError(f"unit: {unit} will not do. Give metres of path, like 1e-6.")
        self._loops = SteppedLoops(scenario, count, device, "An environment")
        self._observation, self._action, self._reward = observation, action, reward
        self._incremental, self._count = incremental, count
        setup, mirror = self._loops.setup, self._loops.mirror
        shapes = {"modes": (mirror.modes,), "map": mirror.grid.pupil.mask.shape}
        self.observations = gymnasium.spaces.Box(-_LARGEST, _LARGEST, shapes[observation])
        self.actions = gymnasium.spaces.Box(-1, 1, shapes[action])
        self._last_frame = derived.analysed_frames(setup).stop - 1
        self._to_radians = (2 * math.pi / setup.science.wavelength) ** 2
        self._is_seeded = [False] * count
        self._random: np.random.Generator | None = None

    @functools.cached_property
    def _hole_weights(self) -> Array:
        hole = derived.dark_hole(self._loops.setup)
        return self._loops.device.upload((hole / hole.sum()).astype(np.float32))

    def _observe(self, current: SteppedFrame) -> Array:
        mirror, seen = self._loops.mirror, current.stream("measurement") * (1 / self.unit)
        if self._observation == "map":
            seen = mirror.grid.pupil.unfold(mirror.shape(seen))
        return self._loops.device.fetch(seen)

    def _score(self, current: SteppedFrame) -> Array:
        if self._reward == "variance":
            score = current.variance() * -self._to_radians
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
        """A loop that was never given a seed draws one from Gymnasium's `random`."""
        if options:
            raise InputError(f"options: {sorted(options)} are not available. Leave them out.")
        if random is not self._random:  # the user may have put another in its place
            self._random, self._is_seeded = random, [False] * self._count
        needy = [x is None and not done for x, done in zip(seeds, self._is_seeded, strict=True)]
        if any(needy) and (own := self._loops.setup.seed) != Setup().seed:
            warn(f"seed: has no effect on an environment. Call reset(seed={own}).")
        seeds = [int(random.integers(2**63)) if y else x for x, y in zip(seeds, needy, strict=True)]
        with self._loops.device.select():
            first = self._loops.reset(seeds)
            self._is_seeded = [True] * self._count
            return self._observe(first)

    def step(self, actions: Any, shape: tuple[int, ...]) -> tuple[Array, Array, bool]:
        """The observations, the rewards, and whether the episode's time is up."""
        device, mirror = self._loops.device, self._loops.mirror
        if has_unit(actions):  # and so is no multiple of our own
            actions = np.asarray(in_unit("The action", actions, "m")) / self.unit
        commands = checked_command(actions, shape, "The action") * np.float32(self.unit)
        commands = commands.reshape(self._count, *self.actions.shape)
        with device.select():
            if self._action == "map":
                commands = mirror.coefficients(
                    mirror.grid.pupil.fold(device.upload(padded(commands)))
                )
            else:
                commands = device.upload(commands)
            current = self._loops.step(commands, self._incremental)
            return self._observe(current), self._score(current), current.index >= self._last_frame


class LoopEnv(gymnasium.Env[Array, Array]):
    """One loop of a scenario. An episode lasts its `duration`, and is drawn from its [randomize].

    The `observation` of the measurement and the `action` are each "modes" or a "map" over the
    pupil, in multiples of `unit` metres. An `incremental` action is added to the last command. The
    `reward` is the "strehl" ratio, or minus the residual "variance" [rad²] or the dark hole's
    "contrast". Until `reset` is given a seed, each environment has a sky of its own.
    """

    def __init__(
        self,
        scenario: Scenario,
        *,
        observation: str = "modes",
        action: str = "modes",
        incremental: bool = True,
        reward: str = "variance",
        unit: float | None = None,
        device: str = "cpu",
    ) -> None:
        self._agents = _Agents(scenario, 1, observation, action, incremental, reward, unit, device)
        self.observation_space, self.action_space = self._agents.observations, self._agents.actions
        self.unit = self._agents.unit

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin an episode, and return its first observation and an empty dictionary."""
        super().reset(seed=seed)
        return self._agents.reset([seed], self.np_random, options)[0], {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Send an action, and return the observation, reward, terminated, truncated and info."""
        observations, rewards, is_over = self._agents.step(action, self._agents.actions.shape)
        return observations[0], float(rewards[0]), False, is_over, {}


class VectorLoopEnv(gymnasium.vector.VectorEnv[Array, Array, Array]):
    """A batch of `num_envs` of `LoopEnv`. With the seed s, loop i has the seed s + i."""

    metadata = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        scenario: Scenario,
        num_envs: int,
        *,
        observation: str = "modes",
        action: str = "modes",
        incremental: bool = True,
        reward: str = "variance",
        unit: float | None = None,
        device: str = "cpu",
    ) -> None:
        if num_envs < 1:
            raise InputError(f"num_envs: {num_envs} is too few. Give 1 or more.")
        agents = _Agents(scenario, num_envs, observation, action, incremental, reward, unit, device)
        self._agents, self.num_envs, self.unit, self._is_over = agents, num_envs, agents.unit, False
        self.single_observation_space = agents.observations
        self.single_action_space = agents.actions
        self.observation_space = gymnasium.vector.utils.batch_space(agents.observations, num_envs)
        self.action_space = gymnasium.vector.utils.batch_space(agents.actions, num_envs)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Begin an episode in every loop, and return the first observations."""
        if not isinstance(seed, Sequence):
            super().reset(seed=seed)
            seed = [None if seed is None else seed + loop for loop in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise InputError(f"seed: has {len(seed)} entries. Give one number, or {self.num_envs}.")
        self._is_over = False
        return self._agents.reset(seed, self.np_random, options), {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Send each loop's action. The step after an episode's end begins the next one."""
        if self._is_over:
            observations, rewards = self.reset()[0], np.zeros(self.num_envs)
        else:
            shape = self.num_envs, *self._agents.actions.shape
            observations, rewards, self._is_over = self._agents.step(actions, shape)
        ended, timed_out = np.zeros(self.num_envs, bool), np.full(self.num_envs, self._is_over)
        return observations, rewards.astype(float), ended, timed_out, {}
