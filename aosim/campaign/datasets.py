"""Writes data sets of varied episodes, for training."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aosim import machine
from aosim.arrays import Array
from aosim.campaign import crews, footprint, ledger, planning, requests, stages
from aosim.campaign.tasks import Task, checkpoint_seconds
from aosim.campaign.training import design_controllers
from aosim.cpu.device import CPU
from aosim.errors import InputError
from aosim.results import archives, folder
from aosim.results import episodes as files
from aosim.results.streams import stored_bytes
from aosim.results.workspace import Workspace, bytes_used, was_begun
from aosim.scenario import derived, instrument
from aosim.scenario.quantities import Count
from aosim.scenario.randomize import episode_setup
from aosim.scenario.schema import Scenario, Setup

_MOST_TOGETHER = 64  # episodes in a GPU's batch


def write_dataset(
    scenario: Scenario,
    out: str | os.PathLike[str],
    episodes: int,
    *,
    device: str = "auto",
    force: bool = False,
    resume: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: requests.Progress | None = None,
) -> Path:
    """Record `episodes` runs drawn from the scenario's [randomize], and return the store's path.

    With `resume`, a larger count extends a set. The other arguments are those of `simulate`.
    """
    requests.require_one_case(scenario, "write_dataset")
    requests.require_own_controllers(scenario)
    try:
        episodes = Count(1, 10**7)(episodes)
    except ValueError as error:
        raise InputError(f"episodes: {error}") from None
    if not derived.strides(scenario):
        raise InputError(
            f"{scenario.source}: record: names no stream, so the episodes would be empty. Add one, "
            "like --set record.measurement=1."
        )
    requests.warn_of_unused(scenario, "a data set", ("realizations", "model", "sensitivity"))
    target = Path(out)
    if not (resume or was_begun(target)):
        folder.require_free(target, files.ENTRIES, force)
    with (
        crews.hire(device, threads, workers, scheduler) as crew,
        Workspace.open(target, scenario, "dataset", files.ENTRIES, force, resume) as space,
    ):
        summary = space.finished(scenario)
        published = 0 if summary is None else int(summary["episodes"])
        book = ledger.Ledger(space, checkpoint_seconds())
        if (finished := max(published, book.finished(0))) > episodes:
            raise InputError(
                f"{target}: already has {finished} episodes. Ask for at least as many."
            )
        if episodes > published:
            writing = _Writing(
                scenario, episodes, published, crew, space, threads or machine.cores()
            )
            writing.finish(book, finished, progress)
    return target / folder.EPISODES


def _mode_shapes(setup: Setup, basis: Path) -> Array:
    with archives.read_archive(basis) as arrays:
        mirror = stages.build_mirror(CPU, setup, archives.section(arrays, "basis."))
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
        count: int,
        published: int,
        crew: crews.Crew,
        space: Workspace,
        threads: int,
    ) -> None:
        self._scenario, self._count, self._published = scenario, count, published
        self._crew, self._space, nominal = crew, space, scenario.cases[0].setup
        if "plan" in space.facts:
            requests.require_device(space, crew.kind)
            (self._batch,) = planning.restore_plan(scenario, space.facts["plan"])
        else:
            is_alone = crew.kind == "cpu" or scenario.dataset.design == "each"
            runs = 1 if is_alone else min(count, _MOST_TOGETHER)
            self._batch = planning.plan_episodes(scenario, crew, runs)
        self._require_room()
        crews.announce(crew)
        self._basis = (space.out.absolute() if published else space.files) / folder.SETUP
        if not (published or "plan" in space.facts):
            try:
                designs = design_controllers([nominal], threads)
            except InputError as error:
                raise InputError(f"{scenario.source}: {error}") from None
            ledger.write_setup(self._basis, designs, stages.basis_factors(nominal))
        self._designs = ledger.read_designs(self._basis, 1) * (scenario.dataset.design == "nominal")
        shapes = _mode_shapes(nominal, self._basis)
        setups = map(self._setup, range(count))
        files.create_episodes(space.files, scenario, setups, instrument.pupil_mask(nominal), shapes)
        space.begin(scenario, {"device": crew.kind, "plan": planning.describe_plan([self._batch])})

    def _setup(self, number: int) -> Setup:
        return episode_setup(self._scenario.cases[0].setup, self._scenario.randomize, number)

    def _require_room(self) -> None:
        setup, batch, crew = self._scenario, self._batch, self._crew
        shapes = 4 * derived.modes(setup) * setup.telescope.pixels**2
        memory = footprint.host_bytes([setup], batch.runs, batch.block_frames, crew.kind)
        memory = memory * max(1, crew.local_processes) + shapes + 1000 * self._count
        disk = (self._count - self._published) * stored_bytes(setup) + 1.3 * shapes + 5e6
        needs = planning.Costs(0, round(memory), round(disk))
        out = self._space.out
        planning.require_costs(setup, needs, out, bytes_used(out), "fewer episodes")

    def _tasks(self, finished: int) -> Iterator[Task]:
        batch, space = self._batch, self._space
        for first in range(finished, self._count, batch.runs):
            numbers = range(first, min(first + batch.runs, self._count))
            yield Task(
                batch.cases,
                [stages.Realization(self._setup(number), number) for number in numbers],
                batch.block_frames,
                self._designs,
                analyse=False,
                stores={batch.cases[0].name: space.files / folder.EPISODES},
                basis=self._basis,
                lease=space.lease(f"episodes-{numbers.start}-{numbers.stop}"),
                interval=checkpoint_seconds(),
            )

    def finish(
        self, book: ledger.Ledger, finished: int, progress: requests.Progress | None
    ) -> None:
        crew, space = self._crew, self._space
        meter = crews.Meter(self._batch.frames(self._count), self._batch.frames(finished), progress)
        for task, _ in crew.outcomes(self._tasks(finished), meter):
            book.note(0, task.numbers.stop, [], task.lease)
        facts = {
            "episodes": self._count,
            "device": crew.kind,
            "device_name": crew.name,
            "frames_per_second": meter.frames_per_second(),
        }
        files.save_summary(space.files, self._scenario, facts)
        files.drop_records_from(space.files, self._scenario, self._count)
        space.publish(replace=not self._published)
