"""Groups cases and realizations into batches that fit the device."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from aosim.loop.pipeline import BLOCK_PIXELS
from aosim.results.streams import stored_bytes
from aosim.scenario.cases import CaseSpec, case_specs
from aosim.scenario.schema import Scenario
from aosim.support import machine
from aosim.system import memory, room, seconds
from aosim.system.cameras import observed_part

_CPU_LOOPS = 4  # more no longer speeds the serial part, and costs memory
_DISK_RATE = 150e6  # bytes/s, of files that are forced to the disk
_SHARING = 1.3  # by which threads slow each other, through the cache and the interpreter's lock
_CASE_SECONDS = 1.2  # for a case's estimates and its part of the report
_GPU_SHARE = 0.85  # of its free memory; the rest is for the libraries and for fragments


class Capacity(Protocol):
    """What a plan needs to know of a device, which may be a worker's."""

    kind: str

    def free_memory(self) -> int:
        """The device's free memory, in bytes."""


@dataclass(frozen=True)
class Batch:
    """Cases that step through the same turbulence, `runs` realizations at a time."""

    cases: Sequence[CaseSpec]
    runs: int
    block_frames: int

    @property
    def realizations(self) -> int:
        """How many realizations each of its cases has in all."""
        return self.cases[0].realizations

    def rounds(self, first: int, stop: int) -> Iterator[range]:
        """The realizations of each of its tasks, from the `first` up to `stop`."""
        return (range(i, min(i + self.runs, stop)) for i in range(first, stop, self.runs))

    def frames(self, realizations: int) -> int:
        """Its frames over all its cases, in that many realizations."""
        return len(self.cases) * realizations * self.cases[0].frames

    def device_bytes(self, kind: str) -> float:
        """The memory that one of its tasks takes on that `kind` of device."""
        return memory.stepping_bytes(self.cases, self.runs, self.block_frames, kind)

    def host_bytes(self, kind: str) -> float:
        """The host's memory at the peak of one of its tasks, on that `kind` of device."""
        return memory.host_bytes(self.cases, self.runs, self.block_frames, kind)


class Demand(NamedTuple):
    """What is known of a job before any worker has started.

    It has at most so many `tasks`, none of which is larger than one of the `batches`.
    """

    source: str
    tasks: int
    batches: Sequence[Batch]
    together: int = 1  #: the most loops that a GPU could step at once

    def task_bytes(self, kind: str) -> float:
        """The host's memory at the peak of the largest task, on that `kind` of device."""
        return max(batch.host_bytes(kind) for batch in self.batches)


@dataclass(frozen=True)
class Costs:
    """What a run will take: its frames over all loops, its bytes at the peak and on disk, and its
    time.

    That is for the CPU. `set_up_seconds` come on top of `seconds` until the cache has the set-up.
    """

    frames: int
    memory_bytes: int
    disk_bytes: int
    seconds: float
    set_up_seconds: float


