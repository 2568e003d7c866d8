"""Gymnasium environments: the agent is the loop's controller.

`gymnasium.make("aosim.env:aosim/Loop-v0", scenario="training")` gives a `LoopEnv` with defaults
that suit a learner.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from aosim.control.transfer import safe_gain
from aosim.errors import InputError
from aosim.report.pictures import side_by_side
from aosim.scenario.cases import instrument_of
from aosim.scenario.loading import load
from aosim.scenario.schema import Scenario
from aosim.support.arrays import Array
from aosim.training.agents import Agents, Options
from aosim.training.stepping import Frame

try:
    import gymnasium
except ImportError:
    raise ImportError(
        'aosim.env needs Gymnasium. In aosim\'s folder, run pip install ".[env]".'
    ) from None

__all__ = ["LoopEnv", "VectorLoopEnv"]

_LARGEST = float(np.finfo(np.float32).max)
_Agents = Agents  # as released pickles name it
_RENDERING = {"render_modes": ["rgb_array"], "render_fps": 25}


def _spaces(agents: Agents) -> tuple[Any, Any]:
    box = gymnasium.spaces.Box
    return box(-_LARGEST, _LARGEST, agents.observation_shape), box(-1, 1, agents.action_shape)


def _checked_mode(render_mode: str | None) -> str | None:
    if render_mode not in (None, "rgb_array"):
        raise InputError(f'render_mode: {render_mode!r} is not available. Give "rgb_array".')
    return render_mode


class LoopEnv(gymnasium.Env[Array, Array]):
    """One loop of a scenario. An episode lasts its `duration`, and is drawn from its [randomize].

    The `observation` of the measurement and the `action` are each "modes" [mode], a "map" [y, x]
    over the pupil, or the path at the "actuators" [y, x]. They are in multiples of `unit` metres,
    or of their own `observation_unit` and `action_unit`. The observation may also be the
    "sensor_image" [y, x], whose unit is in electrons. An `incremental` action is added to the last
    command, and any action adds to an integrator of the gain `base_gain`.

    The `reward` is the "strehl" ratio, or minus the residual "variance" [rad²], the "measurement"'s
    variance or the dark hole's "contrast", or else any function of the `Frame` in `info["frame"]`.
    An episode is terminated when the mirror runs away. Until `reset` is given a seed, each
    environment has a sky of its own.
    """

    metadata = _RENDERING

    def __init__(
        self,
        scenario: Scenario,
        *,
        observation: str = "modes",
        action: str = "modes",
        incremental: bool = True,
        reward: str | Callable[[Frame], float] = "variance",
        unit: float | None = None,
        observation_unit: float | None = None,
        action_unit: float | None = None,
        base_gain: float = 0.0,
        render_mode: str | None = None,
        device: str = "cpu",
    ) -> None:
        self.render_mode = _checked_mode(render_mode)
        units = (unit, observation_unit, action_unit)
        options = Options(observation, action, incremental, reward, *units, base_gain)
        self._agents = Agents(scenario, 1, options, device)
        self._wavelength = scenario.science.wavelength
        self.observation_space, self.action_space = _spaces(self._agents)
        self.unit = self._agents.unit
        self.observation_unit = self._agents.observation_unit
        self.action_unit = self._agents.action_unit

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin an episode, which `options` may name as "episode", and observe it."""
        super().reset(seed=seed)
        observations = self._agents.reset([seed], self.np_random, options)
        return observations[0], {"frame": self._agents.frames()[0]}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Send an action, and return the observation, reward, terminated, truncated and info."""
        observations, rewards, ended, is_over = self._agents.step(action, self._agents.action_shape)
        info = {"frame": self._agents.frames()[0]}
        return observations[0], float(rewards[0]), bool(ended[0]), is_over, info

    def render(self) -> Any:
        """With a `render_mode`, the residual path beside the image, as RGB bytes [256, 512, 3]."""
        if self.render_mode is None:
            return None
        (frame,) = self._agents.frames()
        return side_by_side(frame.phase, frame.intensity, self._wavelength)


class VectorLoopEnv(gymnasium.vector.VectorEnv[Array, Array, Array]):
    """A batch of `num_envs` of `LoopEnv`. With the seed s, loop i has the seed s + i.

    The loops step together, so when one runs away, the others' episodes are truncated.
    """

    metadata = _RENDERING | {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        scenario: Scenario,
        num_envs: int,
        *,
        observation: str = "modes",
        action: str = "modes",
        incremental: bool = True,
        reward: str | Callable[[Frame], float] = "variance",
        unit: float | None = None,
        observation_unit: float | None = None,
        action_unit: float | None = None,
        base_gain: float = 0.0,
        render_mode: str | None = None,
        device: str = "cpu",
    ) -> None:
        if num_envs < 1:
            raise InputError(f"num_envs: {num_envs} is too few. Give 1 or more.")
        self.render_mode = _checked_mode(render_mode)
        units = (unit, observation_unit, action_unit)
        options = Options(observation, action, incremental, reward, *units, base_gain)
        agents = Agents(scenario, num_envs, options, device)
        self._wavelength = scenario.science.wavelength
        self._agents = agents
        self.num_envs = num_envs
        self.unit = agents.unit
        self._is_over = False
        self.observation_unit = agents.observation_unit
        self.action_unit = agents.action_unit
        self.single_observation_space, self.single_action_space = spaces = _spaces(agents)
        self.observation_space, self.action_space = (
            gymnasium.vector.utils.batch_space(x, num_envs) for x in spaces
        )

    def _info(self) -> dict[str, Any]:
        return {
            "frame": np.array(self._agents.frames(), object),
            "_frame": np.ones(self.num_envs, bool),
        }

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Begin an episode in every loop, and return the first observations and info."""
        if not isinstance(seed, Sequence):
            super().reset(seed=seed)
            seed = [None if seed is None else seed + loop for loop in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise InputError(f"seed: has {len(seed)} entries. Give one number, or {self.num_envs}.")
        self._is_over = False
        return self._agents.reset(seed, self.np_random, options), self._info()

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Send each loop's action. The step after an episode's end begins the next one."""
        ended = np.zeros(self.num_envs, bool)
        is_late = False
        if self._is_over:
            observations = self.reset()[0]
            rewards = np.zeros(self.num_envs)
        else:
            shape = self.num_envs, *self._agents.action_shape
            observations, rewards, ended, is_late = self._agents.step(actions, shape)
            self._is_over = is_late or bool(ended.any())
        return (
            observations,
            rewards.astype(float),
            ended,
            (self._is_over & ~ended) | is_late,
            self._info(),
        )

    def render(self) -> Any:
        """With a `render_mode`, each loop's picture as `LoopEnv` gives it."""
        if self.render_mode is None:
            return None
        return tuple(
            side_by_side(x.phase, x.intensity, self._wavelength) for x in self._agents.frames()
        )


def _for_a_learner(
    scenario: Scenario | str | os.PathLike[str], options: dict[str, Any]
) -> dict[str, Any]:
    """The arguments of the registered environment.

    An untrained policy's actions of about 1 then disturb a working integrator only a little, and
    its observations are of about 1 too.
    """
    loaded = scenario if isinstance(scenario, Scenario) else load(scenario)
    instrument = instrument_of(loaded.cases[0].setup)
    stage = instrument.stage
    defaults: dict[str, Any] = {"scenario": loaded, "base_gain": safe_gain(stage.lag)}
    if "unit" not in options:
        scale = instrument.science.wavelength / np.sqrt(instrument.modes)
        defaults |= {"action_unit": scale / 25, "observation_unit": scale / 4}
    if options.get("observation") == "sensor_image" and stage.has_real_sensor:
        light = 1 if stage.star.has_no_counts else instrument.photons_per_frame()
        defaults["observation_unit"] = light / stage.sensor.side(instrument.pupil) ** 2
    return defaults | options


def _make(scenario: Scenario | str = "training", **options: Any) -> LoopEnv:
    return LoopEnv(**_for_a_learner(scenario, options))


def _make_vector(
    num_envs: int, scenario: Scenario | str = "training", **options: Any
) -> VectorLoopEnv:
    return VectorLoopEnv(num_envs=num_envs, **_for_a_learner(scenario, options))


_make.metadata = _RENDERING  # type: ignore[attr-defined]
gymnasium.register(
    "aosim/Loop-v0", f"{__name__}:_make", vector_entry_point=f"{__name__}:_make_vector"
)
