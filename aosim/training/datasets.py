"""Writes data sets of varied episodes, for training."""

import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from aosim.backends.cpu.device import CPU
from aosim.campaign import jobs, planning, saved_totals
from aosim.campaign.tasks import Outcome, Task, checkpoint_seconds
from aosim.errors import (
    Grave,
    InputError,
    SimulationError,
    gravest_first,
    keeping_warnings,
    naming,
    warn,
)
from aosim.extend import Coronagraph, SensorOptics
from aosim.readers.quantities import Count
from aosim.results import episodes as files
from aosim.results import folder
from aosim.results.streams import stored_bytes
from aosim.results.workspace import Workspace, bytes_used
from aosim.scenario import arguments, own_optics, revisions
from aosim.scenario.cases import CaseSpec, case_specs, instrument_of
from aosim.scenario.instrument import Instrument
from aosim.scenario.randomize import episode_instrument, harshest
from aosim.scenario.schema import Scenario
from aosim.support.arrays import Array
from aosim.support.atomic import replacing
from aosim.system import convergence, room
from aosim.system.loops import Loops
from aosim.system.mirrors import basis_factors, build_mirror
from aosim.system.preparing import approximations, prepare

_TROUBLED = "troubled.json"
_NO_DATA = " Its streams are NaN."
_MOST_TOGETHER = 64  # episodes in a GPU's batch


