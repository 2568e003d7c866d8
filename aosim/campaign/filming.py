"""Runs one loop for a short time, and keeps some of its frames for a movie."""

from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from aosim.backends.cpu.device import CPU
from aosim.campaign import planning
from aosim.errors import InputError, SimulationError, warn
from aosim.loop.pipeline import Execution
from aosim.loop.stages import Diverged
from aosim.report.movie import Footage
from aosim.scenario import arguments, checks, derived, kinds, own_optics, sky
from aosim.scenario.loading import with_setups
from aosim.scenario.schema import Detector, Record, Scenario
from aosim.support import machine
from aosim.support.arrays import Array, round_up
from aosim.system import atmosphere
from aosim.system.batch import BatchRun
from aosim.system.build import build_system
from aosim.system.controllers import build_controller
from aosim.system.preparing import calibrate, design_controllers
from aosim.system.realizations import Realization

MOST_PICTURES = 1000


class _Kept:
    """A writer that keeps each stream's rows from the row `first` on."""

    def __init__(self, first: int) -> None:
        self._first, self.rows = first, dict[str, list[Array]]()

    def write(self, name: str, first: int, frames: Array) -> None:
        self.rows.setdefault(name, []).extend(frames[max(0, self._first - first) :, 0].copy())

    def flush(self) -> None:
        pass


def film(
    scenario: Scenario, count: int, stride: int, progress: Callable[[int, int], None]
) -> Footage:
    """`count` frames of the first case, `stride` frames apart, from the end of its settling."""
    if not 2 <= count <= MOST_PICTURES:
        raise InputError(f"--frames: {count} will not do. Give from 2 to {MOST_PICTURES}.")
    if stride < 1:
        raise InputError(f"--stride: {stride} is too few frames. Give 1 or more.")
    arguments.require_own_controllers(scenario)
    own_optics.require_none(given := scenario.cases[0].setup)
    if len(scenario.cases) > 1:
        warn(
            f"The movie shows the first case, {scenario.cases[0].name}. Choose another with --set."
        )
    arguments.warn_of_unused(scenario, "a movie", ("model", "dataset", "randomize"))

    stage = given.last_stage
    first = -(-derived.analysed_frames(stage).start // stride)
    shown = range(first * stride, (first + count) * stride, stride)
    streams = ["phase", "intensity", *["sensor_image"] * kinds.sensor(stage).forms_image]
    changes = {
        "record": Record.model_validate(dict.fromkeys(streams, stride)),
        "detector": Detector(),
    }
    seconds = max(shown.stop, shown.start + checks.FEWEST_FRAMES) / stage.loop.rate
    short = given.model_copy(update=changes | {"duration": seconds, "realizations": 1})
    scenario = with_setups(scenario.model_copy(update={"cases": scenario.cases[:1]}), [short])
    (case,), threads, kept = scenario.cases, machine.cores(), _Kept(first)
    planning.require_memory(scenario.source, planning.run_demand(scenario).task_bytes("cpu"))

    def go_on(done: int) -> bool:
        progress(done, run.frames)
        return True

    with threadpool_limits(1, "blas"):
        stage, execution = case.stage, Execution(threads, planning.block_frames([case], "cpu"))
        calibrated, episode = calibrate(CPU, stage, None, threads), [Realization(stage, 0)]
        designs = design_controllers([stage], threads)
        system = build_system([stage], episode, calibrated, execution, True)
        controller = build_controller([stage], designs, calibrated, episode)
        run = BatchRun([case], episode, system, controller, {case.name: kept}, execution, False)
        try:
            go_on(0)
            run.run(go_on)
        except Diverged as error:
            raise SimulationError(str(error)) from None
        finally:
            run.close()
    for doubt in run.healths()[0][0].doubts():
        warn(doubt)

    pupil = calibrated.mirror.grid.pupil
    render = atmosphere.build_sky(episode, pupil, sky.sensor_views(stage.first_stage)[:1])
    turbulence = CPU.zeros(count, 1, 1, pupil.pixels, round_up(pupil.pixels))
    for frame, out in zip(shown, turbulence, strict=True):
        render(frame, out)
    rows = {name: np.array(frames[:count]) for name, frames in kept.rows.items()}
    times = np.array(shown) / stage.loop.rate
    return Footage(stage, times, pupil.mask > 0, turbulence[:, 0, 0, :, : pupil.pixels], **rows)
