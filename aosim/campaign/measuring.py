"""Measures lifetimes in a user's own series of images."""

import dataclasses
import logging
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aosim.analysis.analyzer import SPECTRUM_FRAMES, analyzer_bytes
from aosim.analysis.glitches import Screened
from aosim.analysis.lifetime import LifetimeEstimate
from aosim.analysis.records import Records, analyse
from aosim.errors import InputError, warn, warn_of
from aosim.readers.cubes import clocks, logs, opening
from aosim.readers.cubes.clocks import Clock
from aosim.readers.cubes.pieces import Piece, array_piece
from aosim.readers.cubes.time_units import unit_seconds
from aosim.report.run_page import measurement_report
from aosim.report.writing import write_report
from aosim.results import folder, saving
from aosim.scenario.arguments import Progress
from aosim.scenario.checks import FEWEST_FRAMES
from aosim.support import machine
from aosim.support.arrays import Array
from aosim.support.units import has_unit

_MOST_FRAMES = 10**8
_BLOCK_VALUES = 1 << 21
_SPECTRUM_VALUES = 1 << 26  # large frames get shorter transforms, to keep the memory in bounds


def measure_lifetime(
    cube: Any,
    rate: Any = None,
    *,
    times: Any = None,
    remove_noise: bool = False,
    keep_outliers: bool = False,
) -> LifetimeEstimate:
    """The lifetime and related statistics of each pixel of `cube` [time, ...], at `rate` [Hz].

    Each frame's `times` [s] give the rate too, and show which frames were dropped. NaN and masked
    values count as missing, and so do blank or saturated frames and cosmic rays, unless
    `keep_outliers`. `remove_noise` takes a detector's white noise out of the variance. The cube is
    read in blocks, so a memory map may be larger than memory. Results are in the cube's own unit.
    """
    hertz = None if rate is None else clocks.read_rate(rate)
    data = cube if hasattr(cube, "shape") else np.asarray(cube)
    data = getattr(data, "value", data) if has_unit(data) else data
    pieces = [array_piece("the cube", lambda: data)]
    _require_alike(pieces)
    if times is not None:
        clock = clocks.from_times(clocks.as_seconds(times), pieces[0].frames, hertz, "times")
    elif hertz is None:
        raise InputError("rate: is missing. Give it in Hz, or give each frame's times in seconds.")
    else:
        clock = Clock(hertz, "rate")
    estimate = _measure(
        pieces,
        clock,
        Options(remove_noise=remove_noise, keep_outliers=keep_outliers),
        lambda done, total: None,
    )
    for warning in estimate.warnings:
        warn(warning)
    return estimate


@dataclasses.dataclass(frozen=True)
class Options:
    """The options of `aosim lifetime`."""

    rate: str | None = None
    times: Path | Sequence[Path] | None = None
    time_column: str | None = None
    part: str | None = None  #: an HDU, or an array of a store
    remove_noise: bool = False
    time_unit: str | None = None
    keep_outliers: bool = False


def _and_more(first: str, count: int) -> str:
    """The words for so many files, of which the `first` is named."""
    return first if count == 1 else f"{first} and {count - 1} more"


def _logged_clock(
    pieces: Sequence[Piece], paths: Sequence[Path], options: Options, rate: float | None
) -> Clock:
    unit = None if options.time_unit is None else unit_seconds(options.time_unit)
    if options.time_unit is not None and unit is None:
        raise InputError(
            f"--time-unit: {options.time_unit!r} is unknown. Give s, ms, us, ns, min, h or d."
        )
    times, counts, is_unbroken = logs.read_times(
        paths, options.time_column, unit, rate or clocks.header_rate(pieces[0])
    )
    for path, count, piece in zip(paths, counts, pieces, strict=False):
        if 1 < len(paths) == len(pieces) and count != piece.frames:
            raise InputError(
                f"{path}: has {count} times, and {piece.name} has {piece.frames} frames. Give the "
                "logs in the order of the cubes' names."
            )
    origin = _and_more(str(paths[0]), len(paths))
    frames = sum(piece.frames for piece in pieces)
    clock = clocks.from_times(times[pieces[0].first :], frames, rate, origin)
    if is_unbroken and clock.dropped:
        warning = (
            f"The times jump by {clock.dropped} frames in all, but the frame counter is unbroken. "
            "So the clock is taken to have stalled, and no frame as dropped."
        )
        clock = Clock(clock.rate, clock.origin, warnings=(*clock.warnings, warning))
    return clocks.against_headers(clock, pieces)


def _timed(
    pieces: list[Piece], paths: Sequence[Path], options: Options, rate: float | None
) -> tuple[list[Piece], Clock]:
    """The files in their order in time, and their clock: from logs, or else from their headers."""
    if options.times:
        given = [options.times] if isinstance(options.times, Path) else options.times
        return pieces, _logged_clock(pieces, given, options, rate)
    beside = logs.logs_beside(paths)
    warnings = []
    is_meant = options.time_column is not None or options.time_unit is not None
    if is_meant and not beside:
        raise InputError("--time-column and --time-unit: need a log of times. Give --times too.")
    try:
        if beside:
            return pieces, _logged_clock(pieces, beside, options, rate)
    except InputError as error:
        if is_meant or not (rate or clocks.header_rate(pieces[0])):
            raise
        warnings.append(f"The text beside the cube is not used as a log of its times: {error}")
    pieces = clocks.in_time_order(pieces)
    clock = clocks.from_files(pieces, rate)
    return pieces, clock._replace(warnings=(*warnings, *clock.warnings))


