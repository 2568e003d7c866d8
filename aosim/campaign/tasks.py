"""The unit of work: one batch, which any process can run, and resume from its checkpoint."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from aosim import state
from aosim.campaign import sensing, stages
from aosim.campaign.batch import BatchRun, Execution
from aosim.campaign.observers import Tally
from aosim.campaign.training import design_controllers
from aosim.control.custom import CustomControllers
from aosim.control.design import Design
from aosim.control.filters import ModalFilters
from aosim.control.prediction import WienerFilters
from aosim.device import Device
from aosim.errors import InputError, warn
from aosim.loop.stages import Controller
from aosim.optics.mirror import AnyMirror, FourierMirror
from aosim.optics.real_sensor import Calibration
from aosim.results import archives
from aosim.results.chunks import StreamWriter
from aosim.results.workspace import Lease
from aosim.scenario import derived
from aosim.scenario.schema import Case

#: Told of a task's frames, over all its loops: those that it resumed from, and those done now.
Report = Callable[[int, int], None]

_CHECKPOINT_SECONDS = 40.0
_LEASE_SECONDS = 1.0


def checkpoint_seconds() -> float:
    """How long a task runs between checkpoints."""
    text = os.environ.get("AOSIM_CHECKPOINT_SECONDS") or _CHECKPOINT_SECONDS
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise InputError(f"AOSIM_CHECKPOINT_SECONDS: {text!r} will not do. Give seconds, like 300.")


@dataclass(frozen=True)
class Task:
    """`designs` are each case's. Without them, the user's `controller` runs, or else the task
    designs one for its only realization."""

    cases: Sequence[Case]
    realizations: Sequence[stages.Realization]
    block_frames: int
    designs: Sequence[Design] = ()
    controller: Any = None
    analyse: bool = True
    stores: Mapping[str, Path] = field(default_factory=dict)  #: by the name of the case
    basis: Path | None = None  #: an archive with the modes that the stores are written in
    lease: Lease | None = None
    interval: float = float("inf")  #: s between checkpoints

    @property
    def numbers(self) -> range:
        return range(self.realizations[0].number, self.realizations[-1].number + 1)

    @property
    def frames(self) -> int:
        """Over all its loops."""
        loops = len(self.cases) * len(self.realizations)
        return loops * derived.analysed_frames(self.cases[0].setup).stop


class Outcome(NamedTuple):
    tallies: list[Tally]
    stage_seconds: dict[str, float]


class Workshop:
    """Runs tasks on one device, and keeps the last mirror for the next of them."""

    def __init__(self, device: Device, threads: int) -> None:
        self.device, self._threads = device, threads
        self._mirrors: dict[object, tuple[AnyMirror, Calibration | None]] = {}

    def _mirror(self, task: Task) -> tuple[AnyMirror, Calibration | None]:
        setup = task.cases[0].setup
        optics = stages.mirror_inputs if setup.sensor.kind == "ideal" else stages.sensing_inputs
        key = optics(setup), setup.mirror.stroke, task.basis, task.lease and task.lease.token
        if key not in self._mirrors:
            self._mirrors = {}  # before the next one is built
            factors = None
            if task.basis is not None:
                with archives.read_archive(task.basis) as arrays:
                    factors = archives.section(arrays, "basis.")
            calibration = sensing.calibration_of(setup, factors, self._threads)
            self._mirrors[key] = stages.build_mirror(self.device, setup, factors), calibration
        return self._mirrors[key]

    def _controller(self, task: Task, mirror: AnyMirror) -> Controller:
        loops = len(task.cases), len(task.realizations)
        if task.controller is not None:
            return CustomControllers(self.device, task.controller, loops)
        designs = task.designs or design_controllers([task.realizations[0].setup], self._threads)
        if designs[0].is_wiener:
            assert isinstance(mirror, FourierMirror)
            return WienerFilters(mirror, designs, loops[1])
        return ModalFilters(self.device, designs, loops[1], task.cases[0].setup.loop.delay)

    @contextlib.contextmanager
    def _start(self, task: Task, execution: Execution) -> Iterator[BatchRun]:
        mirror, calibration = self._mirror(task)
        run = BatchRun(
            task.cases,
            task.realizations,
            mirror,
            stages.build_sky(task.realizations, mirror.grid.pupil),
            self._controller(task, mirror),
            {name: StreamWriter(path, task.numbers) for name, path in task.stores.items()},
            execution,
            task.analyse,
            calibration,
        )
        with contextlib.closing(run):
            if task.lease is not None and (path := task.lease.checkpoint).exists():
                if archives.is_whole(path):
                    with archives.read_archive(path) as arrays:
                        state.restore(self.device, run, arrays)
                else:
                    warn(f"{path}: is damaged, so its part of the work is done again.")
            yield run

    def run(self, task: Task, report: Report) -> Outcome:
        lease, loops = task.lease, len(task.cases) * len(task.realizations)
        execution = Execution(self._threads if self.device.kind == "cpu" else 1, task.block_frames)
        with (
            lease.held() if lease else contextlib.nullcontext(),
            self._start(task, execution) as run,
        ):
            resumed, checked = run.frame * loops, time.monotonic()
            report(resumed, resumed)

            def go_on(frames_done: int) -> bool:
                nonlocal checked
                report(resumed, frames_done * loops)
                if lease is not None and time.monotonic() > checked + _LEASE_SECONDS:
                    lease.check()
                    checked = time.monotonic()
                return time.monotonic() < due

            while run.frame < run.frames:
                due = time.monotonic() + task.interval
                run.run(go_on)
                if lease is not None and run.frame < run.frames:
                    archives.write_archive(lease.checkpoint, state.snapshot(self.device, run))
            return Outcome(run.tallies(), dict(execution.times.seconds))
