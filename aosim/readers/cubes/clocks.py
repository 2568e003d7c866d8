"""Finds a cube's frame rate, and where frames were dropped."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aosim.errors import InputError
from aosim.readers.cubes import headers
from aosim.readers.cubes.logs import require_plausible
from aosim.readers.cubes.pieces import Piece
from aosim.readers.quantities import RATE
from aosim.support.arrays import Array
from aosim.support.units import has_unit, in_unit

_LEAST_KEPT = 0.22  # of the grid; the analysis needs a fifth of each pixel's samples
_MOST_REPEATED = 0.05  # of the stamps
_ALIKE = 0.01  # rates that differ by less are one


class Clock(NamedTuple):
    """When a cube's frames were taken."""

    rate: float  #: Hz
    origin: str  #: where the rate is from, in words
    slots: Array | None = None  #: each frame's place on an even grid, if any were dropped
    warnings: tuple[str, ...] = ()
    dropped: int = 0  #: frames, with any gap at its true length


def read_rate(rate: Any) -> float:
    """A frame rate [Hz], from a number, a quantity or text with a unit."""
    try:
        return RATE(rate)
    except ValueError as error:
        raise InputError(f"rate: {error}") from None


def _differ(one: float, other: float) -> bool:
    return abs(one / other - 1) > _ALIKE


def as_seconds(times: Any) -> Array:
    """Seconds from numbers, quantities, dates or spans of time: Python's, NumPy's or astropy's."""
    try:
        if hasattr(times, "jd1"):  # astropy's Time and TimeDelta
            return np.asarray((times - times[0]).sec)
        if has_unit(times):
            return np.asarray(in_unit("times", times, "s"), float)
        values = np.asarray(times)
        if values.dtype.kind == "O" and hasattr(values[0] - values[0], "total_seconds"):
            return np.array([(value - values[0]).total_seconds() for value in values])
        if values.dtype.kind in "Mm":
            return (values - values[0]) / np.timedelta64(1, "s")
        size = float(values[0])
        step = float(np.median(np.diff(values.astype(float))))
        require_plausible(size, step, 1.0, "Give them in seconds, or with an astropy unit.")
        return values.astype(float)
    except InputError as error:
        raise InputError(f"times: {str(error).removeprefix('times: ')}") from None
    except (TypeError, ValueError, IndexError):
        raise InputError("times: are not numbers. Give each frame's time in seconds.") from None


def _with_gaps(clock: Clock, steps: Array) -> Clock:
    """The clock with frames that are so many `steps` of the grid apart."""
    frames = len(steps) + 1
    dropped = int(steps.sum()) - len(steps)
    warnings = clock.warnings
    longest = steps.max(initial=1)
    while np.minimum(steps, longest).sum() * _LEAST_KEPT > frames:
        longest = int(0.9 * longest)
    if longest < steps.max(initial=1):
        warnings += (
            f"Gaps of up to {steps.max() / clock.rate:.3g} s are counted as "
            f"{longest / clock.rate:.3g} s. That changes no lifetime that is well under the second "
            "of these.",
        )
    slots = np.concatenate([[0], np.minimum(steps, longest).cumsum()]).astype(np.int64)
    return clock._replace(slots=slots if dropped else None, warnings=warnings, dropped=dropped)


def _without_repeats(times: Array, origin: str) -> tuple[Array, tuple[str, ...]]:
    """Either of two equal stamps may be the wrong one, so both are put between their neighbours."""
    steps = np.diff(times)
    if not (steps >= 0).all() or (steps == 0).mean() > _MOST_REPEATED:
        first = np.argmin(steps > 0 if (steps >= 0).all() else steps >= 0) + 1
        raise InputError(
            f"{origin}: frame {first} is not later than the one before it. Check the order of the "
            "frames, and that the times have enough digits."
        )
    if steps.all():
        return times, ()
    index = np.arange(len(times))
    step = np.median(steps)
    sure = ~(np.append(steps == 0, False) | np.append(False, steps == 0))
    mended = step * index + np.interp(index, index[sure], (times - step * index)[sure])
    return mended, (
        f"{(steps == 0).sum()} repeated time stamps were put between their neighbours.",
    )