def block_frames(cases: Sequence[CaseSpec], kind: str) -> int:
    """The frames in one block, on that `kind` of device.

    On a CPU, few enough to stay in the cache; on a GPU, enough to make launches rare.
    """
    instrument = cases[0].instrument
    if kind == "gpu":  # each camera has launches of its own
        return instrument.whole_frames(128 * len(set(map(observed_part, cases))))
    widest = instrument.pupil.pixels
    if not cases[0].may_skip_sensor_image:
        widest = max(widest, instrument.stage.sensor.side(instrument.pupil))
    return instrument.whole_frames(max(8, min(512, BLOCK_PIXELS // widest**2)))


def _shared_part(case: CaseSpec) -> object:
    """A value that is equal for the cases that one batch can run together."""
    instrument = case.instrument
    return (
        instrument.shared_in_a_batch(),
        tuple(instrument.beams()),
        instrument.stage.controller.family(),
        instrument.stage.has_real_sensor and bool(case.record.sensor_image),  # and so no shortcut
        case.analysed_frames,
        case.realizations,
    )


def plan(scenario: Scenario, device: Capacity) -> list[Batch]:
    """The largest useful batches of a run. One that does not fit a GPU even alone is refused."""
    groups = defaultdict(list)
    for case in case_specs(scenario):
        groups[_shared_part(case)].append(case)

    batches = []
    for group in groups.values():
        group.sort(key=observed_part)
        realizations = group[0].realizations
        while group:
            if device.kind == "gpu":
                batch = largest_on_gpu(group, realizations, device, scenario.source)
            else:
                cases = group[:_CPU_LOOPS]
                runs = min(_CPU_LOOPS // len(cases), realizations)
                batch = Batch(cases, runs, block_frames(cases, "cpu"))
            batches.append(batch)
            del group[: len(batch.cases)]
    return batches


def most_together(scenario: Scenario) -> int:
    """The most loops of a run that could be one batch."""
    loops = Counter[object]()
    for case in case_specs(scenario):
        loops[_shared_part(case)] += case.realizations
    return max(loops.values())


def alone(case: CaseSpec, kind: str) -> Batch:
    """The batch of one loop, on that `kind` of device."""
    return Batch([case], 1, block_frames([case], kind))


def _smaller(batch: Batch, realizations: int) -> Batch | None:
    """A batch with fewer realizations, or else fewer cases, or else a shorter block."""
    if batch.runs > 1:
        rounds = math.ceil(realizations / int(batch.runs * 0.9))  # of equal size
        return Batch(batch.cases, math.ceil(realizations / rounds), batch.block_frames)
    if len(batch.cases) > 1:
        cases = batch.cases[: (len(batch.cases) + 1) // 2]
        return Batch(cases, 1, block_frames(cases, "gpu"))
    shorter = batch.cases[0].instrument.whole_frames(max(8, batch.block_frames // 2))
    return Batch(batch.cases, 1, shorter) if shorter < batch.block_frames else None


def largest_on_gpu(
    cases: Sequence[CaseSpec], realizations: int, gpu: Capacity, source: str
) -> Batch:
    """The largest batch that fits the `gpu`, from the first of the `cases` on."""
    free = gpu.free_memory()
    batch = Batch(list(cases), realizations, block_frames(cases, "gpu"))
    while batch.device_bytes("gpu") > _GPU_SHARE * free:
        smaller = _smaller(batch, realizations)
        if smaller is None:
            break
        batch = smaller
    room.require_card(source, batch.device_bytes("gpu") / _GPU_SHARE, free)
    return batch


def describe_plan(batches: Sequence[Batch]) -> list[dict[str, Any]]:
    """The batches as JSON, since a resumed job must keep them whatever memory is free."""
    return [vars(batch) | {"cases": [case.name for case in batch.cases]} for batch in batches]


def restore_plan(scenario: Scenario, described: Sequence[dict[str, Any]]) -> list[Batch]:
    """The batches that `describe_plan` described."""
    cases = {case.name.lstrip("_"): case for case in case_specs(scenario)}
    return [
        Batch([cases[name.lstrip("_")] for name in x["cases"]], x["runs"], x["block_frames"])
        for x in described
    ]


def costs(scenario: Scenario, device: Capacity, processes: int = 1) -> Costs:
    """The frames, memory, disk and time that a run will take in so many `processes`.

    They follow from the keys alone, so this answers at once whatever the size.
    """
    batches = plan(scenario, device)
    cases = [case for batch in batches for case in batch.cases]
    results = sum(map(memory.result_bytes, cases))
    peak = max(batch.host_bytes(device.kind) for batch in batches)
    streams = sum(case.realizations * stored_bytes(case) for case in cases)
    # The running totals, and each task's checkpoint beside the one that replaces it.
    state = max(len(x.cases) * x.runs * memory.state_bytes(x.cases[0].instrument) for x in batches)
    checkpoints = 3 * results + 2 * processes * state
    times = [seconds.batch_seconds(batch.cases, batch.realizations) for batch in batches]
    slowest = max(each[1] * x.runs / x.realizations for each, x in zip(times, batches, strict=True))
    computing = _SHARING * max(sum(each[0] for each in times) / machine.cores(), slowest)
    stepping = max(computing, streams / _DISK_RATE)
    shared = {x.instrument.shared_in_a_batch(): x.instrument for x in cases}
    return Costs(
        seconds=round(stepping + _CASE_SECONDS * (1 + len(cases)), 1),
        set_up_seconds=round(sum(map(seconds.set_up_seconds, shared.values())), 1),
        frames=sum(batch.frames(batch.realizations) for batch in batches),
        memory_bytes=round(processes * peak + results),
        disk_bytes=round(results + streams + checkpoints + 5e6),
    )
