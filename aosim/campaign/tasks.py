"""The unit of work: one batch, which any process can run, and resume from its checkpoint."""

import contextlib
import dataclasses
import itertools
import json
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aosim.backends.device import Device
from aosim.campaign.saved_totals import read_basis
from aosim.control.custom import CustomControllers
from aosim.control.design import Design
from aosim.errors import InputError, SimulationError, warn
from aosim.loop.pipeline import Execution
from aosim.loop.stages import EVERY_CASE, Controller, Diverged
from aosim.results import archives
from aosim.results.chunks import StreamWriter
from aosim.results.workspace import Lease
from aosim.scenario import derived, kinds
from aosim.scenario.schema import Case
from aosim.support import state
from aosim.system import sensors
from aosim.system.batch import BatchRun
from aosim.system.build import build_system
from aosim.system.controllers import build_controller
from aosim.system.health import Health
from aosim.system.loops import Calibrated
from aosim.system.mirrors import mirror_inputs
from aosim.system.observers import Failure, Tally
from aosim.system.preparing import calibrate, design_controllers
from aosim.system.realizations import Realization

#: Told of a task's frames, over all its loops: those that it resumed from, and those done now.
Report = Callable[[int, int], None]

_CHECKPOINT_SECONDS = 40.0
_LEASE_SECONDS = 1.0
_WORK_PER_SAVING = 12  # the least time between checkpoints, over the time that one takes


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
    #: The reasons, by the case's name, of those that have diverged and are no longer run.
    failures: Mapping[str, str] = field(default_factory=dict)

    def running(self) -> "Task":
        """The task with only the cases that have not failed."""
        kept = [case.name not in self.failures for case in self.cases]
        cases, designs = (
            itertools.compress(self.cases, kept),
            itertools.compress(self.designs, kept),
        )
        return dataclasses.replace(self, cases=list(cases), designs=list(designs))

    @property
    def numbers(self) -> range:
        """The numbers of its realizations."""
        return range(self.realizations[0].number, self.realizations[-1].number + 1)

    @property
    def frames(self) -> int:
        """Its frames over all its loops."""
        loops = len(self.cases) * len(self.realizations)
        return loops * derived.analysed_frames(self.cases[0].stage).stop


class Outcome(NamedTuple):
    """What a task returns."""

    tallies: list[Tally | Failure]  #: of each case, if the task analyses
    stage_seconds: dict[str, float]
    healths: Sequence[Health] = ()  #: of each episode, if it does not


def _saved_failures(lease: Lease | None) -> dict[str, str] | None:
    """The failures that a task's checkpoint leaves out, or None if it has no whole one."""
    if lease is None or not (path := lease.checkpoint).exists():
        return None
    if not archives.is_whole(path):
        warn(f"{path}: is damaged, so its part of the work is done again.")
        return None
    with archives.read_archive(path) as arrays:
        return dict(json.loads(str(arrays.get("failures", "{}"))))


