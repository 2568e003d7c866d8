"""Runs a batch: cases that share their turbulence, in some of their realizations."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from aosim.campaign import stages
from aosim.campaign.guard import DivergenceGuard
from aosim.campaign.observers import ScienceObserver, Tally, TurbulenceObserver
from aosim.campaign.recording import Recorder, Writer
from aosim.campaign.residual import Residual
from aosim.control.design import Design
from aosim.loop.pipeline import run_pipeline
from aosim.loop.stages import Observer
from aosim.loop.timing import StageTimes
from aosim.optics.entrance import Entrance, Render
from aosim.optics.mirror import FourierMirror
from aosim.scenario import derived
from aosim.scenario.schema import Case, Setup


@dataclass(frozen=True)
class Execution:
    """How a batch is run. None of it changes a result."""

    threads: int
    block_frames: int
    times: StageTimes = field(default_factory=StageTimes)
    advance: Callable[[int], None] = lambda frames: None  #: told of frames done, over all loops


def observing_inputs(setup: Setup) -> str:
    """Neighbouring cases that agree in this can be imaged and recorded together."""
    return repr((setup.science, setup.record))


def _observed_together(setups: Sequence[Setup], threads: int) -> Iterator[slice]:
    """Apart, cases keep more cores busy; together, they need fewer calls."""
    start = 0
    for _, alike in itertools.groupby(setups, observing_inputs):
        count = len(list(alike))
        size = count if threads == 1 else 1
        yield from (slice(first, first + size) for first in range(start, start + count, size))
        start += count


def run_batch(
    cases: Sequence[Case],
    designs: Sequence[Design],
    mirror: FourierMirror,
    render: Render,
    realizations: range,
    writers: dict[str, Writer],
    execution: Execution,
) -> list[Tally]:
    """Close every loop on the turbulence that `render` draws, and gather each case's statistics.

    `writers` has an entry for the name of each case that records.
    """
    setups, times, runs = [case.setup for case in cases], execution.times, len(realizations)
    analysed, grid = derived.analysed_frames(setups[0]), mirror.grid
    turbulence = TurbulenceObserver(grid, runs, analysed, times)
    observers: list[Observer] = [DivergenceGuard(grid.device, cases), turbulence]
    science = []
    with ThreadPoolExecutor(1) as disk:
        for group in _observed_together(setups, execution.threads):
            setup = setups[group.start]
            camera = stages.build_camera(setup, grid.pupil)
            residual = Residual(group, mirror, camera, setup.science.spatial_filter)
            science.append(ScienceObserver(residual, runs, analysed, times))
            if strides := derived.strides(setup):
                own = [writers[case.name] for case in cases[group]]
                observers.append(Recorder(residual, strides, own, disk, times))
        run_pipeline(
            Entrance(render, grid, runs, execution.block_frames, times),
            stages.build_feedback(setups, designs, mirror, realizations),
            [*observers, *science],
            analysed.stop,
            execution.block_frames,
            execution.threads,
            times,
            lambda frames: execution.advance(frames * len(cases) * runs),
        )
    (open_loop,) = turbulence.spectra.finish()
    return [tally for observer in science for tally in observer.finish(open_loop)]
