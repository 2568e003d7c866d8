"""A batch as it runs: cases that share their turbulence, in some of their realizations."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

from aosim.loop.pipeline import Execution, run_pipeline
from aosim.loop.stages import Controller, Observer
from aosim.scenario import derived
from aosim.scenario.schema import Case
from aosim.system.build import System
from aosim.system.cameras import build_detector
from aosim.system.guard import DivergenceGuard
from aosim.system.observers import ScienceObserver, Tally, TurbulenceObserver
from aosim.system.realizations import Realization
from aosim.system.recording import Recorder, Writer


class BatchRun:
    """A `system` as it runs under a `controller`, with the observers that gather its results.

    `writers` has an entry for the name of each case that records. Without `analyse`, no statistics
    are gathered.
    """

    SAVED = "frame", "_feedback", "_controller", "_guard", "_turbulence", "_science", "_recorders"

    def __init__(
        self,
        cases: Sequence[Case],
        realizations: Sequence[Realization],
        system: System,
        controller: Controller,
        writers: Mapping[str, Writer],
        execution: Execution,
        analyse: bool = True,
    ) -> None:
        setups, times, runs = [case.setup for case in cases], execution.times, len(realizations)
        analysed, grid = derived.analysed_frames(setups[0]), system.science[0].mirror.grid
        self.frame, self.frames = 0, analysed.stop
        self._execution, self._controller = execution, controller
        self._entrance, self._feedback, paths = system
        self._guard = DivergenceGuard(grid.device, cases, realizations)
        self._turbulence = [TurbulenceObserver(grid, runs, analysed, times)] if analyse else []
        self._science = [ScienceObserver(x, runs, analysed, times) for x in paths if analyse]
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
        observers: list[Observer] = [self._guard, *self._turbulence]
        observers += [*self._recorders, *self._science]
        starts = range(self.frame, self.frames, self._execution.block_frames)
        stages = self._entrance, self._feedback, self._controller
        self.frame = run_pipeline(*stages, observers, starts, self._execution, go_on)

    def close(self) -> None:
        """Wait for any write that is under way."""
        self._disk.shutdown(cancel_futures=True)

    def tallies(self) -> list[Tally]:
        """Each case's statistics, once it has run to the end."""
        spectra = [spectrum for x in self._turbulence for spectrum in x.spectra.finish()]
        return [tally for observer in self._science for tally in observer.finish(*spectra)]
