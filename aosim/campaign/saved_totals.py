"""What the process in charge saves of a campaign: its set-up, and the tasks that are finished."""

import contextlib
import pickle
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aosim.analysis.analyzer import Sums
from aosim.control.design import Design
from aosim.errors import InputError, warn
from aosim.results import archives
from aosim.results.streams import lost_chunks
from aosim.results.workspace import Lease, Workspace
from aosim.scenario.cases import CaseSpec
from aosim.support.arrays import Array
from aosim.system.health import Health
from aosim.system.observers import Failure, Tally

#: Of the time between a task's checkpoints. With that, no more than a minute's work is unsaved.
_SAVING_SHARE = 3 / 8


def write_setup(path: Path, designs: Sequence[Design], basis: Mapping[str, Array]) -> None:
    """Save the designs and the modes, which another machine might work out a little differently."""
    arrays = {f"basis.{name}": array for name, array in basis.items()}
    for index, design in enumerate(designs):
        arrays |= {f"design.{index}.{k}": x for k, x in design._asdict().items() if x is not None}
    archives.write_archive(path, arrays.items())


def read_designs(path: Path, count: int) -> list[Design]:
    """The designs of up to `count` cases, from a saved set-up."""
    if not archives.is_whole(path):
        raise InputError(
            f"{path}: is missing or damaged. Restore it, or start afresh with --force."
        )
    with archives.read_archive(path) as arrays:
        sections = (archives.section(arrays, f"design.{index}.") for index in range(count))
        return [Design(**section) for section in sections if section]


def read_basis(path: Path) -> dict[str, Array]:
    """The factors of the mirror's modes, from a saved set-up."""
    with archives.read_archive(path) as arrays:
        return archives.section(arrays, "basis.")


def _flat(tallies: Sequence[Tally | Failure]) -> Iterator[tuple[str, Array]]:
    for index, tally in enumerate(tallies):
        if isinstance(tally, Failure):
            yield f"{index}.failure", np.array(tally.reason)
            continue
        fields = dict(vars(tally))
        with contextlib.suppress(Exception):  # users' objects fail to pickle in many ways
            controllers = fields.pop("controllers")
            if controllers:
                yield f"{index}.controllers", np.frombuffer(pickle.dumps(controllers, 4), np.uint8)
        parts = {"sums": vars(fields.pop("intensity")), "health": vars(fields.pop("health"))}
        for part, values in (parts | {"tally": fields}).items():
            yield from ((f"{index}.{part}.{name}", np.asarray(x)) for name, x in values.items())


def _tally(arrays: Mapping[str, Array], index: int) -> Tally | Failure:
    def fields(part: str) -> dict[str, Any]:
        found = archives.section(arrays, f"{index}.{part}.")
        return {name: x if x.ndim else x.item() for name, x in found.items()}

    if f"{index}.failure" in arrays:
        return Failure(str(arrays[f"{index}.failure"]))
    tally = Tally(Sums(**fields("sums")), health=Health(**fields("health")), **fields("tally"))
    if f"{index}.controllers" in arrays:
        tally.controllers = pickle.loads(arrays[f"{index}.controllers"].tobytes())
    return tally


class SavedTotals:
    """Each batch's count of finished realizations and their totals, saved now and then.

    `interval` [s] is the time between a task's checkpoints. Without a `space` nothing is saved.
    """

    def __init__(self, space: Workspace | None, interval: float) -> None:
        self._space = space
        self._interval = interval
        self._last = time.monotonic()
        self._unsaved: dict[int, tuple[int, Sequence[Tally | Failure]]] = {}
        self._leases: list[Lease] = []

    def _path(self, batch: int) -> Path:
        assert self._space is not None
        return self._space.saved / f"totals-{batch}.npz"

    def finished(self, batch: int) -> int:
        """How many of a batch's realizations were saved as finished."""
        if self._space is None:
            return 0
        path = self._path(batch)
        if not path.exists():
            return 0
        if not archives.is_whole(path):
            warn(f"{path}: is damaged, so its part of the work is done again.")
            return 0
        with archives.read_archive(path) as arrays:
            return int(arrays["finished"])

    def damaged_records(
        self, stores: Mapping[Path, CaseSpec], records: Iterable[int]
    ) -> Iterator[int]:
        """Those finished `records` whose streams are not whole, each with a warning."""
        for record in records:
            lost = [
                x
                for path, case in stores.items()
                for x in lost_chunks(path, case, record, case.frames)
            ]
            if lost:
                warn(f"{lost[0]}: is damaged, so its part of the work is done again.")
                yield record

    def totals(self, batch: int, cases: int) -> list[Tally | Failure]:
        """The saved statistics of each of a batch's cases."""
        with archives.read_archive(self._path(batch)) as arrays:
            return [_tally(arrays, index) for index in range(cases)]

    def note(
        self, batch: int, finished: int, totals: Sequence[Tally | Failure], lease: Lease | None
    ) -> None:
        """Note that a task has ended.

        Its own checkpoint goes once the totals that hold it are saved.
        """
        if lease is None:
            return
        self._unsaved[batch] = finished, totals
        self._leases.append(lease)
        if not totals or time.monotonic() >= self._last + _SAVING_SHARE * self._interval:
            self.save()

    def save(self) -> None:
        """Save all that has been noted."""
        for index, (count, tallies) in self._unsaved.items():
            archives.write_archive(
                self._path(index), [("finished", np.array(count)), *_flat(tallies)]
            )
        for done in self._leases:
            done.remove_files()
        self._unsaved = {}
        self._leases = []
        self._last = time.monotonic()
