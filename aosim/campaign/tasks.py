"""The unit of work: one batch, which any process can run, and resume from its checkpoint."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from aosim import state
from aosim.campaign.saved_totals import read_basis
from aosim.control.custom import CustomControllers
from aosim.control.design import Design
from aosim.device import Device
from aosim.errors import InputError, warn
from aosim.loop.pipeline import Execution
from aosim.loop.stages import Controller
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.results import archives
from aosim.results.chunks import StreamWriter
from aosim.results.workspace import Lease
from aosim.scenario import derived, kinds
from aosim.scenario.schema import Case
from aosim.system import sensors
from aosim.system.batch import BatchRun
from aosim.system.build import Calibrated, build_system, calibrate
from aosim.system.controllers import build_controller, design_controllers
from aosim.system.mirrors import mirror_inputs
from aosim.system.observers import Tally
from aosim.system.realizations import Realization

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
    """One batch of loops to run from start to end.

    `designs` are each case's. Without them, the user's `controller` runs, or else the task designs
    one for its only realization.
    """

    cases: Sequence[Case]
    realizations: Sequence[Realization]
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
        """The numbers of its realizations."""
        return range(self.realizations[0].number, self.realizations[-1].number + 1)

    @property
    def frames(self) -> int:
        """Its frames over all its loops."""
        loops = len(self.cases) * len(self.realizations)
        return loops * derived.analysed_frames(self.cases[0].setup).stop


class Outcome(NamedTuple):
    """What a task returns: each case's statistics, and the seconds that each stage took."""

    tallies: list[Tally]
    stage_seconds: dict[str, float]


class TaskRunner:
    """The runner of tasks on one device, which keeps the last calibration for the next task."""

    def __init__(self, device: Device, threads: int) -> None:
        self.device, self._threads = device, threads
        self._calibrated: dict[object, Calibrated] = {}

    def _calibrate(self, task: Task) -> Calibrated:
        setup = task.cases[0].setup
        optics = sensors.sensing_inputs if kinds.sensor(setup).forms_image else mirror_inputs
        key = optics(setup), setup.mirror.stroke, task.basis, task.lease and task.lease.token
        if key not in self._calibrated:
            self._calibrated = {}  # before the next one is built
            factors = read_basis(task.basis) if task.basis else None
            self._calibrated[key] = calibrate(self.device, setup, factors, self._threads)
        return self._calibrated[key]

    def _controller(self, task: Task, mirror: DeformableMirror) -> Controller:
        loops = len(task.cases), len(task.realizations)
        if task.controller is not None:
            return CustomControllers(self.device, task.controller, loops)
        designs = task.designs or design_controllers([task.realizations[0].setup], self._threads)
        return build_controller(designs, mirror, loops[1], task.cases[0].setup.loop.delay)

    @contextlib.contextmanager
    def _start(self, task: Task, execution: Execution) -> Iterator[BatchRun]:
        setups, calibrated = [case.setup for case in task.cases], self._calibrate(task)
        keeps_images = any(setup.record.sensor_image for setup in setups)
        system = build_system(setups, task.realizations, calibrated, execution, keeps_images)
        controller = self._controller(task, calibrated.mirror)
        writers = {name: StreamWriter(path, task.numbers) for name, path in task.stores.items()}
        run = BatchRun(
            task.cases, task.realizations, system, controller, writers, execution, task.analyse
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
        """Run a task from its checkpoint, if it has one, to its end."""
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