def from_times(times: Array, frames: int, rate: float | None, origin: str) -> Clock:
    """The even grid that the frames' times lie on.

    `times` are in seconds, from any origin. A `rate` that is given must agree with them.
    """
    if times.shape != (frames,):
        raise InputError(
            f"{origin}: has {times.size} times for {frames} frames. Give one for each."
        )
    times, warnings = _without_repeats(times - times[0], origin)
    steps = np.diff(times)
    period = float(np.quantile(steps, 0.3)) if rate is None else 1 / rate
    for _ in range(4):  # jitter leaves the first guess short
        counts = np.maximum(1, np.round(steps / period))
        short = counts <= max(3, counts.min())
        period = float(steps[short].sum() / counts[short].sum())
    slots = np.concatenate([[0], counts.cumsum()])
    if counts.sum() > 1:  # a late stamp beside an early one looks like a drop, but not from afar
        phase = np.convolve(np.exp(2j * np.pi * times / period), np.ones(31), "full")[15:-15]
        tracked = np.round(times / period - np.unwrap(np.angle(phase)) / (2 * np.pi))
        if (np.diff(tracked) > 0).all() and tracked[-1] - tracked[0] < slots[-1]:
            slots = tracked - tracked[0]
    period = float(np.polyfit(slots, times, 1)[0])
    if np.std(steps / period - np.diff(slots)) > 0.25 or np.median(counts) > 1 / _LEAST_KEPT:
        raise InputError(
            f"{origin}: the frames are not on an even grid, with most of them near the next. "
            "Analyse each steady stretch by itself."
        )
    if rate is not None and (_differ(rate, 1 / period) or np.diff(slots).min() > 1):
        raise InputError(
            f"rate: {rate:g} Hz does not suit {origin}, whose usual step is {np.median(steps):.4g} "
            "s. Give only one of them, or check their units."
        )
    clock = Clock(rate or read_rate(float(f"{1 / period:.9g}")), origin, warnings=warnings)
    return _with_gaps(clock, np.diff(slots))


def header_rate(piece: Piece) -> float | None:
    """The rate [Hz] that a file's cards state most directly."""
    return next((x.rate for x in headers.stated_rates(piece)[0]), None)


def against_headers(clock: Clock, pieces: Sequence[Piece]) -> Clock:
    """The clock, with a warning for each rate in the headers that it overrules."""
    stated = {x.key: x for piece in pieces for x in headers.stated_rates(piece)[0]}
    warnings = (
        f"The rate is from {clock.origin}, though the header's {key} gives {rate:.6g} Hz."
        for rate, key in stated.values()
        if _differ(rate, clock.rate) and not stated[key].is_exposure
    )
    return clock._replace(warnings=(*warnings, *clock.warnings))


def _timed_rate(
    pieces: Sequence[Piece], starts: headers.Stamps | None, rate: float | None
) -> Clock | None:
    """The rate from the files' own times, if they contradict a stated `rate` or there is none."""
    frames = np.array([piece.frames for piece in pieces])
    spans = headers.durations(pieces)
    if spans is not None and frames.min() > 1:
        slack = 2 * spans.resolution + 1.5 / (rate or np.inf)
        error = abs(spans.times - frames / (rate or np.inf)) - _ALIKE * spans.times
        if np.median(error) > slack and (rate or np.median(spans.times) > 50 * spans.resolution):
            # The milk logger's times are those of the first and the last frame.
            rates = (frames - ("STR" in spans.key)) / spans.times
            return Clock(float(f"{np.median(rates):.6g}"), f"the headers' {spans.key}")
        if rate:
            return None
    if starts is not None and rate:
        steps = np.diff(starts.times)
        overlap = frames[:-1] / rate * (1 - _ALIKE) - steps
        if overlap.max() > starts.resolution + 1.5 / rate and steps.min() > 0:
            fastest = (frames[:-1] / steps).max()
            return Clock(
                float(f"{fastest:.6g}"), f"the time from each file's {starts.key} to the next"
            )
    return None


