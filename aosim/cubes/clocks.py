"""Finds a cube's frame rate, and where frames were dropped."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aosim.arrays import Array
from aosim.cubes.pieces import Piece, unit_seconds
from aosim.errors import InputError
from aosim.scenario.schema import RATE
from aosim.scenario.tables import Table, read_table

_RATES = "RATE_HZ FRAMERATE FRAME_RATE FRAMERAT FRMRATE FRM_RATE FRATE FPS FRAMEFRQ RATE".split()
_PERIODS = "FRAMTIME FRAMETIME FRAME_TIME FRMTIME TFRAME CYCLTIME KCT TIMEDEL DELTAT DT".split()
_EXPOSURES = "ESO DET SEQ1 DIT", "ESO DET DIT", "DIT", "EXPTIME", "EXPOSURE"
_STAMPS = "MJD-OBS", "MJD", "JD", "DATE-OBS", "TIMESTAMP", "TIME"
_TIME_HEADING = re.compile(r"time|stamp|date|\butc\b|\bm?jd\b|^t\b|^t_|epoch|seconds")
_DATE_AND_TIME = re.compile(
    r"(.*?)[Tt ]*(\d?\d):(\d\d):(\d\d(?:[.,]\d+)?)\s*([Zz]|UTC|[-+][\d:]+)?"
)
_DATE_CURE = "Write it like 2026-01-05T01:00:00.002."
_LEAST_KEPT = 0.2


class Clock(NamedTuple):
    """When a cube's frames were taken."""

    rate: float  #: Hz
    origin: str  #: where the rate is from, in words
    slots: Array | None = None  #: each frame's place on an even grid, if any were dropped
    doubts: tuple[str, ...] = ()


def read_rate(rate: Any) -> float:
    """A frame rate [Hz], from a number, a quantity or text with a unit."""
    try:
        return RATE(rate)
    except ValueError as error:
        raise InputError(f"rate: {error}") from None


def from_times(times: Any, frames: int, rate: float | None, origin: str) -> Clock:
    """The even grid that the frames' times lie on.

    `times` are in seconds, from any origin. A `rate` that is given must agree with them.
    """
    try:
        times = np.asarray(times)
        times = (
            (times - times[0]) / np.timedelta64(1, "s")
            if times.dtype.kind in "Mm"
            else times.astype(float)
        )
    except (TypeError, ValueError, IndexError):
        raise InputError(f"{origin}: are not numbers. Give each frame's time in seconds.") from None
    if times.shape != (frames,):
        raise InputError(
            f"{origin}: has {times.size} times for {frames} frames. Give one for each."
        )
    times = times - times[0]
    steps = np.diff(times)
    if not (steps > 0).all():
        raise InputError(
            f"{origin}: frame {np.argmin(steps > 0) + 1} is not later than the one before it. "
            "Check "
            "the order of the frames, and that the times have enough digits."
        )
    period = float(np.quantile(steps, 0.3)) if rate is None else 1 / rate
    for _ in range(4):  # jitter leaves the first guess short
        counts = np.maximum(1, np.round(steps / period))
        period = float(
            steps[counts <= max(3, counts.min())].sum()
            / counts[counts <= max(3, counts.min())].sum()
        )
    slots = np.concatenate([[0], counts.cumsum()])
    if counts.sum() > 1:  # a late stamp beside an early one looks like a drop, but not from afar
        phase = np.convolve(np.exp(2j * np.pi * times / period), np.ones(31), "full")[15:-15]
        tracked = np.round(times / period - np.unwrap(np.angle(phase)) / (2 * np.pi))
        if (np.diff(tracked) > 0).all() and tracked[-1] - tracked[0] < slots[-1]:
            slots = tracked - tracked[0]
    period = float(np.polyfit(slots, times, 1)[0])
    if np.std(steps / period - np.diff(slots)) > 0.25 or frames < _LEAST_KEPT * slots[-1]:
        raise InputError(
            f"{origin}: the frames are not on an even grid with under {1 - _LEAST_KEPT:.0%} of it "
            "dropped. Analyse each steady stretch by itself."
        )
    if rate is not None and (abs(rate * period - 1) > 0.01 or np.diff(slots).min() > 1):
        raise InputError(
            f"rate: {rate:g} Hz does not suit {origin}, whose usual step is {np.median(steps):.4g} "
            "s. Give only one of them, or check their units."
        )
    kept = None if slots[-1] == frames - 1 else slots.astype(np.int64)
    return Clock(rate or float(f"{1 / period:.9g}"), origin, kept)


def _time_column(table: Table, chosen: str | None) -> int:
    width = len(table.rows[0])
    named = [x.split("(")[0].split("[")[0].strip() for x in table.headings]
    if chosen is None:
        likely = [
            i for i, x in enumerate(table.headings) if _TIME_HEADING.search(x) and "exp" not in x
        ]
        if width == 1 or len(likely) == 1:
            return likely[0] if likely else 0
    elif (name := chosen.strip().lower()) in table.headings + named:
        return (table.headings + named).index(name) % width
    elif name.isdecimal() and 1 <= int(name) <= width:
        return int(name) - 1
    listed = f"one of {', '.join(named)}, or " if named else ""
    raise InputError(
        f"has {width} columns. Give --time-column as {listed}a number from 1 to {width}."
    )


