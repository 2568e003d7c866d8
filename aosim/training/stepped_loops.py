"""Loops that their caller steps together one frame at a time, on the stages of a run."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from aosim.campaign.devices import choose_device, for_the_work, read_request
from aosim.control import transfer
from aosim.control.custom import read_only
from aosim.errors import InputError, warn
from aosim.loop import integrator
from aosim.loop.pipeline import BLOCK_PIXELS, Execution
from aosim.loop.stages import KNOWN
from aosim.readers.quantities import Count
from aosim.scenario import arguments, own_optics
from aosim.scenario.cases import case_spec, instrument_of
from aosim.scenario.instrument import Instrument
from aosim.scenario.randomize import episode_instrument, episode_setup, harshest
from aosim.scenario.schema import Scenario, Setup
from aosim.support import machine, state
from aosim.support.arrays import Array
from aosim.system import convergence, memory, room
from aosim.system.build import System, build_system
from aosim.system.loops import Loops
from aosim.system.mirrors import Factors, basis_factors
from aosim.system.preparing import calibrate
from aosim.system.streams import Streams

_FIRST = "first_stage."
#: The attributes that a pickle holds as they are. All the rest is built again from them.
_PICKLED = "setup", "_draws", "_count", "_block_frames", "_seeds", "_numbers"


class SteppedFrame:
    """One frame of all the stepped loops. Its arrays are [loop, ...], on the device."""

    def __init__(self, streams: Streams, row: int) -> None:
        self._streams = streams
        self._row = row
        self.index = streams.block.turbulence.frames[row]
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
        path = self._streams.path
        block = self._streams.block
        frames = self._frames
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
        self.setup = scenario.cases[0].setup
        self._draws = scenario.randomize
        self._count = count
        self._seeds = [self.setup.seed + loop for loop in range(count)]
        self._numbers = [-1] * count  #: of the present episodes

        case = case_spec(self.setup)
        frames = max(4, min(128, BLOCK_PIXELS // (count * case.instrument.pupil.pixels**2)))
        self._block_frames = case.instrument.whole_frames(frames)
        needed = memory.stepped_loops_bytes(case, count, self._block_frames)
        room.require_memory(scenario.source, needed)
        device = for_the_work(device, [case], count, is_stepped=True)
        chosen = choose_device(device)
        if chosen.kind == "gpu":
            on_card = memory.stepped_card_bytes(case, count, self._block_frames)
            room.require_card(scenario.source, on_card, chosen.free_memory())
        self._build(chosen.kind if read_request(device) == "auto" else device, None)
        for text in convergence.warnings(instrument_of(harshest(self.setup, self._draws))):
            warn(text, scenario.source)

    def _build(self, device: str, factors: Factors | None) -> None:
        """Make the parts that all episodes share."""
        self.case = case_spec(self.setup)
        self.device = choose_device(device)
        self._device_request = self.device.kind if read_request(device) == "auto" else device
        instrument = self.case.instrument
        with threadpool_limits(1, "blas"), self.device.select():  # the same basis as a run's
            self._factors = factors or basis_factors(instrument.pupil, instrument.stage.mirror)
            self._calibrated = calibrate(self.device, instrument, self._factors, machine.cores())
        calibration = self._calibrated.sensor
        self.mirror = self._calibrated.mirror
        self.reconstructor = read_only(calibration.reconstructor if calibration else None)
        self._safe_gain = transfer.safe_gain(instrument.stage.lag)
        self.episodes: list[Instrument] = []  #: the present one of each loop

    def __getstate__(self) -> dict[str, Any]:
        """The state at the start of the present block, and the requests that were sent since."""
        saved = {name: getattr(self, name) for name in (*_PICKLED, "_device_request", "_factors")}
        if not self.episodes:
            return saved
        with self.device.select():
            start = {
                name: values if type(values) is np.ndarray else self.device.fetch(values)
                for name, values in self._at_block_start.items()
            }
            sent = [self.device.fetch(x) for x in (*self._sent, self._request)]
        return saved | {"progress": (self.current.index - len(self._sent), start, sent)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update({name: saved[name] for name in _PICKLED})
        # The first release could pickle a loop only on the CPU, and before it had begun.
        self._build(saved.get("_device_request", "cpu"), saved.get("_factors"))
        if "progress" not in saved:
            return
        first, start, (*sent, request) = saved["progress"]
        with self.device.select():
            self._begin(first, start)
            for earlier in sent:
                self.step(self.device.upload(earlier))
            self._request = self.device.upload(request)

    def _seeded(self, loop: int) -> Setup:
        return self.setup.model_copy(update={"seed": self._seeds[loop]})

    def episode_keys(self, loop: int) -> Setup:
        """The keys of one loop's present episode, or the nominal ones before it has begun."""
        if not self.episodes:
            return self.setup
        return episode_setup(self._seeded(loop), self._draws, self._numbers[loop])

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
        for loop, seed in enumerate(seeds):
            if seed is not None:
                self._seeds[loop] = seed
                self._numbers[loop] = -1
            self._numbers[loop] = self._numbers[loop] + 1 if episode is None else episode
        self._begin(0, None)
        return self.current

    def _begin(self, first: int, saved: Mapping[str, Array] | None) -> None:
        """Begin the present episodes at the frame `first`, from any `saved` state."""
        self.episodes = [
            episode_instrument(self._seeded(loop), self._draws, number)
            for loop, number in enumerate(self._numbers)
        ]
        loops = Loops([self.case], tuple(self._numbers), self.episodes)
        system = build_system(loops, self._calibrated, None, Execution(1, self._block_frames))
        if saved is not None:
            state.restore(self.device, system.stage.feedback, saved)
            for stage in system.first_stages:
                state.restore(self.device, stage, saved, _FIRST)
        self._frames = self._run(system, first)
        self._request = self.device.zeros(self._count, self.mirror.modes)
        self.current, self._slot = next(self._frames)

    def _run(self, system: System, first: int) -> Iterator[tuple[SteppedFrame, Array]]:
        """Each frame from the `first` on, with the array into which its answer must be written."""
        feedback = system.stage.feedback
        (path,) = system.science
        for start in itertools.count(first, self._block_frames):
            self._at_block_start = state.copies(feedback)
            for stage in system.first_stages:
                self._at_block_start |= state.copies(stage, _FIRST)
            self._sent: list[Array] = []

            frames = range(start, start + self._block_frames)
            turbulence = system.entrance.block(frames, [frames])
            prepared = feedback.sensor.prepare(turbulence)
            streams = None
            for block, step, slot in feedback.steps(turbulence, prepared, 1):
                streams = streams or Streams(path, block, every_frame=True)
                yield SteppedFrame(streams, step.start), slot[0, 0]
                self._sent.append(slot[0, 0])

    def require_begun(self) -> None:
        """Refuse to step loops that have not been reset."""
        if not self.episodes:
            raise InputError("step: the loop has not begun. Call reset() first.")

    def increment(self, correction: Array, gain: float = 0.0) -> Array:
        """What an integrator adds in this frame, for a `correction` [loop, mode] in metres.

        Where its `gain` is not known, a safe one keeps the sum from winding up.
        """
        self.require_begun()
        unseen = self.current.stream("unseen")
        return integrator.increment(
            correction, gain or self._safe_gain, unseen, self.current.excess()
        )

    def step(self, commands: Array, add: bool = False) -> SteppedFrame:
        """Send `commands` [loop, mode] in metres, or `add` them to the last, and measure."""
        self.require_begun()
        if add:
            self.device.xp.add(self._request, commands, out=self._slot)
        else:
            self._slot[...] = commands
        self._request = self._slot
        self.current, self._slot = next(self._frames)
        return self.current
