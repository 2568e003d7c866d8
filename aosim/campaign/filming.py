"""Runs one loop for a short time, and keeps some of its frames for a movie."""

from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from aosim.backends.cpu.device import CPU
from aosim.campaign import planning
from aosim.errors import InputError, SimulationError, warn, warn_of
from aosim.loop.pipeline import Execution
from aosim.loop.stages import Diverged
from aosim.report.movie import Footage
from aosim.scenario import arguments, checks, own_optics
from aosim.scenario.cases import CaseSpec, case_spec
from aosim.scenario.schema import Detector, Record, Scenario, Setup
from aosim.support import machine
from aosim.support.arrays import Array, round_up
from aosim.system import atmosphere, room
from aosim.system.batch import BatchRun
from aosim.system.loops import Loops
from aosim.system.preparing import calibrate, design_controllers
from aosim.system.stage import Control

MOST_PICTURES = 1000


class _Kept:
    """A writer that keeps each stream's rows from the row `first` on."""

    def __init__(self, first: int) -> None:
        self._first = first
        self.rows = dict[str, list[Array]]()

    def write(self, name: str, first: int, frames: Array) -> None:
        self.rows.setdefault(name, []).extend(frames[max(0, self._first - first) :, 0].copy())

    def flush(self) -> None:
        pass


def _filmed_case(setup: Setup, count: int, stride: int) -> tuple[CaseSpec, range]:
    """A case that records `count` frames after settling and then stops, and those frames."""
    whole = case_spec(setup)
    stage = whole.instrument.stage
    first = round_up(whole.analysed_frames.start, stride)
    shown = range(first, first + count * stride, stride)
    streams = ["phase", "intensity"]
    if stage.has_real_sensor:
        streams.append("sensor_image")
    changes = {
        "record": Record.model_validate(dict.fromkeys(streams, stride)),
        "detector": Detector(),
        "duration": max(shown.stop, shown.start + checks.FEWEST_FRAMES) / stage.rate,
        "realizations": 1,
    }
    return case_spec(setup.model_copy(update=changes)), shown


def film(
    scenario: Scenario, count: int, stride: int, progress: Callable[[int, int], None]
) -> Footage:
    """`count` frames of the first case, `stride` frames apart, from the end of its settling."""
    if not 2 <= count <= MOST_PICTURES:
        raise InputError(f"--frames: {count} will not do. Give from 2 to {MOST_PICTURES}.")
    if stride < 1:
        raise InputError(f"--stride: {stride} is too few frames. Give 1 or more.")
    arguments.require_own_controllers(scenario)
    own_optics.require_none(scenario.cases[0].setup)
    if len(scenario.cases) > 1:
        warn(
            f"The movie shows the first case, {scenario.cases[0].name}. Choose another with --set."
        )
    arguments.warn_of_unused(scenario, "a movie", ("model", "dataset", "randomize"))

    case, shown = _filmed_case(scenario.cases[0].setup, count, stride)
    instrument = case.instrument
    batch = planning.alone(case, "cpu")
    room.require_memory(scenario.source, batch.host_bytes("cpu"))
    threads = machine.cores()
    loops = Loops([case], [0])
    kept = _Kept(shown.start // stride)

    def go_on(done: int) -> bool:
        progress(done, case.frames)
        return True

    with threadpool_limits(1, "blas"):
        calibrated = calibrate(CPU, instrument, None, threads)
        control = Control(design_controllers([instrument], threads))
        execution = Execution(threads, batch.block_frames)
        run = BatchRun(loops, calibrated, control, execution, {case.name: kept}, analyse=False)
        try:
            go_on(0)
            run.run(go_on)
        except Diverged as error:
            raise SimulationError(str(error)) from None
        finally:
            run.close()
    warn_of(run.healths()[0][0].warnings())

    pupil = calibrated.mirror.grid.pupil
    render = atmosphere.build_sky(loops, pupil, instrument.by_stage()[0].sensor_sightlines()[:1])
    padded = CPU.zeros(count, 1, 1, pupil.pixels, round_up(pupil.pixels))
    for frame, out in zip(shown, padded, strict=True):
        render(frame, out)
    turbulence = padded[:, 0, 0, :, : pupil.pixels]
    streams = {name: np.array(frames[:count]) for name, frames in kept.rows.items()}
    times = np.array(shown) / instrument.stage.rate
    return Footage(instrument, times, pupil.mask > 0, turbulence, **streams)