@keeping_warnings()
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

    With `resume`, a larger count extends a set. An episode that diverges is NaN, and is marked
    in the coordinate `troubled`. The other arguments are those of `simulate`.
    """
    arguments.require_one_case(scenario, "write_dataset")
    scenario = arguments.with_controller(scenario, controller)
    scenario = own_optics.with_own_kinds(scenario, sensor=sensor, coronagraph=coronagraph)
    scenario = own_optics.attach(scenario, sensor=sensor, coronagraph=coronagraph)
    try:
        episodes = Count(1, 10**7)(episodes)
    except ValueError as error:
        raise InputError(f"episodes: {error}") from None
    if not case_specs(scenario)[0].strides():
        raise InputError(
            f"{scenario.source}: record: names no stream, so the episodes would be empty. Add one, "
            "like --set record.measurement=1."
        )
    arguments.warn_of_unused(scenario, "a data set", ("realizations", "model", "sensitivity"))
    options = jobs.Options(out, device, force, resume, threads, workers, scheduler, progress)
    return jobs.drive(_Dataset(scenario, controller, episodes), options)


def _mode_shapes(instrument: Instrument, basis: Path) -> Array:
    """The shapes [mode, y, x] of the modes that a saved set-up defines."""
    factors = saved_totals.read_basis(basis)
    mirror = build_mirror(CPU, instrument.pupil, instrument.stage.mirror, factors)
    pupil = mirror.grid.pupil
    shapes = np.empty((mirror.modes, *pupil.mask.shape), np.float32)
    for start in range(0, mirror.modes, 64):
        unit = np.eye(len(shapes[start : start + 64]), mirror.modes, start, np.float32)
        shapes[start : start + 64] = pupil.unfold(mirror.shape(unit))
    return shapes


class _Dataset(jobs.Job[Path]):
    """The job of a data set that is to have `count` episodes, some of which it may have already."""

    command = "dataset"

    def __init__(self, scenario: Scenario, controller: Any, count: int) -> None:
        super().__init__(scenario)
        self._controller = controller
        self._count = count
        self._summary: jobs.Facts = {}  #: of the finished set that it extends

    @property
    def _case(self) -> CaseSpec:
        return case_specs(self.scenario)[0]

    @property
    def _space(self) -> Workspace:
        assert self.resources.space is not None
        return self.resources.space

    @property
    def _published(self) -> int:
        return int(self._summary.get("episodes", 0))

    def entries(self) -> Iterable[str]:
        return files.ENTRIES

    def demand(self) -> planning.Demand:
        batch = planning.alone(self._case, "cpu")
        return planning.Demand(self.scenario.source, self._count, [batch], together=self._count)

    def after_corrections(self, space: Workspace, corrected: str) -> None:
        """Keep the finished episodes, and do those that were under way again."""
        for checkpoint in space.saved.glob("episodes-*.npz"):
            checkpoint.unlink()

    def reopen(self, out: Path, summary: jobs.Facts) -> Path | None:
        self._summary = summary
        return out / folder.EPISODES if self._published == self._count else None

    def _plan(self) -> planning.Batch:
        executor = self.resources.executor
        if self._space.is_resumed:
            return planning.restore_plan(self.scenario, self._space.facts["plan"])[0]
        if executor.kind == "cpu":
            return planning.alone(self._case, "cpu")
        runs = 1 if self.scenario.dataset.design == "each" else min(self._count, _MOST_TOGETHER)
        return planning.largest_on_gpu([self._case], runs, executor, self.scenario.source)

    def _earlier_troubles(self) -> dict[str, str]:
        """What went wrong in each earlier episode, so that a resumed or extended set names it."""
        troubled = dict(self._summary.get("troubled_episodes", {}))
        path = self._space.saved / _TROUBLED
        return troubled | (json.loads(path.read_bytes()) if path.exists() else {})

    @property
    def _diverged(self) -> list[int]:
        return sorted(int(number) for number, x in self._troubled.items() if x.endswith(_NO_DATA))

    def require_room(self) -> None:
        executor = self.resources.executor
        source = self.scenario.source
        out = self._space.out
        self._saved = saved_totals.SavedTotals(self._space, checkpoint_seconds())
        self._finished = max(self._published, self._saved.finished(0))
        if self._finished > self._count:
            raise InputError(
                f"{out}: already has {self._finished} episodes. Ask for at least as many."
            )

        store = {self._space.files / folder.EPISODES: self._case}
        self._troubled = self._earlier_troubles()
        recorded = sorted(set(range(self._published, self._finished)) - set(self._diverged))
        self._finished = next(self._saved.damaged_records(store, recorded), self._finished)

        self._batch = self._plan()
        instrument = self._case.instrument
        shapes = 4 * instrument.modes * instrument.pupil.pixels**2
        if executor.local_processes:
            tasks = executor.local_processes * self._batch.host_bytes(executor.kind)
            needed = tasks + shapes + 1000 * self._count
            room.require_memory(source, needed, executor.local_processes)
        disk = (self._count - self._published) * stored_bytes(self._case) + 1.3 * shapes + 5e6
        room.require_disk(source, disk - bytes_used(out), out, "fewer episodes")

    def _revisions(self, earlier: jobs.Facts | None) -> list[list[int]]:
        """Each revision of the physics that the set has, with the first episode that has it."""
        if earlier is None:
            return [[revisions.REVISION, 0]]
        starts = earlier.get("revisions", [[revisions.revision_of(earlier), 0]])
        if starts[-1][0] == revisions.REVISION:
            return list(starts)
        corrections = revisions.corrections(self.scenario, earlier)
        if corrections:
            warn(
                f"{self._space.out}: its first {self._finished} episodes were made by an earlier "
                f"aosim, and are kept. {revisions.described(corrections)} The new ones have the "
                "corrected physics, and the coordinate revision tells them apart."
            )
        return [*starts, [revisions.REVISION, self._finished]]

    def set_up(self, begun: jobs.Facts | None) -> jobs.Facts:
        space = self._space
        nominal = self._case.instrument
        earlier = begun or self._summary or None
        self._facts = jobs.controller_facts(space.out, self._controller, earlier)
        self._facts["revisions"] = self._revisions(earlier)
        self._facts["first_revision"] = self._facts["revisions"][0][0]

        self._basis = (space.out.absolute() if self._published else space.files) / folder.SETUP
        if earlier is None:
            with naming(self.scenario.source):
                designs = prepare([nominal], self.resources.threads)
            factors = basis_factors(nominal.pupil, nominal.stage.mirror)
            saved_totals.write_setup(self._basis, designs, factors)
        self._designs = saved_totals.read_designs(self._basis, 1)
        if self.scenario.dataset.design == "each":
            self._designs = []

        of_each = np.empty(self._count, int)
        for revision, first in self._facts["revisions"]:
            of_each[first:] = revision
        shapes = _mode_shapes(nominal, self._basis)
        files.create_episodes(space.files, self.scenario, of_each.tolist(), shapes)

        self._first_file = self._basis.with_name(folder.FIRST_CONTROLLER)
        return self._facts | {"plan": planning.describe_plan([self._batch])}

    def frames(self) -> tuple[int, int]:
        return self._batch.frames(self._count), self._batch.frames(self._finished)

    def tasks(self) -> Iterator[Task]:
        batch = self._batch
        nominal = self.scenario.cases[0].setup
        for numbers in batch.rounds(self._finished, self._count):
            episodes = [episode_instrument(nominal, self.scenario.randomize, x) for x in numbers]
            yield Task(
                jobs.with_kept_first_stage(Loops(batch.cases, numbers, episodes), self._first_file),
                batch.block_frames,
                self._designs,
                self._controller,
                analyse=False,
                stores={batch.cases[0].name: self._space.files / folder.EPISODES},
                basis=self._basis,
                lease=self.resources.lease(f"episodes-{numbers.start}-{numbers.stop}"),
                interval=self.resources.interval(self._facts["controller"]),
            )

    def gather(self, task: Task, outcome: Outcome) -> None:
        for number, health in zip(task.numbers, outcome.healths, strict=True):
            trouble = " ".join(health.warnings())
            if health.divergence:
                trouble += _NO_DATA
                files.drop_records(self._space.files, self._case.strides(), [number])
            if trouble:
                self._troubled[str(number)] = trouble
                with replacing(self._space.saved / _TROUBLED) as file:
                    file.write(json.dumps(self._troubled).encode())
        self._saved.note(0, task.numbers.stop, [], task.lease)

    def finish(self, frames_per_second: float) -> Path:
        if len(self._diverged) == self._count:
            self._space.start_again()  # since there is nothing to resume
            raise SimulationError(f"Every episode diverged. {self._troubled['0']}")
        self._facts |= {
            "episodes": self._count,
            "approximations": approximations(self._case, self._controller is not None),
            "device": self.resources.executor.kind,
            "device_name": self.resources.executor.name,
            "frames_per_second": frames_per_second,
            "troubled_episodes": self._troubled,
            "diverged_episodes": self._diverged,
        }
        return self._space.out / folder.EPISODES

    def publish(self, product: Path, space: Workspace) -> list[str]:
        hardest = instrument_of(harshest(self.scenario.cases[0].setup, self.scenario.randomize))
        warnings = list(convergence.warnings(hardest, None, self._case.duration))
        if self._troubled:
            number = str(self._diverged[0]) if self._diverged else next(iter(self._troubled))
            text = (
                f"Episode {number}: {self._troubled[number]} The coordinate troubled and the "
                f"summary's troubled_episodes mark all {len(self._troubled)} such episodes."
            )
            warnings.append(Grave(text))
        every = gravest_first([*arguments.all_warnings(self.scenario), *warnings])
        files.save_summary(space.files, self.scenario, self._facts | {"warnings": every})
        files.mark_troubled(space.files, list(map(int, self._troubled)))
        files.drop_records_from(space.files, self._case.strides(), self._count)
        space.publish(replace=not self._published)
        return warnings
