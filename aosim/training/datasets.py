"""Writes data sets of varied episodes, for training."""

import contextlib
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from aosim.backends.cpu.device import CPU
from aosim.campaign import executors, planning, saved_totals
from aosim.campaign.progress import FrameCounter
from aosim.campaign.tasks import Task, checkpoint_seconds
from aosim.errors import InputError, warn
from aosim.extend import Coronagraph, SensorOptics
from aosim.readers.quantities import Count
from aosim.results import episodes as files
from aosim.results import folder
from aosim.results.streams import stored_bytes
from aosim.results.workspace import Workspace, bytes_used, was_begun
from aosim.scenario import arguments, derived, own_optics, pupils, revisions
from aosim.scenario.randomize import episode_setup
from aosim.scenario.schema import Scenario, Setup
from aosim.support import machine
from aosim.support.arrays import Array
from aosim.support.atomic import replacing
from aosim.system import convergence, memory
from aosim.system.mirrors import basis_factors, build_mirror
from aosim.system.preparing import design_controllers
from aosim.system.realizations import Realization

_MOST_TOGETHER = 64  # episodes in a GPU's batch


def write_dataset(
    scenario: Scenario,
    out: str | os.PathLike[str],
    episodes: int,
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
    progress: arguments.Progress | None = None,
) -> Path:
    """Record `episodes` runs drawn from the scenario's [randomize], and return the store's path.

    With `resume`, a larger count extends a set. The other arguments are those of `simulate`.
    """
    arguments.require_one_case(scenario, "write_dataset")
    scenario = arguments.with_controller(scenario, controller)
    scenario = own_optics.with_own_kinds(scenario, sensor=sensor, coronagraph=coronagraph)
    scenario = own_optics.attach(scenario, sensor=sensor, coronagraph=coronagraph)
    try:
        episodes = Count(1, 10**7)(episodes)
    except ValueError as error:
        raise InputError(f"episodes: {error}") from None
    if not derived.strides(scenario):
        raise InputError(
            f"{scenario.source}: record: names no stream, so the episodes would be empty. Add one, "
            "like --set record.measurement=1."
        )
    arguments.warn_of_unused(scenario, "a data set", ("realizations", "model", "sensitivity"))
    target = Path(out)
    if not (resume or was_begun(target)):
        folder.require_free(target, files.ENTRIES, force)
    demand, doubts = planning.dataset_demand(scenario, episodes), []
    with (
        executors.open_executor(device, threads, workers, scheduler, demand) as executor,
        Workspace.open(target, scenario, "dataset", files.ENTRIES, force, resume) as space,
    ):
        summary, scenario = space.finished(), space.scenario
        published = 0 if summary is None else int(summary["episodes"])
        saved = saved_totals.SavedTotals(space, checkpoint_seconds())
        if (finished := max(published, saved.finished(0))) > episodes:
            raise InputError(
                f"{target}: already has {finished} episodes. Ask for at least as many."
            )
        if episodes > published:
            writing = _Writing(
                scenario,
                controller,
                episodes,
                published,
                executor,
                space,
                threads or machine.cores(),
            )
            doubts = writing.finish(saved, finished, progress)
    for doubt in doubts:
        warn(doubt)
    return target / folder.EPISODES


def _mode_shapes(setup: Setup, basis: Path) -> Array:
    mirror = build_mirror(CPU, setup, saved_totals.read_basis(basis))
    pupil = mirror.grid.pupil
    shapes = np.empty((mirror.modes, *pupil.mask.shape), np.float32)
    for start in range(0, mirror.modes, 64):
        unit = np.eye(len(shapes[start : start + 64]), mirror.modes, start, np.float32)
        shapes[start : start + 64] = pupil.unfold(mirror.shape(unit))
    return shapes