def _stated_clock(pieces: Sequence[Piece], starts: headers.Stamps | None) -> Clock:
    found = [headers.stated_rates(piece) for piece in pieces]
    rates = [x for of_file, _ in found for x in of_file]
    errors = [x for _, of_file in found for x in of_file]
    direct = [x for x in rates if not x.is_exposure] or [
        of_file[0] for of_file, _ in found if of_file
    ]
    timed = [_timed_rate(pieces, starts, rate) for rate in {x.rate: 0 for x in direct} or [None]]
    agreed = [
        x
        for x, clock in zip({x.rate: x for x in direct}.values(), timed, strict=False)
        if not clock
    ]
    if timed[0] and not agreed:
        return against_headers(timed[0], pieces)
    if errors or not agreed:
        cause = f"its header's {errors[0]}" if errors else "its frame rate is unknown."
        raise InputError(
            f"{pieces[0].name}: {cause} Give the rate in Hz, like --rate 2000, or give --times and "
            "a file of time stamps."
        )
    chosen = next(x for x in direct if x.rate == agreed[0].rate)
    other = next((x for x in agreed if _differ(x.rate, chosen.rate)), None)
    if other:
        if other.key == chosen.key:
            raise InputError(
                f"{pieces[0].name}: the files differ in {other.key}. Analyse each rate by itself."
            )
        raise InputError(
            f"{pieces[0].name}: its header's {chosen.key} gives {chosen.rate:.6g} Hz, and its "
            f"{other.key} gives {other.rate:.6g} Hz. Give the true one as --rate."
        )
    warnings = []
    if chosen.is_exposure:
        warnings.append(
            f"The rate is 1 / {chosen.key}, which assumes no time between exposures. If there is "
            "any, the lifetimes are too short: give --rate."
        )
    for rate, key in {x for x in rates if x.is_exposure}:
        if 1 + _ALIKE < chosen.rate / rate < 0.9 * pieces[0].frames:  # or it is the whole file's
            warnings.append(
                f"The header's {key} is longer than a frame at the rate of its {chosen.key}."
            )
    return against_headers(
        Clock(read_rate(chosen.rate), f"the header's {chosen.key}", warnings=tuple(warnings)),
        pieces,
    )


def _between_files(clock: Clock, pieces: Sequence[Piece], starts: headers.Stamps) -> Clock:
    frames = np.array([piece.frames for piece in pieces[:-1]])
    gaps = np.diff(starts.times) * clock.rate - frames
    digit = starts.resolution * clock.rate
    is_certain = gaps >= max(0.5, digit * (1 - 1e-6))
    hidden = gaps[~is_certain].sum()
    if 2 < digit < hidden:
        gaps[~is_certain] = hidden / (~is_certain).sum()
        warning = (
            f"The files' {starts.key} is too coarse to place their gaps, so they are spread evenly."
        )
        clock = clock._replace(warnings=(*clock.warnings, warning))
    else:
        gaps[~is_certain] = 0
    steps = np.ones(sum(piece.frames for piece in pieces) - 1)
    steps[frames.cumsum() - 1] += gaps.round()
    return _with_gaps(clock, steps)


def in_time_order(pieces: Sequence[Piece]) -> list[Piece]:
    """The files in the order of their headers' times, if they have any."""
    starts = headers.start_times(pieces)
    return (
        list(pieces) if starts is None else [pieces[i] for i in starts.times.argsort(kind="stable")]
    )


def from_files(pieces: Sequence[Piece], rate: float | None) -> Clock:
    """The frames' timing, from what the files themselves say.

    Their times win over a rate in their headers, and a `rate` that is given wins over both.
    """
    first = pieces[0]
    frames = sum(x.frames for x in pieces)
    starts = headers.start_times(pieces)
    warnings = []
    if rate is None and len(pieces) == 1 and first.times is not None:
        return against_headers(
            from_times(first.times, frames, None, "the store's time axis"), pieces
        )
    if starts is not None and frames == len(pieces):
        try:
            timed = from_times(starts.times, frames, rate, f"the headers' {starts.key}")
            return against_headers(timed, pieces)
        except InputError as error:
            if rate is None and header_rate(first) is None:
                raise
            cause = str(error).partition(". ")[0]
            starts = None
            warnings.append(f"The frames are taken as evenly spaced, in spite of {cause}.")
    clock = (
        _stated_clock(pieces, starts)
        if rate is None
        else against_headers(Clock(rate, "--rate"), pieces)
    )
    contrary = _timed_rate(pieces, starts, rate) if rate else None
    if contrary:
        warnings.append(f"--rate is used, though {contrary.origin} give {contrary.rate:.6g} Hz.")
        starts = None
    clock = clock._replace(warnings=(*warnings, *clock.warnings))
    return clock if starts is None else _between_files(clock, pieces, starts)
