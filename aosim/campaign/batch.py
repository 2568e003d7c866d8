"""A batch as it runs: cases that share their turbulence, in some of their realizations."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from aosim.campaign import sensing, stages
from aosim.campaign.guard import DivergenceGuard
from aosim.campaign.observers import ScienceObserver, Tally, TurbulenceObserver
from aosim.campaign.recording import Recorder, Writer
from aosim.campaign.residual import Residual
from aosim.loop.pipeline import run_pipeline
from aosim.loop.stages import Controller, Observer
from aosim.loop.timing import StageTimes
from aosim.optics.entrance import Entrance, Render
from aosim.optics.mirror import AnyMirror
from aosim.optics.real_sensor import Calibration
from aosim.scenario import derived
from aosim.scenario.schema import Case, Setup


@dataclass(frozen=True)
class Execution:
    """How a batch is run. None of it changes a result."""

    threads: int
    block_frames: int
    times: StageTimes = field(default_factory=StageTimes)


def observing_inputs(setup: Setup) -> str:
    """Neighbouring cases that agree in this can be imaged and recorded together."""
    return repr((setup.science, setup.record, setup.aberrations, setup.detector))


def _observed_together(setups: Sequence[Setup], kind: str) -> Iterator[slice]:
    """Apart, cases keep more of a CPU's cores busy; together, they need fewer of a GPU's
    launches."""
    start = 0
    for _, alike in itertools.groupby(setups, observing_inputs):
        count = len(list(alike))
        size = count if kind == "gpu" else 1
        yield from (slice(first, first + size) for first in range(start, start + count, size))
        start += count


class BatchRun:
    """Closes every case's loop on the turbulence that `render` draws for the `realizations`.

    `writers` has an entry for the name of each case that records. Without `analyse`, no statistics
    are gathered. A real sensor needs its `calibration`.
    """

    SAVED = "frame", "_feedback", "_controller", "_guard", "_turbulence", "_science", "_recorders"

    def __init__(
        self,
        cases: Sequence[Case],
        realizations: Sequence[stages.Realization],
        mirror: AnyMirror,
        render: Render,
        controller: Controller,
        writers: Mapping[str, Writer],
        execution: Execution,
        analyse: bool = True,
        calibration: Calibration | None = None,
    ) -> None:
        setups, times, runs = [case.setup for case in cases], execution.times, len(realizations)
        analysed, grid = derived.analysed_frames(setups[0]), mirror.grid
        self.frame, self.frames = 0, analysed.stop
        self._execution, self._controller = execution, controller
        self._source = Entrance(render, grid, runs, execution.block_frames, times)
        keeps_images = any(setup.record.sensor_image for setup in setups)
        self._feedback = sensing.build_feedback(
            setups, mirror, realizations, calibration, keeps_images, execution.threads
        )
        self._guard = DivergenceGuard(grid.device, cases, realizations)
        self._turbulence = [TurbulenceObserver(grid, runs, analysed, times)] if analyse else []
        self._science: list[ScienceObserver] = []
        self._recorders: list[Recorder] = []
        self._disk = ThreadPoolExecutor(1)
        for group in _observed_together(setups, grid.device.kind):
            setup = setups[group.start]
            camera = stages.build_camera(setup, grid.pupil)
            aberrations = stages.build_aberrations(setup, grid.pupil, realizations)
            residual = Residual(group, mirror, camera, setup.science.spatial_filter, aberrations)
            if analyse:
                self._science.append(ScienceObserver(residual, runs, analysed, times))
            if derived.strides(setup):
                own = [writers[case.name] for case in cases[group]]
                detector = stages.build_detector(setups, group, realizations)
                self._recorders.append(
                    Recorder(residual, setup, runs, detector, own, self._disk, times)
                )

    def run(self, go_on: Callable[[int], bool] = lambda frames_done: True) -> None:
        """Run to the end, or until soon after `go_on` says no. The state is then whole."""
        execution = self._execution
        observers: list[Observer] = [
            self._guard,
            *self._turbulence,
            *self._recorders,
            *self._science,
        ]
        self.frame = run_pipeline(
            self._source,
            self._feedback,
            self._controller,
            observers,
            range(self.frame, self.frames, execution.block_frames),
            execution.threads,
            execution.times,
            go_on,
        )

    def close(self) -> None:
        """Wait for any write that is under way."""
        self._disk.shutdown(cancel_futures=True)

    def tallies(self) -> list[Tally]:
        """Each case's statistics, once it has run to the end."""
        spectra = [spectrum for x in self._turbulence for spectrum in x.spectra.finish()]
        return [tally for observer in self._science for tally in observer.finish(*spectra)]
