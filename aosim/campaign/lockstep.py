"""Loops that their caller steps together one frame at a time, on the stages of a run."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from aosim import machine
from aosim.arrays import Array
from aosim.campaign import footprint, planning, requests, sensing, stages
from aosim.campaign.devices import choose_device
from aosim.campaign.residual import Residual
from aosim.campaign.signals import Signals
from aosim.control.filters import UNSEEN_LEAK
from aosim.errors import InputError
from aosim.loop.stages import Block
from aosim.loop.timing import StageTimes
from aosim.optics.entrance import Entrance
from aosim.scenario.quantities import Count
from aosim.scenario.randomize import episode_setup
from aosim.scenario.schema import Scenario

_BLOCK_PIXELS = 1 << 21  # of all loops, in the frames of turbulence that are made ahead


class _Span:
    """A block, and what is cheaper to work out for all its frames at once."""

    def __init__(self, residual: Residual, block: Block) -> None:
        self.residual, self.block = residual, block

    @functools.cached_property
    def open_loop(self) -> Array:
        return Signals(self.residual, self.block).stream("open_loop", self.block.turbulence.frames)

    @functools.cached_property
    def fitting_variance(self) -> Array:
        """[frame, loop], in m²: of the turbulence that the mirror cannot make."""
        air, pupil = self.block.turbulence, self.residual.mirror.grid.pupil
        drives = self.residual.mirror.drive(self.open_loop.copy())
        rest = self.residual.parts(air.parts(air.frames), drives)[:, 0]
        return pupil.mean_square(rest)


class Moment:
    """One frame of all the loops. Its arrays are [loop, ...], on the device."""

    def __init__(self, span: _Span, row: int) -> None:
        self._span, self._row, self.index = span, row, span.block.turbulence.frames[row]

    def stream(self, name: str) -> Array:
        """A stream by its name, or "unseen". It may be a view of the loop's own state."""
        block, at = self._span.block, (self._row, 0)
        match name:
            case "measurement":
                return block.measurement[at]
            case "unseen":
                return block.command[at] - block.seen_command[at]
            case "open_loop":
                return self._span.open_loop[at]
            case "residual":
                return self._span.open_loop[at] - block.command[at]
        frames = range(self.index, self.index + 1)
        return Signals(self._span.residual, block).stream(name, frames)[0, 0]

    def excess(self) -> Array | None:
        """What the mirror's stroke kept from being made, over this frame and the last."""
        excess = self._span.block.excess
        return None if excess is None else (excess[self._row, 0] + excess[self._row + 1, 0]) / 2

    def variance(self) -> Array:
        """Of the true residual over the pupil, in m²."""
        span, frames = self._span, range(self.index, self.index + 1)
        if span.block.excess is not None:  # a clipped shape is more than its modes
            drives = span.residual.drives(span.block, frames)
            parts = span.residual.parts(span.block.turbulence.parts(frames), drives)
            return span.residual.mirror.grid.pupil.mean_square(parts[0, 0])
        residual = self.stream("residual")
        return (residual * residual).sum(axis=1) + self._span.fitting_variance[self._row]

    def contrast(self) -> Array:
        """The science image over its own peak without a coronagraph."""
        images = self._span.residual.images(self._span.block, range(self.index, self.index + 1))
        return (images.intensity / images.peak[..., None, None])[0, 0]


class Lockstep:
    """`count` loops of a scenario's one case, each in an episode of its own."""

    def __init__(self, scenario: Scenario, count: int, device: str, caller: str) -> None:
        requests.require_one_case(scenario, caller)
        self.setup, self._draws = scenario.cases[0].setup, scenario.randomize
        self.device, self._count = choose_device(device), count
        self._block_frames = max(
            4, min(128, _BLOCK_PIXELS // (count * self.setup.telescope.pixels**2))
        )
        memory = footprint.lockstep_bytes(self.setup, count, self._block_frames)
        planning.require_costs(scenario, planning.Costs(0, round(memory), 0), None)
        with threadpool_limits(1, "blas"), self.device.select():  # the same basis as a run's
            self.mirror = stages.build_mirror(self.device, self.setup)
            self._camera = stages.build_camera(self.setup, self.mirror.grid.pupil)
            self._calibration = sensing.calibration_of(self.setup, None, machine.cores())
        self._seeds, self._numbers = [self.setup.seed + i for i in range(count)], [-1] * count
        self.episodes: list[stages.Realization] = []

    def reset(self, seeds: Sequence[int | None]) -> Moment:
        """Begin each loop's next episode, or episode 0 of a new seed."""
        try:
            seeds = [seed if seed is None else Count(0, 2**63 - 1)(seed) for seed in seeds]
        except ValueError as error:
            raise InputError(f"seed: {error}") from None
        self.episodes = []
        for loop, seed in enumerate(seeds):
            if seed is not None:
                self._seeds[loop], self._numbers[loop] = seed, -1
            self._numbers[loop] += 1
            nominal, number = (
                self.setup.model_copy(update={"seed": self._seeds[loop]}),
                self._numbers[loop],
            )
            self.episodes.append(
                stages.Realization(episode_setup(nominal, self._draws, number), number)
            )
        self._frames = self._run()
        self._request = self.device.zeros(self._count, self.mirror.modes)
        self.moment, self._slot = next(self._frames)
        return self.moment

    def _run(self) -> Iterator[tuple[Moment, Array]]:
        grid, size = self.mirror.grid, self._block_frames
        sky = stages.build_sky(self.episodes, grid.pupil)
        source = Entrance(sky, grid, self._count, size, StageTimes())
        is_real = self._calibration is not None
        feedback = sensing.build_feedback(
            [self.setup], self.mirror, self.episodes, self._calibration, is_real
        )
        aberrations = stages.build_aberrations(self.setup, grid.pupil, self.episodes)
        filtered = self.setup.science.spatial_filter
        residual = Residual(slice(0, 1), self.mirror, self._camera, filtered, aberrations)
        for start in itertools.count(0, size):
            frames, span = range(start, start + size), None
            turbulence = source.block(frames, [frames])
            for block, step, slot in feedback.steps(
                turbulence, feedback.sensor.prepare(turbulence), 1
            ):
                span = span or _Span(residual, block)
                yield Moment(span, step.start), slot[0, 0]

    def step(self, commands: Array, incremental: bool) -> Moment:
        """Send `commands` [loop, mode] on the device, in metres, and measure the next frame."""
        if not self.episodes:
            raise InputError("step: the loop has not begun. Call reset() first.")
        if incremental:
            if (excess := self.moment.excess()) is not None:  # or the sum would wind up
                commands = commands - excess * np.float32(0.5 / (self.setup.loop.delay + 1))
            if self.setup.sensor.spatial_filter or self._calibration is not None:
                commands = commands - np.float32(UNSEEN_LEAK) * self.moment.stream("unseen")
            self.device.xp.add(self._request, commands, out=self._slot)
        else:
            self._slot[...] = commands
        self._request = self._slot
        self.moment, self._slot = next(self._frames)
        return self.moment
