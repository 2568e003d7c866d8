"""Loops that their caller steps together one frame at a time, on the stages of a run."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from aosim.campaign import planning
from aosim.campaign.devices import choose_device, read_request
from aosim.control.custom import read_only
from aosim.control.filters import UNSEEN_LEAK
from aosim.errors import InputError, warn
from aosim.loop.pipeline import BLOCK_PIXELS, Execution
from aosim.loop.stages import KNOWN
from aosim.readers.quantities import Count
from aosim.scenario import arguments, derived, own_optics
from aosim.scenario.randomize import episode_setup
from aosim.scenario.schema import Scenario
from aosim.support import machine, state
from aosim.support.arrays import Array
from aosim.system import convergence, memory
from aosim.system.build import System, build_system
from aosim.system.mirrors import basis_factors
from aosim.system.preparing import calibrate
from aosim.system.realizations import Realization
from aosim.system.streams import Streams

_FIRST = "first_stage."
_PLAIN_STATE = """setup episodes _draws _count _block_frames _seeds _numbers _device_request
    _factors""".split()


class SteppedFrame:
    """One frame of all the stepped loops. Its arrays are [loop, ...], on the device."""

    def __init__(self, streams: Streams, row: int) -> None:
        self._streams, self._row, self.index = streams, row, streams.block.turbulence.frames[row]
        self._frames = range(self.index, self.index + 1)

    def stream(self, name: str) -> Array:
        """This frame of one of `Streams`."""
        if name in KNOWN:
            return self._streams.block.known(name, (self._row, 0))
        return self._streams.stream(name, self._frames)[0, 0]

    def excess(self) -> Array | None:
        """What the mirror's stroke kept from being made [m], over this frame and the last."""
        excess = self._streams.block.excess
        return None if excess is None else (excess[self._row, 0] + excess[self._row + 1, 0]) / 2

    def variance(self) -> Array:
        """The variance [m²] of the true residual over the pupil."""
        path, block, frames = self._streams.path, self._streams.block, self._frames
        # A clipped or moved shape is more than its modes, and the target may have its own path.
        if block.excess is not None or path.mirror.is_misregistered or block.turbulence.at_camera:
            return path.mirror.grid.pupil.mean_square(path.residual(block, frames)[0, 0])
        residual = self._streams.open_loop[self._row, 0] - block.command[self._row, 0]
        return (residual * residual).sum(axis=1) + self._streams.fitting_variance[self._row]

    def contrast(self) -> Array:
        """The science image over its own peak without a coronagraph."""
        path = self._streams.path
        images = path.images(self._streams.block, self._frames, path.camera)
        return (images.intensity / images.peak[..., None, None])[0, 0]


