"""Simulates a scenario from end to end."""

import dataclasses
import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from aosim import machine
from aosim.campaign import arguments, executors, planning, saved_totals
from aosim.campaign.arguments import Progress
from aosim.campaign.progress import FrameCounter
from aosim.campaign.tasks import Task, checkpoint_seconds
from aosim.control.custom import fingerprint
from aosim.control.design import Design
from aosim.errors import InputError, warn
from aosim.extend import Coronagraph, SensorOptics
from aosim.results import folder, saving
from aosim.results.streams import create_store
from aosim.results.types import Result
from aosim.results.workspace import Workspace, bytes_used, was_begun
from aosim.scenario import derived, own_optics, pupils
from aosim.scenario.loading import with_custom_controller
from aosim.scenario.schema import Scenario
from aosim.system import sensors
from aosim.system.case_result import case_result
from aosim.system.controllers import design_controllers
from aosim.system.mirrors import basis_factors
from aosim.system.realizations import Realization


def simulate(
    scenario: Scenario,
    out: str | os.PathLike[str] | None = None,
    *,
    controller: Any = None,
    sensor: SensorOptics | None = None,
    coronagraph: Coronagraph | None = None,
    device: str = "auto",
    force: bool = False,
    resume: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run every case and realization of a scenario from `aosim.load`.

    With `out`, the result and its report are written to that folder; `force` lets them replace a
    finished result, and `resume` goes on from the folder's checkpoints. `controller` is your own,
    with a method step(frame) that returns a command. `device` is "auto", "cpu", "gpu" or "gpu:N".
    `threads` defaults to every core. `workers` starts a local Dask cluster, and `scheduler` is the
    address of an existing one. `progress(done, total)` is told of frames, first when the set-up is
    over.

    `sensor` and `coronagraph` are your own optics, as described in `aosim.extend`.
    """
    arguments.require_scenario(scenario, "simulate")
    if controller is not None:
        fingerprint(controller)
        scenario = with_custom_controller(scenario)
    else:
        arguments.require_own_controllers(scenario)
    keys_alone = own_optics.with_own_kinds(scenario, sensor=sensor, coronagraph=coronagraph)
    scenario = own_optics.attach(keys_alone, sensor=sensor, coronagraph=coronagraph)
    arguments.warn_of_unused(scenario, "a run", ("model", "dataset", "randomize"))
    if out is None and any(derived.strides(case.setup) for case in scenario.cases):
        raise InputError(
            f"{scenario.source}: [record] or [detector] needs a folder to write to. Give out=..."
        )
    if out is None and resume:
        raise InputError("resume: needs the folder to resume. Give out=...")
    target, entries = None if out is None else Path(out), saving.run_entries(scenario)
    if target is not None and not (resume or was_begun(target)):
        folder.require_free(target, entries, force)
    with ExitStack() as stack:
        executor = stack.enter_context(executors.open_executor(device, threads, workers, scheduler))
        space = None
        if target is not None:
            space = stack.enter_context(
                Workspace.open(target, scenario, "run", entries, force, resume)
            )
            if space.finished(scenario) is not None:
                return saving.open_result(target)
        used = 0 if target is None else bytes_used(target)
        planning.require_room(scenario, executor, target, executor.local_processes, used)
        result = _Run(scenario, controller, executor, space, threads or machine.cores()).finish(
            progress
        )
        if space is not None:
            saving.save_result(result, space.files)
            space.publish(replace=True)
    arguments.warn_of_doubts(result)
    pairs = zip(result.cases, keys_alone.cases, strict=True)
    cases = tuple(dataclasses.replace(case, setup=keys.setup) for case, keys in pairs)
    return dataclasses.replace(result, scenario=keys_alone, cases=cases)


class _Run:
    """Plans and designs a run, or takes up the plan and designs that its workspace has."""

    def __init__(
        self,
        scenario: Scenario,
        controller: Any,
        executor: executors.TaskExecutor,
        space: Workspace | None,
        threads: int,
    ) -> None:
        self._scenario, self._controller = scenario, controller
        self._executor, self._space = executor, space
        own = "none" if controller is None else fingerprint(controller)
        self._interval = math.inf if space is None or own is None else checkpoint_seconds()
        if space is not None and own is None:
            warn("The controller cannot be pickled, so this run saves no checkpoints.")
        if space is not None and "plan" in space.facts:
            arguments.require_device(space, executor.kind)
            if space.facts["controller"] != own:
                raise InputError(
                    f"{space.out}: was begun with another controller. Give the same one."
                )
            self._batches = planning.restore_plan(scenario, space.facts["plan"])
            self._designs = [
                saved_totals.read_designs(self._setup_path(index), len(batch.cases))
                for index, batch in enumerate(self._batches)
            ]
            executors.announce(executor)
            return
        executors.announce(executor)
        self._batches = planning.plan(scenario, executor)
        try:  # all designs come first, so that an unstable one is refused before any long work
            self._designs = [self._design(batch, threads) for batch in self._batches]
        except InputError as error:
            raise InputError(f"{scenario.source}: {error}") from None
        if space is not None:
            self._lay_out()
            plan = planning.describe_plan(self._batches)
            space.begin(scenario, {"device": executor.kind, "controller": own, "plan": plan})

    @staticmethod
    def _design(batch: planning.Batch, threads: int) -> list[Design]:
        setups = [case.setup for case in batch.cases]
        sensors.calibration_of(setups[0], None, threads)  # once, before any worker needs it
        return [] if setups[0].controller.kind == "custom" else design_controllers(setups, threads)

    def _setup_path(self, index: int) -> Path:
        assert self._space is not None
        return self._space.saved / "setup" / f"{index}.npz"

    def _stores(self, batch: planning.Batch) -> dict[str, Path]:
        space, recording = self._space, [x.name for x in batch.cases if derived.strides(x.setup)]
        return {name: space.files / name / folder.STREAMS for name in recording if space}

    def _lay_out(self) -> None:
        self._setup_path(0).parent.mkdir()
        for index, batch in enumerate(self._batches):
            stores, first = self._stores(batch), batch.cases[0].setup
            basis = basis_factors(first) if stores else {}
            saved_totals.write_setup(self._setup_path(index), self._designs[index], basis)
            for case in batch.cases:
                if case.name in stores:
                    records = "realization", first.realizations
                    create_store(stores[case.name], case.setup, pupils.pupil_mask(first), records)

    def _tasks(self, finished: Sequence[int]) -> Iterator[Task]:
        for index, batch in enumerate(self._batches):
            space, stores, designs = self._space, self._stores(batch), self._designs[index]
            for numbers in batch.realizations(finished[index]):
                yield Task(
                    batch.cases,
                    [Realization(batch.cases[0].setup, number) for number in numbers],
                    batch.block_frames,
                    designs,
                    None if designs else self._controller,
                    stores=stores,
                    basis=self._setup_path(index) if stores else None,
                    lease=space.lease(f"loops-{index}-{numbers.start}") if space else None,
                    interval=self._interval,
                )

    def finish(self, progress: Progress | None) -> Result:
        saved = saved_totals.SavedTotals(self._space, self._interval)
        executor = self._executor
        results = {}
        finished = [saved.finished(index) for index in range(len(self._batches))]
        total = sum(x.frames(x.cases[0].setup.realizations) for x in self._batches)
        done = sum(x.frames(count) for x, count in zip(self._batches, finished, strict=True))
        counter, seconds = FrameCounter(total, done, progress), Counter[str]()
        outcomes = executor.outcomes(self._tasks(finished), counter)
        for index, batch in enumerate(self._batches):
            totals = saved.totals(index, len(batch.cases)) if finished[index] else []
            # In order, whichever worker ends first, so that the sums round the same way.
            for numbers in batch.realizations(finished[index]):
                task, (tallies, stage_seconds) = next(outcomes)
                seconds.update(stage_seconds)
                for running_total in totals:
                    running_total.merge(tallies.pop(0))
                totals = totals or tallies
                saved.note(index, numbers.stop, totals, task.lease)
            designs: Sequence[Design | None] = self._designs[index] or [None] * len(totals)
            for case, design, tally in zip(batch.cases, designs, totals, strict=True):
                results[case.name] = case_result(case, design, tally)
            del totals, tally
        next(outcomes, None)  # which reports the last task's end
        return Result(
            self._scenario,
            tuple(results[case.name] for case in self._scenario.cases),
            method="simulation",
            device=executor.kind,
            device_name=executor.name,
            frames_per_second=counter.frames_per_second(),
            stage_seconds=dict(seconds) if executor.kind == "cpu" else {},  # a GPU only queues
        )