class _Writing:
    """Lays out a set of `count` episodes, of which `published` are already in the folder."""

    def __init__(
        self,
        scenario: Scenario,
        controller: Any,
        count: int,
        published: int,
        executor: executors.TaskExecutor,
        space: Workspace,
        threads: int,
    ) -> None:
        self._scenario, self._count, self._published = scenario, count, published
        self._executor, self._space, nominal = executor, space, scenario.cases[0].stage
        self._controller, earlier = controller, space.finished() or space.facts
        self._own = arguments.controller_facts(
            space.out, controller, earlier if "inputs" in earlier else None
        )
        if "plan" in space.facts:
            arguments.require_device(space, executor.kind)
            (self._batch,) = planning.restore_plan(scenario, space.facts["plan"])
        else:
            is_alone = executor.kind == "cpu" or scenario.dataset.design == "each"
            runs = 1 if is_alone else min(count, _MOST_TOGETHER)
            self._batch = planning.plan_episodes(scenario, executor, runs)
        self._require_room()
        executors.announce(executor)
        self._basis = (space.out.absolute() if published else space.files) / folder.SETUP
        if not (published or "plan" in space.facts):
            try:
                designs = design_controllers([nominal], threads) if controller is None else []
            except InputError as error:
                raise InputError(f"{scenario.source}: {error}") from None
            saved_totals.write_setup(self._basis, designs, basis_factors(nominal))
        self._designs = saved_totals.read_designs(self._basis, 1) * (
            scenario.dataset.design == "nominal"
        )
        shapes = _mode_shapes(nominal, self._basis)
        setups = map(self._setup, range(count))
        files.create_episodes(space.files, scenario, setups, pupils.pupil_mask(nominal), shapes)
        space.begin(
            scenario,
            {"device": executor.kind, "plan": planning.describe_plan([self._batch])} | self._own,
        )

    def _setup(self, number: int) -> Setup:
        return episode_setup(self._scenario.cases[0].setup, self._scenario.randomize, number)

    def _require_room(self) -> None:
        setup, batch, executor = self._scenario.cases[0].stage, self._batch, self._executor
        shapes = 4 * derived.modes(setup) * setup.telescope.pixels**2
        needed = memory.host_bytes([setup], batch.runs, batch.block_frames, executor.kind)
        if processes := executor.local_processes:
            needed = needed * processes + shapes + 1000 * self._count
            planning.require_memory(self._scenario.source, needed, processes)
        disk = (self._count - self._published) * stored_bytes(setup) + 1.3 * shapes + 5e6

        out = self._space.out
        planning.require_disk(self._scenario.source, disk - bytes_used(out), out, "fewer episodes")

    def _tasks(self, finished: int) -> Iterator[Task]:
        batch, space = self._batch, self._space
        for first in range(finished, self._count, batch.runs):
            numbers = range(first, min(first + batch.runs, self._count))
            yield Task(
                batch.cases,
                [Realization(self._setup(number).last_stage, number) for number in numbers],
                batch.block_frames,
                self._designs,
                self._controller,
                analyse=False,
                stores={batch.cases[0].name: space.files / folder.EPISODES},
                basis=self._basis,
                lease=space.lease(f"episodes-{numbers.start}-{numbers.stop}"),
                interval=checkpoint_seconds() if self._own["controller"] else math.inf,
            )

    def finish(
        self, saved: saved_totals.SavedTotals, finished: int, progress: arguments.Progress | None
    ) -> list[str]:
        """Record the episodes and publish the set. It returns the warnings about it."""
        executor, space, nominal = self._executor, self._space, self._scenario.cases[0].stage
        counter = FrameCounter(
            self._batch.frames(self._count), self._batch.frames(finished), progress
        )
        # Those of earlier episodes are kept, so that a resumed or extended set still names them.
        noted = space.saved / "troubled.json"
        troubled = dict((space.finished() or {}).get("troubled_episodes", {}))
        troubled |= json.loads(noted.read_bytes()) if noted.exists() else {}
        with contextlib.closing(executor.outcomes(self._tasks(finished), counter)) as outcomes:
            for task, outcome in outcomes:
                pairs = zip(task.numbers, outcome.healths, strict=True)
                if new := {str(n): text for n, x in pairs if (text := " ".join(x.doubts()))}:
                    with replacing(noted) as file:
                        file.write(json.dumps(troubled := troubled | new).encode())
                saved.note(0, task.numbers.stop, [], task.lease)
        facts = {
            "episodes": self._count,
            "device": executor.kind,
            "device_name": executor.name,
            "frames_per_second": counter.frames_per_second(),
            "troubled_episodes": troubled,
        } | self._own
        files.save_summary(space.files, self._scenario, facts)
        files.drop_records_from(space.files, self._scenario, self._count)
        space.publish(replace=not self._published)
        doubts = [*convergence.doubts(nominal), *revisions.doubts(nominal)]
        for number, text in list(troubled.items())[:1]:
            doubts.append(
                f"Episode {number}: {text} The summary's troubled_episodes lists all "
                f"{len(troubled)} such episodes."
            )
        return doubts
