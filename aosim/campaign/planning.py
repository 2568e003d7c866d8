"""Groups cases into batches, and estimates what a run will need."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from aosim import machine
from aosim.analysis.analyzer import SPECTRUM_FRAMES, analyzer_bytes
from aosim.arrays import round_up
from aosim.campaign import stages
from aosim.campaign.observers import MODAL_SPECTRUM_FRAMES, STREHL_BATCH
from aosim.errors import InputError
from aosim.loop.pipeline import BLOCKS_AHEAD, BLOCKS_BEHIND
from aosim.results.streams import CHUNK_BYTES, frame_bytes
from aosim.scenario import derived
from aosim.scenario.schema import Case, Scenario, Setup

_LOOPS_PER_BATCH = 4  # more no longer speeds the serial part, and costs memory
_PROGRAM_BYTES = 400e6


@dataclass(frozen=True)
class Costs:
    """Frames over all cases and realizations, and bytes at the peak and on disk."""

    frames: int
    memory_bytes: int
    disk_bytes: int


def batches(cases: Sequence[Case]) -> list[list[Case]]:
    """Groups of cases that can step through the same turbulence together."""
    groups = defaultdict(list)
    for case in cases:
        setup = case.setup
        timing = derived.analysed_frames(setup), setup.realizations, setup.loop.delay
        groups[stages.sensing_inputs(setup), timing].append(case)
    return [
        group[start : start + _LOOPS_PER_BATCH]
        for group in groups.values()
        for start in range(0, len(group), _LOOPS_PER_BATCH)
    ]


def block_frames(setup: Setup) -> int:
    """Frames per block: enough to hide Python's overhead, and few enough to stay in the cache."""
    return max(8, min(512, 2**21 // setup.telescope.pixels**2))


def _image_pixels(setup: Setup) -> int:
    return (2 * derived.reach(setup) + 1) ** 2


def _result_bytes(setup: Setup) -> int:
    spectra = (
        _image_pixels(setup) * SPECTRUM_FRAMES + 2 * derived.modes(setup) * MODAL_SPECTRUM_FRAMES
    )
    return 2 * spectra + 200 * _image_pixels(setup)


def _batch_bytes(setups: Sequence[Setup]) -> float:
    first = setups[0]
    pixels, modes, block = first.telescope.pixels, derived.modes(first), block_frames(first)
    image = 16 * ((pixels + 1) // 2) * round_up((pixels + 1) // 2)
    dense = 4 * modes * math.pi / 16 * pixels**2  # the four sectors' shapes, in float32
    screens = (4 * len(first.atmosphere.layers) + 60) * (pixels + 400) ** 2
    in_flight = block * (BLOCKS_AHEAD + BLOCKS_BEHIND + 1)
    all_pixels = not first.sensor.spatial_filter
    stepping = 3 * dense + screens + 12 * modes * MODAL_SPECTRUM_FRAMES
    for setup in setups:
        streams = derived.strides(setup)
        all_pixels |= not setup.science.spatial_filter or bool(streams)
        stepping += analyzer_bytes(_image_pixels(setup), SPECTRUM_FRAMES, SPECTRUM_FRAMES)
        stepping += 8 * modes * MODAL_SPECTRUM_FRAMES + 4 * _result_bytes(setup)
        stepping += in_flight * 20 * modes + block * 16 * _image_pixels(setup)
        stepping += 3 * STREHL_BATCH * image + 4 * CHUNK_BYTES * len(streams)
    stepping += (in_flight + 3 * block * len(setups)) * image * (1 if all_pixels else 1 / 32)
    training = 2 * dense + screens + 20 * modes * SPECTRUM_FRAMES
    return max(stepping, training) + 3 * modes**2


def costs(scenario: Scenario) -> Costs:
    """Worked out from the keys alone, so it answers at once whatever the size."""
    setups = [case.setup for case in scenario.cases]
    results = sum(map(_result_bytes, setups))
    peak = max(_batch_bytes([case.setup for case in batch]) for batch in batches(scenario.cases))
    frames = streams = 0
    for setup in setups:
        count = derived.analysed_frames(setup).stop
        frames += setup.realizations * count
        for name, stride in derived.strides(setup).items():
            streams += -(-count // stride) * (setup.realizations * frame_bytes(setup, name) + 8)
    return Costs(frames, round(_PROGRAM_BYTES + peak + results), round(results + streams + 5e6))


def require_room(scenario: Scenario, out: Path | None) -> None:
    """Refuse a run that cannot fit in memory, or in `out`."""
    needs = costs(scenario)
    if needs.memory_bytes > (free := machine.free_memory()):
        raise InputError(
            f"{scenario.source}: needs about {machine.size_text(needs.memory_bytes)} of memory, "
            f"and {machine.size_text(free)} is free. Lower telescope.pixels, mirror.actuators, "
            "science.radius or science.sampling, or sweep fewer cases."
        )
    if out is not None and needs.disk_bytes > (free := machine.free_disk(out)):
        raise InputError(
            f"{scenario.source}: needs about {machine.size_text(needs.disk_bytes)} of disk, and "
            f"{out} has {machine.size_text(free)} free. Use a larger stride or fewer streams in "
            "[record], a shorter duration, or another disk."
        )
