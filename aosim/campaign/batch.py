"""Runs cases that can share their turbulence, one realization at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from aosim.arrays import Array
from aosim.campaign import stages
from aosim.campaign.observers import DivergenceGuard, ScienceObserver, Tally, TurbulenceObserver
from aosim.campaign.recording import Recorder
from aosim.campaign.residual import Residual
from aosim.control.design import Design
from aosim.loop.pipeline import run_pipeline
from aosim.loop.stages import Observer
from aosim.loop.timing import StageTimes
from aosim.optics.entrance import Entrance
from aosim.optics.mirror import FourierMirror
from aosim.scenario import derived
from aosim.scenario.schema import Case

Writer = Callable[[str, Array], None]


@dataclass(frozen=True)
class Execution:
    """How a batch is run. None of it changes a result."""

    threads: int
    block_frames: int
    times: StageTimes = field(default_factory=StageTimes)
    advance: Callable[[int], None] = lambda frames: None  #: told of frames done, over all loops


def run_realization(
    cases: Sequence[Case],
    designs: Sequence[Design],
    mirror: FourierMirror,
    render: Callable[[int, Array], None],
    realization: int,
    writers: Sequence[Writer | None],
    execution: Execution,
) -> list[Tally]:
    """Close every case's loop on the turbulence that `render` draws, and gather its statistics."""
    setups, times = [case.setup for case in cases], execution.times
    analysed, pupil = derived.analysed_frames(setups[0]), mirror.grid.pupil
    noise = [derived.noise_rms(setup) for setup in setups]
    guard = DivergenceGuard([case.name for case in cases], noise, setups[0].loop.rate)
    turbulence = TurbulenceObserver(mirror.grid, analysed, times)

    def residual(loop: int) -> Residual:
        camera = stages.build_camera(setups[loop], pupil)
        return Residual(loop, mirror, camera, setups[loop].science.spatial_filter)

    science = [ScienceObserver(residual(loop), analysed, times) for loop in range(len(cases))]
    observers: list[Observer] = [guard, turbulence, *science]
    for loop, write in enumerate(writers):
        if write is not None:
            observers.append(Recorder(residual(loop), derived.strides(setups[loop]), write, times))
    run_pipeline(
        Entrance(render, mirror.grid, times),
        stages.build_feedback(setups, designs, mirror, realization),
        observers,
        analysed.stop,
        execution.block_frames,
        execution.threads,
        times,
        lambda frames: execution.advance(frames * len(cases)),
    )
    del observers  # so that each analyzer's buffers are freed as soon as it is finished
    open_loop = turbulence.spectrum.finish()
    return [science.pop(0).finish(open_loop) for _ in cases]
