"""A batch as it runs: a system, and the observers that gather its results."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor

from aosim.control.custom import CustomControllers
from aosim.loop.pipeline import Execution, run_pipeline
from aosim.loop.stages import Observer
from aosim.system.build import build_system
from aosim.system.cameras import build_detector
from aosim.system.guard import DivergenceGuard
from aosim.system.health import Health, Judge
from aosim.system.history import ContrastHistory
from aosim.system.loops import Loops
from aosim.system.monitor import LoopMonitor
from aosim.system.observers import ScienceObserver, Tally, TurbulenceObserver
from aosim.system.recording import Recorder, Writer
from aosim.system.stage import Calibrated, Control


class BatchRun:
    """Some loops as they run, with the observers that gather their results.

    `writers` has an entry for the name of each case that records. Without `analyse`, no statistics
    are gathered.
    """

    SAVED = "frame", "_feedback", "_controller", "_guard", "_turbulence", "_science", "_recorders"
    SAVED_SINCE = "_monitors", "_first_stages", "_histories"

    def __init__(
        self,
        loops: Loops,
        calibrated: Calibrated,
        control: Control,
        execution: Execution,
        writers: Mapping[str, Writer],
        analyse: bool = True,
    ) -> None:
        system = build_system(loops, calibrated, control, execution)
        mirror, self._feedback, controller = system.stage
        assert controller is not None
        self._controller = controller
        self._entrance = system.entrance
        self._first_stages = system.first_stages
        self._execution = execution
        self.frame = 0
        self.frames = loops.cases[0].frames

        upstream = system.first_stages[0].judge if system.first_stages else None
        self._judge = Judge(loops, calibrated.sensor, control.designs, upstream=upstream)
        self._guard = DivergenceGuard(mirror.grid.device, loops, self._judge.blame)
        self._monitors = []
        if self._judge.can_lose_lock or len(loops.nominal.pupil.petals()) > 1:
            self._monitors.append(LoopMonitor(mirror, loops))

        times = execution.times
        analysed = loops.cases[0].analysed_frames
        self._turbulence: list[TurbulenceObserver] = []
        self._science: list[ScienceObserver] = []
        self._histories: list[ContrastHistory] = []
        self._recorders: list[Recorder] = []
        self._disk = ThreadPoolExecutor(1)
        if analyse:
            self._turbulence.append(TurbulenceObserver(mirror.grid, loops.runs, analysed, times))
        for path in system.science:
            cases = loops.cases[path.cases]
            if analyse:
                self._science.append(ScienceObserver(path, loops.runs, analysed, times))
            if analyse and cases[0].instrument.may_learn:
                self._histories.append(ContrastHistory(path, cases[0]))
            if cases[0].strides():
                detector = build_detector(loops, path.cases)
                stores = [writers[case.name] for case in cases]
                recorder = Recorder(path, cases[0], loops.runs, detector, stores, self._disk, times)
                self._recorders.append(recorder)

    def run(self, go_on: Callable[[int], bool] = lambda frames_done: True) -> None:
        """Run to the end, or until soon after `go_on` says no. The state is then whole."""
        observers: list[Observer] = [self._guard, *self._monitors, *self._turbulence]
        observers += [*self._recorders, *self._science, *self._histories]
        starts = range(self.frame, self.frames, self._execution.block_frames)
        self.frame = run_pipeline(
            self._entrance,
            self._feedback,
            self._controller,
            observers,
            starts,
            self._execution,
            go_on,
        )

    def close(self) -> None:
        """Wait for any write that is under way."""
        self._disk.shutdown(cancel_futures=True)

    def healths(self) -> list[list[Health]]:
        """How the loops [case][realization] held, once they have run to the end."""
        histories = self._monitors[0].histories() if self._monitors else None
        cases = self._judge.healths(histories, self._controller)
        for first_stage in self._first_stages:
            for case in cases:
                for health, ahead in zip(case, first_stage.healths(), strict=True):
                    health.add_first_stage(ahead)
        return cases

    def tallies(self) -> list[Tally]:
        """Each case's statistics, once it has run to the end."""
        (open_loop,) = self._turbulence[0].spectra.finish()
        tallies = [tally for observer in self._science for tally in observer.finish(open_loop)]
        for tally, healths in zip(tallies, self.healths(), strict=True):
            for health in healths:
                tally.health.merge(health)
        for history in self._histories:
            for tally, samples in zip(tallies[history.path.cases], history.finish(), strict=True):
                tally.history = samples
        if isinstance(self._controller, CustomControllers):
            for case, tally in enumerate(tallies):
                tally.controllers = self._controller.of_case(case)
        return tallies
