"""Reads logs of the frames' times, and works out their unit."""

import re
import warnings
import zipfile
from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aosim.errors import InputError
from aosim.readers.cubes.time_units import DAY, date_seconds, named_unit, unit_seconds
from aosim.readers.tables import DATE, STAMP, Table, plain_heading, read_table
from aosim.support import machine
from aosim.support.arrays import Array

_TIME_HEADING = re.compile(
    r"time|stamp|date|epoch|seconds|unix|julian|elapsed|(?<![a-z])(utc?|t|[a-z]{0,2}jd)(?![a-z])"
)
_OTHER_TIMES = re.compile(r"exp|integ|dead|dit\b|delta|interval|update|candidate")
#: Of a camera's own count. A bare "frame" or "index" may only number the rows.
_COUNTER_HEADING = re.compile(r"counter|cnt0|main index|frame.?(count|cnt|id\b|n[uo])")
_LARGEST_LOG = 1 << 30
_MEMORY_PER_BYTE = 40
_UNIX_SECONDS = 6e8, 4.2e9  # from 1989 to 2103
_JULIAN_DAYS = (47_000, 74_000), (2_447_000, 2_474_000)  # modified, and whole
# Seconds between frames, beyond which a unit is in doubt.
_FASTEST = 2e-5
_SLOWEST = 60


def _is_time(heading: str) -> bool:
    return bool(_TIME_HEADING.search(heading)) and not _OTHER_TIMES.search(heading)


def _array_columns(name: str, array: Array, unit: str = "") -> list[tuple[str, str, Array]]:
    if array.dtype.names:
        return [(x, "", array[x]) for x in array.dtype.names if array[x].ndim == 1]
    values = array.squeeze()
    if values.ndim == 2 and min(values.shape) <= 32:
        return [("", unit, x) for x in (values.T if len(values) > 32 else values)]
    return [(name, unit, values)] if values.ndim == 1 else []


def _fits_columns(path: Path, most_bytes: int) -> list[tuple[str, str, Array]]:
    from astropy.io import fits

    columns: list[tuple[str, str, Array]] = []
    with (
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
        fits.open(file) as units,
    ):
        for unit in (x for x in units if x.header.get("NAXIS") in (1, 2)):
            if unit.size > most_bytes:
                raise ValueError("it declares more than fits in memory")
            usual = str(unit.header.get("TIMEUNIT", ""))
            if unit.is_image:
                columns += _array_columns("", np.array(unit.data), unit.header.get("BUNIT", usual))
            else:
                found = (
                    (x.name, x.unit or usual, np.array(unit.data[x.name])) for x in unit.columns
                )
                columns += [column for column in found if column[2].ndim == 1]
    return columns


def _binary_table(path: Path, is_fits: bool, most_bytes: int) -> Table:
    """The columns of a FITS, .npy or .npz file, as text like any other table's."""
    if is_fits:
        columns = _fits_columns(path, most_bytes)
    elif not zipfile.is_zipfile(path):
        columns = _array_columns("", np.load(path, mmap_mode="r"))
    else:
        with np.load(path) as arrays:
            small = (x.filename[:-4] for x in arrays.zip.infolist() if x.file_size <= most_bytes)
            columns = [
                x
                for name in small
                if arrays[name].ndim == 1
                for x in _array_columns(name, arrays[name])
            ]
    length = max((len(values) for *_, values in columns), default=0)
    if not 0 < 8 * length <= most_bytes:
        raise InputError("has no column of times. Give one value for each frame.")
    names = []
    units = []
    cells = []
    for name, unit, values in (column for column in columns if len(column[2]) == length):
        if values.dtype.kind in "Mm":
            values = values.astype(f"{values.dtype.kind}8[ns]").astype(np.int64)
            unit = "ns"
        names.append(plain_heading(name))
        units.append(str(unit).strip())
        cells.append([text.strip() for text in values.astype(str).tolist()])
    rows = list(map(list, zip(*cells, strict=True)))
    return Table(names, list(range(1, length + 1)), rows, False, units)