class SteppedLoops:
    """Some loops of a scenario's one case, which the caller steps together.

    Each is in an episode of its own. `objects` are the user's own sensor and coronagraph.
    """

    def __init__(
        self, scenario: Scenario, count: int, device: str, caller: str, **objects: Any
    ) -> None:
        arguments.require_one_case(scenario, caller)
        scenario = own_optics.attach(own_optics.with_own_kinds(scenario, **objects), **objects)
        self.setup, self._draws = scenario.cases[0].stage, scenario.randomize
        self.device, self._count = choose_device(device), count
        frames = max(4, min(128, BLOCK_PIXELS // (count * self.setup.telescope.pixels**2)))
        self._block_frames = derived.whole_frames(self.setup, frames)
        needed = memory.stepped_loops_bytes(self.setup, count, self._block_frames)
        planning.require_memory(scenario.source, needed)
        self._device_request = self.device.kind if read_request(device) == "auto" else device
        self._calibrate(None)
        for doubt in convergence.doubts(self.setup):
            warn(f"{scenario.source}: {doubt}")
        self._seeds, self._numbers = [self.setup.seed + i for i in range(count)], [-1] * count
        self.episodes: list[Realization] = []

    def _calibrate(self, factors: Mapping[str, Array] | None) -> None:
        with threadpool_limits(1, "blas"), self.device.select():  # the same basis as a run's
            self._factors = factors or basis_factors(self.setup)
            self._calibrated = calibrate(self.device, self.setup, self._factors, machine.cores())
        self.mirror, known = self._calibrated.mirror, self._calibrated.sensor
        self.reconstructor = read_only(known.reconstructor if known else None)

    def __getstate__(self) -> dict[str, Any]:
        """The state at the start of the present block, and the requests that were sent since."""
        saved = {name: getattr(self, name) for name in _PLAIN_STATE}
        if self.episodes:
            with self.device.select():
                start = {
                    k: x if type(x) is np.ndarray else self.device.fetch(x)
                    for k, x in self._at_block_start.items()
                }
                sent = [self.device.fetch(x) for x in (*self._sent, self._request)]
            saved["progress"] = self.current.index - len(self._sent), start, sent
        return saved

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update({name: saved[name] for name in _PLAIN_STATE})
        self.device = choose_device(self._device_request)
        self._calibrate(self._factors)
        if self.episodes:
            first, start, (*sent, request) = saved["progress"]
            with self.device.select():
                self._begin(first, start)
                for earlier in sent:
                    self.step(self.device.upload(earlier), incremental=False)
                self._request = self.device.upload(request)

    def reset(self, seeds: Sequence[int | None], episode: int | None = None) -> SteppedFrame:
        """Begin each loop's next episode, or episode 0 of a new seed, or the one of that number."""
        try:
            episode = None if episode is None else Count(0, 2**31 - 1)(episode)
        except ValueError as error:
            raise InputError(f"episode: {error}") from None
        try:
            seeds = [seed if seed is None else Count(0, 2**63 - 1)(seed) for seed in seeds]
        except ValueError as error:
            raise InputError(f"seed: {error}") from None
        self.episodes = []
        for loop, seed in enumerate(seeds):
            if seed is not None:
                self._seeds[loop], self._numbers[loop] = seed, -1
            self._numbers[loop] = self._numbers[loop] + 1 if episode is None else episode
            nominal = self.setup.as_given.model_copy(update={"seed": self._seeds[loop]})
            number = self._numbers[loop]
            self.episodes.append(
                Realization(episode_setup(nominal, self._draws, number).last_stage, number)
            )
        self._begin(0, None)
        return self.current

    def _begin(self, first: int, saved: Mapping[str, Array] | None) -> None:
        execution = Execution(1, self._block_frames)
        system = build_system([self.setup], self.episodes, self._calibrated, execution, True)
        if saved is not None:
            state.restore(self.device, system.feedback, saved)
            for stage in system.first_stages:
                state.restore(self.device, stage, saved, _FIRST)
        self._frames = self._run(system, first)
        self._request = self.device.zeros(self._count, self.mirror.modes)
        self.current, self._slot = next(self._frames)

    def _run(self, system: System, first: int) -> Iterator[tuple[SteppedFrame, Array]]:
        entrance, feedback, (path,), _, first_stages = system
        for start in itertools.count(first, self._block_frames):
            frames, streams = range(start, start + self._block_frames), None
            self._at_block_start = state.copies(feedback)
            for stage in first_stages:
                self._at_block_start |= state.copies(stage, _FIRST)
            self._sent: list[Array] = []
            turbulence = entrance.block(frames, [frames])
            prepared = feedback.sensor.prepare(turbulence)
            for block, step, slot in feedback.steps(turbulence, prepared, 1):
                streams = streams or Streams(path, block, every_frame=True)
                yield SteppedFrame(streams, step.start), slot[0, 0]
                self._sent.append(slot[0, 0])

    def step(self, commands: Array, incremental: bool) -> SteppedFrame:
        """Send `commands` [loop, mode] on the device, in metres, and measure the next frame."""
        if not self.episodes:
            raise InputError("step: the loop has not begun. Call reset() first.")
        if incremental:
            if (excess := self.current.excess()) is not None:  # or the sum would wind up
                commands = commands - excess * np.float32(0.5 / (self.setup.loop.delay + 1))
            if self.setup.sensor.spatial_filter or self._calibrated.sensor is not None:
                commands = commands - np.float32(UNSEEN_LEAK) * self.current.stream("unseen")
            self.device.xp.add(self._request, commands, out=self._slot)
        else:
            self._slot[...] = commands
        self._request = self._slot
        self.current, self._slot = next(self._frames)
        return self.current