def measure_files(
    given: Sequence[Path], options: Options, out: Path, force: bool, progress: Progress
) -> LifetimeEstimate:
    """Measure files as one series, and write the result and its report to the folder `out`."""
    hertz = None if options.rate is None else clocks.read_rate(options.rate)

    folder.require_free(out, saving.MEASUREMENT_ENTRIES, force)
    paths = opening.expand(given)
    pieces = [x for path in paths for x in opening.open_pieces(path, options.part, len(paths) == 1)]
    frames = _require_alike(pieces)
    if isinstance(options.times, Sequence) and len(options.times) == len(given) == len(paths):
        beside = dict(zip(given, options.times, strict=True))  # they are sorted with their cubes
        options = dataclasses.replace(
            options, times=[beside.get(*x) for x in zip(paths, options.times, strict=True)]
        )
    pieces, clock = _timed(pieces, paths, options, hertz)
    name = _and_more(paths[0].name, len(paths))
    dropped = clock.dropped
    log = logging.getLogger("aosim")
    gaps = f"; {dropped} frames dropped" if dropped else ""
    log.info("Rate: %.6g Hz, from %s%s", clock.rate, clock.origin, gaps)
    if pieces[0].first:
        log.info("The first %d frames are the run's settling, and are left out.", pieces[0].first)
    with folder.staging(out, force) as staging:
        estimate = _measure(pieces, clock, options, progress)
        facts = {
            "source": name,
            "frames": frames,
            "dropped_frames": dropped,
            "rate_hz": clock.rate,
            "rate_source": clock.origin,
        }
        saving.save_measurement(estimate, facts, staging)
        troubles = write_report(staging, lambda: measurement_report(estimate, facts))
    warn_of([*estimate.warnings, *troubles])
    return estimate


def _require_alike(pieces: Sequence[Piece]) -> int:
    """Refuse files that are not one series, and return how many frames they have."""
    first = pieces[0]
    frames = sum(piece.frames for piece in pieces)
    for piece in pieces[1:]:
        if (piece.shape, piece.records) != (first.shape, first.records):
            raise InputError(
                f"{piece.name}: has frames of the shape {piece.shape}, and {first.name} has "
                f"{first.shape}. Give files of one series."
            )
    if frames < FEWEST_FRAMES or not math.prod(first.shape):
        raise InputError(
            f"{first.name} has the shape {(frames, *first.shape)}. Give at least {FEWEST_FRAMES} "
            "frames of at least one pixel, with time as the first axis."
        )
    if frames > _MOST_FRAMES:
        raise InputError(f"{first.name}: declares over {_MOST_FRAMES:,} frames. Check its header.")
    return frames


def _on_grid(blocks: Iterator[Array], slots: Array, step: int) -> Iterator[Array]:
    """The `blocks` on the even grid of `slots`, with rows of NaN for the dropped frames."""
    taken = done = 0
    for block in blocks:
        places = slots[taken : taken + len(block)]
        taken += len(block)
        first = done
        done = int(places[-1]) + 1
        for start in range(first, done, step):
            rows = np.full((min(step, done - start), block.shape[1]), np.nan)
            inside = (start <= places) & (places < start + len(rows))
            rows[places[inside] - start] = block[inside]
            yield rows


def _measure(
    pieces: Sequence[Piece], clock: Clock, options: Options, progress: Progress
) -> LifetimeEstimate:
    shape = pieces[0].shape
    count = pieces[0].records
    stored = sum(x.frames for x in pieces)
    frames = stored if clock.slots is None else int(clock.slots[-1]) + 1
    series = math.prod(shape)
    affordable = 1 << max(8, (_SPECTRUM_VALUES // series).bit_length() - 1)
    length = min(SPECTRUM_FRAMES, affordable, frames - frames % 2)
    needed = 3 * analyzer_bytes(series, frames, length, itemsize=8) + 80 * frames
    free = machine.free_memory()
    if needed > free:
        raise InputError(
            f"{pieces[0].name}: frames of {series} pixels need about {machine.size_text(needed)} "
            f"of memory, and {machine.size_text(free)} is free. Crop or bin them."
        )
    step = max(1, _BLOCK_VALUES // series)
    read = 0
    planned = count * stored * (1 if options.keep_outliers else 2)

    def expect_passes(passes: int) -> None:
        nonlocal planned
        planned = read + passes * count * stored

    def stored_blocks(record: int) -> Iterator[Array]:
        nonlocal read
        done = 0
        held = []
        for piece in pieces:
            blocks = piece.blocks(record, step)
            while True:
                with opening.reading(piece.name):
                    block = next(blocks, None)
                    if block is None:
                        break
                held.append(block.reshape(len(block), series))
                done += len(block)
                if len(held) * len(block) >= min(step, 256) or done == stored:
                    yield np.concatenate(held)
                    held = []
                read += len(block)
                progress(read, planned)

    def blocks(record: int) -> Iterator[Array]:
        as_stored = stored_blocks(record)
        return as_stored if clock.slots is None else _on_grid(as_stored, clock.slots, step)

    progress(0, planned)
    records = Records(count, frames, series, blocks, expect_passes)
    screened = None if options.keep_outliers else Screened(records)
    records = screened.records if screened else records
    estimate = analyse(records, shape, length, clock.rate, options.remove_noise)
    warnings = *clock.warnings, *(screened.warnings() if screened else ()), *estimate.warnings
    rejected = screened.rejected if screened else 0
    return dataclasses.replace(estimate, warnings=warnings, rejected_samples=rejected)