def _read_table(path: Path) -> Table:
    most_bytes = min(_LARGEST_LOG, machine.free_memory() // _MEMORY_PER_BYTE)
    with path.open("rb") as file:
        magic = file.read(6)
    if magic.startswith((b"SIMPLE", b"\x1f\x8b", b"\x93NUMPY", b"PK\x03\x04")):
        return _binary_table(path, magic[:1] in b"S\x1f", most_bytes)
    return read_table(path, _is_time, most_bytes)


def _time_column(table: Table, chosen: str | None) -> int:
    def compact(text: str) -> str:
        return re.sub(r"[\W_]", "", text.lower())

    first = table.rows[0]
    width = len(table.rows[0])
    named = [re.split(r"[(\[]", x)[0].strip() for x in table.headings]
    if chosen is None:
        likely = [
            i for i, x in enumerate(table.headings) if _is_time(x) and not DATE.fullmatch(first[i])
        ]
        stamps = [i for i, cell in enumerate(first) if STAMP.fullmatch(cell)]
        # The milk logger has the camera's time, and its own for a camera that gives none.
        for word in "acquisition", "absolute":
            worded = [
                i for i in likely if word in table.headings[i] and first[i] != table.rows[-1][i]
            ]
            likely = worded or likely
        likely = likely or stamps
        if width == 1 or len(likely) == 1:
            return likely[0] if likely else 0
    else:
        name = compact(chosen)
        known = [compact(heading) for heading in table.headings + named]
        if name in known:
            return known.index(name) % width
        if name.isdecimal() and len(name) < 9 and 1 <= int(name) <= width:
            return int(name) - 1
    listed = f"one of {', '.join(named)}, or " if any(named) else ""
    raise InputError(
        f"has {width} columns. Give --time-column as {listed}a number from 1 to {width}."
    )


def _counts(table: Table) -> list[int]:
    """Each frame's number by the camera's own counter, or nothing if the log has none."""
    for column, heading in enumerate(table.headings):
        cells = [row[column] for row in table.rows]
        if _COUNTER_HEADING.search(heading) and all(x.isdecimal() and len(x) < 30 for x in cells):
            return list(map(int, cells))
    return []


def _read_log(table: Table, column: str | None, is_told: bool) -> tuple[list[Any], float | None]:
    """A log's stamps as text, or its numbers with the seconds in any unit that it states."""
    index = _time_column(table, column)
    if ":" in table.rows[0][index]:
        dates = [i for i, x in enumerate(table.rows[0]) if DATE.fullmatch(x)]
        has_date = len(dates) == 1 and re.match(r"\d?\d:", table.rows[0][index])
        return [f"{x[dates[0]]} {x[index]}" if has_date else x[index] for x in table.rows], None
    values, units = zip(*(table.exact(row, index) for row in range(len(table.rows))), strict=True)
    if any(units):
        scales = {unit: unit_seconds(unit) for unit in set(units)}
        if not all(scales.values()):
            raise InputError(
                f"its times end in {sorted(scales)[:4]}. Give each a unit of time, or none."
            )
        return [x * Decimal(str(scales[unit])) for x, unit in zip(values, units, strict=True)], 1.0
    try:
        unit = table.units[index]
        if unit and not unit_seconds(unit):
            raise InputError(f"the unit {unit!r} is not a known unit of time.")
        return list(values), unit_seconds(unit) or named_unit(
            "".join(table.headings[index : index + 1])
        )
    except InputError as error:
        if is_told:
            return list(values), None
        raise InputError(f"{error} Give --time-unit.") from None


def evident_unit(size: float, step: float) -> float | None:
    """The seconds in the unit of times that are plainly Unix times or Julian dates."""
    for scale in 1.0, 1e-3, 1e-6, 1e-9:
        if _UNIX_SECONDS[0] < size * scale < _UNIX_SECONDS[1] and 1e-6 < step * scale < _SLOWEST:
            return scale
    (low, high), (whole_low, whole_high) = _JULIAN_DAYS
    is_modified = low < size < high and step < _FASTEST
    return DAY if is_modified or (whole_low < size < whole_high and step < 20 * _FASTEST) else None


def require_plausible(size: float, step: float, scale: float, cure: str) -> None:
    """Refuse times whose `size` and usual `step` contradict their unit of `scale` seconds."""
    evident = evident_unit(size, step)
    is_odd = not _FASTEST < step * scale < _SLOWEST or size * scale > 3e11
    if (evident not in (None, scale) and is_odd) or step * scale > 30 * DAY:
        hint = f", and they look like units of {evident:g} s" if evident else ""
        raise InputError(
            f"its values of about {size:.7g} would be {step * scale:.3g} s apart{hint}. {cure}"
        )


def _bare_unit(values: Sequence[Decimal], step: float, rate: float | None) -> float:
    size = float(values[0])
    scales = (1.0, 1e-3, 1e-6, 1e-9, DAY)
    scale = evident_unit(size, step)
    if scale:
        return scale
    fitting = [x for x in scales if rate and 0.7 < step * x * rate < 1.4]
    if fitting:
        return fitting[0]
    could_be_days = any(x < size < y for x, y in _JULIAN_DAYS) and values[-1] - values[0] < 1
    if _FASTEST <= step < 0.1 and not could_be_days:  # in milliseconds it would be over 10 kHz
        return 1.0
    raise InputError(
        f"what unit are its times in? They are {step:.4g} apart, and it names none. Give "
        "--time-unit s, ms, us, ns, min, h or d."
    )


class Logs(NamedTuple):
    """What some logs say of the frames."""

    times: Array  #: s, from the first on
    lengths: list[int]  #: of each log
    is_unbroken: bool  #: whether the camera's own counter shows that no frame was dropped


def read_times(
    paths: Sequence[Path], column: str | None, unit: float | None, rate: float | None
) -> Logs:
    """The times in some logs, one after the other.

    `unit` is the user's, in seconds. A known `rate` [Hz] can settle a unit that is in doubt.
    """
    logs = []
    counts = []
    path = paths[0]
    try:
        for path in paths:
            table = _read_table(path)
            logs.append(_read_log(table, column, unit is not None))
            counts += _counts(table)
        if len({(type(values[0]), stated) for values, stated in logs}) > 1:
            raise InputError(f"has its times in another form than {paths[0]}. Give like logs.")
        values = [value for of_log, _ in logs for value in of_log]
        scale = unit or logs[0][1]
        if isinstance(values[0], str):
            if unit is not None:
                raise InputError("has dates, which need no --time-unit. Leave that out.")
            values = date_seconds(values)
            scale = 1.0
        times = np.array([value - values[0] for value in values], float)
        steps = np.diff(times)
        step = float(np.quantile(steps[steps > 0], 0.3)) if (steps > 0).any() else 0.0
        if scale is None:
            scale = _bare_unit(values, step, rate) if step else 1.0
        elif unit is None and not isinstance(logs[0][0][0], str):
            require_plausible(float(values[0]), step, scale, "Give their true unit as --time-unit.")
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{path}: cannot be read ({cause}). Check its path.") from None
    except (ValueError, TypeError, LookupError, EOFError, zipfile.BadZipFile) as error:
        text = error if isinstance(error, InputError) else f"cannot be read ({error}). Check it."
        raise InputError(f"{path}: {text}") from None
    is_unbroken = len(counts) == len(times) and all(b == a + 1 for a, b in pairwise(counts))
    return Logs(times * scale, [len(of_log) for of_log, _ in logs], is_unbroken)


def logs_beside(cubes: Sequence[Path]) -> list[Path]:
    """The log of the same name that the milk logger writes beside each cube, if all have one."""
    stems = [
        re.sub(r"(\.(fits?|fts|npy|npz|gz|fz|bz2|xz))+$", "", x.name, flags=re.I) for x in cubes
    ]
    logs = [cube.with_name(f"{stem}.txt") for cube, stem in zip(cubes, stems, strict=True)]
    return logs if all(log.is_file() for log in logs) else []
