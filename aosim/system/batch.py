"""A batch as it runs: cases that share their turbulence, in some of their realizations."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from aosim.control.custom import CustomControllers
from aosim.control.design import Design
from aosim.loop.pipeline import Execution, run_pipeline
from aosim.loop.stages import Controller, Observer
from aosim.optics.sensors.real import Calibration
from aosim.scenario import derived, pupils
from aosim.scenario.schema import Case, Setup
from aosim.system import health
from aosim.system.build import System
from aosim.system.cameras import build_detector
from aosim.system.guard import DivergenceGuard
from aosim.system.history import ContrastHistory, may_learn
from aosim.system.monitor import LoopMonitor
from aosim.system.observers import ScienceObserver, Tally, TurbulenceObserver
from aosim.system.realizations import Realization
from aosim.system.recording import Recorder, Writer


class _Noise(NamedTuple):
    """What tells how much noise a batch's loops put on their mirrors.

    It stands apart from the batch, which a circle of references would keep in memory.
    """

    setups: Sequence[Setup]
    realizations: Sequence[Realization]
    calibration: Calibration | None
    designs: Sequence[Design]

    def of_loop(self, case: int, run: int) -> tuple[Setup, float]:
        """One loop's keys, and the variance [m²] that noise puts on its mirror."""
        setup = self.setups[case] if len(self.setups) > 1 else self.realizations[run].setup
        design = self.designs[case] if self.designs else None
        return setup, health.noise_variance(setup, self.calibration, design)

    def blame(self, case: int) -> str:
        """A sentence that blames the noise for a case's failure, if it is large enough."""
        loops = (self.of_loop(case, run) for run in range(len(self.realizations)))
        return health.noise_to_blame(*max(loops, key=lambda x: x[1]))


class BatchRun:
    """A `system` as it runs under a `controller`, with the observers that gather its results.

    `writers` has an entry for the name of each case that records. Without `analyse`, no statistics
    are gathered. `designs` are the controller's for each case, unless it is the user's own.
    """

    SAVED = "frame", "_feedback", "_controller", "_guard", "_turbulence", "_science", "_recorders"
    SAVED_SINCE = "_monitors", "_first_stages", "_histories"

    def __init__(
        self,
        cases: Sequence[Case],
        realizations: Sequence[Realization],
        system: System,
        controller: Controller,
        writers: Mapping[str, Writer],
        execution: Execution,
        analyse: bool = True,
        designs: Sequence[Design] = (),
    ) -> None:
        setups, times, runs = [case.stage for case in cases], execution.times, len(realizations)
        analysed, grid = derived.analysed_frames(setups[0]), system.science[0].mirror.grid
        self.frame, self.frames = 0, analysed.stop
        self._execution, self._controller = execution, controller
        self._entrance, self._feedback, paths, calibrated, self._first_stages = system
        mirror, self._setups, self._realizations = paths[0].mirror, setups, realizations
        self._noise = _Noise(setups, realizations, calibrated.sensor, designs)
        self._guard = DivergenceGuard(grid.device, cases, realizations, self._noise.blame)
        self._monitors, petals = [], pupils.petals(setups[0])
        if len(petals) > 1 or any(map(health.can_lose_lock, setups)):
            loops, rate = (len(cases), runs), setups[0].loop.rate
            self._monitors.append(LoopMonitor(mirror, petals, loops, analysed, rate))
        self._turbulence = [TurbulenceObserver(grid, runs, analysed, times)] if analyse else []
        self._science = [ScienceObserver(x, runs, analysed, times) for x in paths if analyse]
        learning = [x for x in paths if analyse and may_learn(setups[x.cases.start])]
        self._histories = [ContrastHistory(x, setups[x.cases.start]) for x in learning]
        self._recorders: list[Recorder] = []
        self._disk = ThreadPoolExecutor(1)
        for path in paths:
            if derived.strides(setup := setups[path.cases.start]):
                own = [writers[case.name] for case in cases[path.cases]]
                detector = build_detector(setups, path.cases, realizations)
                self._recorders.append(
                    Recorder(path, setup, runs, detector, own, self._disk, times)
                )

    def run(self, go_on: Callable[[int], bool] = lambda frames_done: True) -> None:
        """Run to the end, or until soon after `go_on` says no. The state is then whole."""
        observers: list[Observer] = [self._guard, *self._monitors, *self._turbulence]
        observers += [*self._recorders, *self._science, *self._histories]
        starts = range(self.frame, self.frames, self._execution.block_frames)
        stages = self._entrance, self._feedback, self._controller
        self.frame = run_pipeline(*stages, observers, starts, self._execution, go_on)

    def close(self) -> None:
        """Wait for any write that is under way."""
        self._disk.shutdown(cancel_futures=True)

    def healths(self) -> list[list[health.Health]]:
        """How each case's loops held in each realization, once it has run to the end."""
        found = self._last_healths()
        loops = [own for case in found for own in case]
        health.add_fallbacks(loops, self._controller, self._setups[0].loop.rate)
        for first, case in itertools.product(self._first_stages, found):
            for own, ahead in zip(case, first.healths(), strict=True):
                own.fallbacks += ahead.fallbacks
                own.first_fallback = ahead.first_fallback or own.first_fallback
                if ahead.lost_runs:
                    own.lost_runs, own.first_loss = 1, ahead.first_loss
        return found

    def _last_healths(self) -> list[list[health.Health]]:
        if not self._monitors:
            return [[health.Health(runs=1) for _ in self._realizations] for _ in self._setups]

        def judged(case: int, run: int, history: health.History) -> health.Health:
            setup, noise = self._noise.of_loop(case, run)
            label = f" in realization {self._realizations[run].number}" * (setup.realizations > 1)
            return health.judge(setup, history, noise, label)

        cases = enumerate(self._monitors[0].histories())
        return [[judged(case, *item) for item in enumerate(runs)] for case, runs in cases]

    def tallies(self) -> list[Tally]:
        """Each case's statistics, once it has run to the end."""
        spectra = [spectrum for x in self._turbulence for spectrum in x.spectra.finish()]
        tallies = [tally for observer in self._science for tally in observer.finish(*spectra)]
        for tally, healths in zip(tallies, self.healths(), strict=True):
            for one in healths:
                tally.health.merge(one)
        for observer in self._histories:
            for tally, samples in zip(tallies[observer.path.cases], observer.finish(), strict=True):
                tally.history = samples
        if isinstance(self._controller, CustomControllers):
            for case, tally in enumerate(tallies):
                tally.controllers = self._controller.of_case(case)
        return tallies