def _date_seconds(texts: Sequence[str]) -> Array:
    """A date that never changes may be in any form."""
    found = [_DATE_AND_TIME.fullmatch(text.strip()) for text in texts]
    if None in found:
        raise InputError(f"{texts[found.index(None)]!r} is not a time. {_DATE_CURE}")
    dates, hours, minutes, seconds, zones = zip(*(x.groups() for x in found if x), strict=True)
    days = np.zeros(len(dates))
    if len(set(zones)) > 1:
        raise InputError("the times are in several zones. Give them all in UTC.")
    if len(set(dates)) > 1:
        if odd := next((x for x in dates if not re.fullmatch(r"\d{4}\W\d\d\W\d\d", x)), None):
            raise InputError(f"the date {odd!r} is ambiguous. {_DATE_CURE}")
        days = np.array([re.sub(r"\W", "-", x) for x in dates], "datetime64[D]").astype(float)
    clock = np.array([hours, minutes, [x.replace(",", ".") for x in seconds]], float)
    times = 86400 * (days - days[0]) + np.array([3600, 60, 1]) @ clock
    return np.unwrap(times - times[0], period=86400) if dates[0] == "" else times - times[0]


def read_times(path: Path, column: str | None) -> Array:
    """The times [s] in a log.

    A heading may name another unit, and ISO dates will do.
    """
    try:
        table = read_table(path, lambda heading: bool(_TIME_HEADING.search(heading)))
        index = _time_column(table, column)
        if ":" in table.rows[0][index]:
            return _date_seconds([row[index] for row in table.rows])
        values, units = zip(
            *(table.number(row, index) for row in range(len(table.rows))), strict=True
        )
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its path.") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return (np.array(values) - values[0]) * _unit(
        units[0] or "".join(table.headings[index : index + 1])
    )


def _unit(text: str) -> float:
    """In seconds, of the first unit of time that the text names."""
    words = (x for x in re.findall(r"[a-zµμ]+", text.lower()) if len(x) > 1 or x == "s")
    return next(filter(None, map(unit_seconds, words)), 1.0)


def _card_rate(piece: Piece) -> tuple[float, str] | None:
    def number(key: str) -> float:
        with contextlib.suppress(TypeError, ValueError, KeyError):
            return 0 if isinstance(value := piece.cards[key][0], bool) else max(0, float(value))
        return 0

    for key in filter(number, _RATES):
        return number(key) * (1e3 if "khz" in piece.cards[key][1].lower() else 1), key
    axis = " ".join(str(piece.cards.get(key, "_")[0]) for key in ("CUNIT3", "CTYPE3")).lower()
    if re.search(r"^[mun]?s |time|utc", axis):
        for key in filter(number, ("CDELT3", "CD3_3")):
            return 1 / (number(key) * _unit(axis)), key
    for key in filter(number, (*_PERIODS, *_EXPOSURES)):
        return 1 / (number(key) * _unit(piece.cards[key][1])), key
    return None


def _start_times(pieces: Sequence[Piece]) -> tuple[Array, str] | None:
    """[s], from the first key that tells all the files apart."""
    for key in _STAMPS:
        with contextlib.suppress(TypeError, ValueError, KeyError):
            values = [piece.cards[key][0] for piece in pieces]
            times = (
                _date_seconds(values)
                if ":" in str(values[0])
                else (np.array(values, float) - values[0]) * _unit(key)
            )
            if len(set(times.tolist())) == len(pieces) > 1:
                return times, key
    return None


def from_files(pieces: Sequence[Piece], rate: float | None) -> Clock:
    """The frames' timing, from what the files themselves say.

    A `rate` that is given wins.
    """
    first, frames, starts = pieces[0], sum(x.frames for x in pieces), _start_times(pieces)
    rates = {found for piece in pieces if (found := _card_rate(piece))}
    stated, key = min(rates, default=(0.0, ""))
    doubts = []
    if rate is None and len(pieces) == 1 and first.times is not None:
        return from_times(first.times, frames, None, "the store's time axis")
    if starts is not None and frames == len(pieces):
        try:
            return from_times(starts[0], frames, rate, f"the headers' {starts[1]}")
        except InputError as error:
            if rate is None and not stated:
                raise
            doubts.append(
                "The frames are taken as evenly spaced, in spite of "
                f"{str(error).partition('. ')[0]}."
            )
    if rate is None and not stated:
        raise InputError(
            f"{first.name}: its frame rate is unknown. Give it in Hz, like --rate 2000, or give "
            "--times and a file of time stamps."
        )
    if rate is None and max(rates)[0] > 1.01 * stated:
        raise InputError(f"{first.name}: the files differ in {key}. Analyse each rate by itself.")
    if rate is None and key in _EXPOSURES:
        doubts.append(
            f"The rate is 1 / {key}, which assumes no time between exposures. If there is any, "
            "the lifetimes are too short: give --rate."
        )
    elif rate and stated and key not in _EXPOSURES and abs(rate / stated - 1) > 0.01:
        doubts.append(f"--rate is used, but the header's {key} gives {stated:.6g} Hz.")
    hertz = rate or read_rate(stated)
    if starts is not None and frames > len(pieces):
        lengths = np.array([piece.frames / hertz for piece in pieces[:-1]])
        if (gap := abs(np.diff(starts[0]) - lengths).max()) > 1.0:  # many stamps are to the second
            doubts.append(
                f"The files are taken as one unbroken series, but their {starts[1]} has gaps of up "
                f"to {gap:.3g} s. Give --times to allow for them."
            )
    return Clock(hertz, "--rate" if rate else f"the header's {key}", None, tuple(doubts))