class TaskRunner:
    """The runner of tasks on one device, so many `together`. It keeps their last calibrations."""

    def __init__(self, device: Device, threads: int, together: int = 1) -> None:
        self.device, self._threads, self._together = device, threads, together
        self._calibrating = threading.Lock()
        self._calibrated: dict[object, Calibrated] = {}

    def _calibrate(self, task: Task) -> Calibrated:
        setup = task.cases[0].stage
        is_trained = kinds.sensor(setup).forms_image or setup.upstream is not None
        optics = sensors.sensing_inputs if is_trained else mirror_inputs
        key = optics(setup), setup.mirror.stroke, task.basis, task.lease and task.lease.token
        with self._calibrating:
            if key not in self._calibrated:
                while len(self._calibrated) >= self._together:  # before the next one is built
                    del self._calibrated[next(iter(self._calibrated))]
                factors = read_basis(task.basis) if task.basis else None
                self._calibrated[key] = calibrate(self.device, setup, factors, self._threads)
            return self._calibrated[key]

    def _build(self, task: Task, execution: Execution) -> BatchRun:
        setups, calibrated = [case.stage for case in task.cases], self._calibrate(task)
        keeps_images = task.controller is not None or any(x.record.sensor_image for x in setups)
        system = build_system(setups, task.realizations, calibrated, execution, keeps_images)
        runs, designs = len(task.realizations), task.designs
        controller: Controller
        if task.controller is not None:
            known = calibrated.sensor.reconstructor if calibrated.sensor else None
            controller = CustomControllers(self.device, task.controller, (len(setups), runs), known)
        else:
            if not designs:  # which no more know of a drawn error in the sensor's gain
                own = task.realizations[0].setup.model_copy(update={"sensor": setups[0].sensor})
                designs = design_controllers([own], execution.threads)
            controller = build_controller(setups, designs, calibrated, task.realizations)
        writers = {name: StreamWriter(path, task.numbers) for name, path in task.stores.items()}
        parts = system, controller, writers, execution
        return BatchRun(task.cases, task.realizations, *parts, task.analyse, designs)

    def _to_the_end(self, task: Task, run: BatchRun, report: Callable[[int, int], None]) -> None:
        """`report` is told of one loop's frames."""
        lease, resumed, checked, interval = task.lease, run.frame, time.monotonic(), task.interval
        report(resumed, resumed)

        def go_on(frames_done: int) -> bool:
            nonlocal checked
            report(resumed, frames_done)
            if lease is not None and time.monotonic() > checked + _LEASE_SECONDS:
                lease.check()
                checked = time.monotonic()
            return time.monotonic() < due

        while run.frame < run.frames:
            due = time.monotonic() + interval
            run.run(go_on)
            if lease is not None and run.frame < run.frames:
                began, failures = time.monotonic(), np.array(json.dumps(task.failures))
                arrays = itertools.chain([("failures", failures)], state.snapshot(self.device, run))
                archives.write_archive(lease.checkpoint, arrays)
                if task.interval:  # an interval of 0 asks for every one
                    interval = max(task.interval, _WORK_PER_SAVING * (time.monotonic() - began))

    def run(self, task: Task, report: Report, threads: int | None = None) -> Outcome:
        """Run a task from its checkpoint, if it has one, to its end, on `threads` or all of them.

        When a case diverges, the others begin again without it, so that nothing of it reaches them.
        """
        lease, loops = task.lease, len(task.cases) * len(task.realizations)
        threads = (threads or self._threads) if self.device.kind == "cpu" else 1
        execution = Execution(threads, task.block_frames)
        tallies: dict[str, Tally] = {}
        with lease.held() if lease else contextlib.nullcontext(), self.device.task():
            saved = _saved_failures(lease)
            failures = {**(saved or {}), **task.failures}
            while (rest := dataclasses.replace(task, failures=failures).running()).cases:
                with contextlib.closing(self._build(rest, execution)) as run:
                    if lease is not None and saved == failures:
                        with archives.read_archive(lease.checkpoint) as arrays:
                            state.restore(self.device, run, arrays)
                    try:
                        self._to_the_end(rest, run, lambda a, b: report(a * loops, b * loops))
                    except Diverged as error:
                        if not task.analyse:
                            raise SimulationError(str(error)) from None
                        for index, case in enumerate(rest.cases):
                            if reason := error.reasons.get(index, error.reasons.get(EVERY_CASE)):
                                failures[case.name] = reason
                    else:
                        if not task.analyse:
                            return Outcome([], dict(execution.times.seconds), run.healths()[0])
                        tallies = {
                            x.name: y for x, y in zip(rest.cases, run.tallies(), strict=True)
                        }
                        break
                del run  # before the next is built
        ends = [tallies.get(x.name) or Failure(failures[x.name]) for x in task.cases]
        return Outcome(ends, dict(execution.times.seconds))
