"""Reads a table of turbulent layers."""

import math
import re
from pathlib import Path

import numpy as np

from aosim.atmosphere.profiles import Profile
from aosim.atmosphere.spectrum import r0_from_integral
from aosim.errors import InputError, warn
from aosim.readers import profile_headings as headings
from aosim.readers.files import MOST_TABLES
from aosim.readers.numerals import shown
from aosim.readers.profile_headings import EXAMPLE, meaning_of
from aosim.readers.quantities import unit_scale
from aosim.readers.tables import Table, read_table
from aosim.support.arrays import Array

_LARGEST_FILE = 1 << 20
_LEAST_INTEGRAL = 2e-14  # m^(1/3), which is an r0 of 1 m
_MOST_INTEGRAL = 1e-10  # m^(1/3), which is an r0 of 6 mm
_INTEGRAL = r"m ?\+?1 ?/ ?3|m ?⅓"
_DENSITY = r"m ?- ?2 ?/ ?3|/ ?m ?2 ?/ ?3"
#: Words in a strength's heading that make it something other than each layer's own.
_NO_STRENGTH = re.compile(
    r"cum|running|accum|\b(log\w*|ln|lg|db|dex|sqrt|root|inverse|above|below|err\w*|sigma|std\w*)\b"
)
_STATISTIC = re.compile(r"(mean|median|av(era)?ge?|std|stdev|total|sum|min|max)(imum)?\b", re.I)
_SPELT_OUT = str.maketrans("¹³⁄ᐟ∕", "13///")


def _columns(table: Table) -> dict[str, int]:
    found: dict[str, list[int]] = {}
    for column, heading in enumerate(table.headings):
        found.setdefault(meaning_of(heading) or "", []).append(column)
    unknown = [table.headings[column] for column in found.pop("", [])]
    if not found:
        raise InputError(
            f"does not say what its columns are. Put a line like this above them: {EXAMPLE}."
        )
    for meaning, columns in found.items():
        if len(columns) > 1:
            names = " and ".join(repr(table.headings[column]) for column in columns)
            raise InputError(f"has more than one {meaning}: {names}. Keep one.")
    for meaning, like in ("strength", "weight or Cn2 dh"), ("speed", "speed (m/s)"):
        if meaning not in found:
            raise InputError(f"has no column for each layer's {meaning}. Add one, headed {like}.")
    unused = [x for x in unknown if not re.fullmatch(r"(layers?|index|[ni]o?\.?|#)?[ -]*", x)]
    if unused:
        warn(f"atmosphere.profile: the column {', '.join(map(repr, unused))} is not used.")
    return {meaning: columns[0] for meaning, columns in found.items()}


def _cells(table: Table, column: int, meaning: str) -> tuple[Array, tuple[str, ...]]:
    """A column's numbers, and the unit that is written in each cell."""
    numbers, units = zip(*(table.exact(row, column) for row in range(len(table.rows))), strict=True)
    if min(numbers) < 0 and meaning != "direction":
        line = table.lines[numbers.index(min(numbers))]
        raise InputError(f"line {line}: the {meaning} is negative. Give 0 or more.")
    return np.array(numbers, float), units


def _values(table: Table, column: int, meaning: str) -> tuple[Array, bool]:
    """A column's values in SI and degrees, and whether a unit was stated."""
    values, units = _cells(table, column, meaning)
    heading = table.headings[column]
    sea = re.search(r"\bam?sl\b|\bmsl\b|above sea( level)?", heading)
    if meaning == "height" and sea:
        warn(f"atmosphere.profile: {heading!r} is above the sea, and is taken as above the site.")
        heading = heading.replace(sea[0], "")
    usual = headings.scale_of(heading, meaning, True)
    if table.units[column]:
        usual = headings.stated_scale(table.units[column], meaning)
    scales = {x: headings.scale_of(x, meaning, False) if x else usual for x in set(units)}
    if None in scales.values() and set(scales.values()) - {None, 1}:
        raise InputError(f"only some of its {meaning}s have a unit. Give it in the heading.")
    return values * [scales[unit] or 1 for unit in units], any(scales.values())


def _stated_strengths(table: Table, column: int) -> tuple[Array, bool, bool]:
    """The values with any factor, and whether they are said to be Cn² dh, or to be Cn²."""
    values, units = _cells(table, column, "strength")
    heading, power = headings.without_factor(table.headings[column])
    written = {headings.words(unit.translate(_SPELT_OUT)) for unit in units} - {""}
    if any(not re.fullmatch(f"%|{_INTEGRAL}|{_DENSITY}", x) for x in written) or (
        len(set(units)) > 1 and written != {"%"}
    ):
        raise InputError(
            f"the strengths' cells end in {sorted(set(units))}. Write them like 3e-13."
        )
    if written == {"%"} and "" in units:
        values = values * [0.01 if unit else 1 for unit in units]
    other = _NO_STRENGTH.search(headings.words(heading))
    if other:
        raise InputError(
            f"the heading {table.headings[column]!r} is not each layer's own strength, because of "
            f"{other[0]!r}. Give a column of weights, or of Cn2 dh."
        )
    said = " ".join([headings.words(heading.translate(_SPELT_OUT)), *written])
    rest = re.sub(rf"c ?n ?2|{_INTEGRAL}|{_DENSITY}|\d+ ?nm", "", said)
    if re.search(r"(^| )([x×/] ?)?[-+]?\d|\de[-+]?\d", rest):
        raise InputError(
            f"a number in the heading {table.headings[column]!r} is not understood. Write it like "
            "Cn2 dh (1e-13 m^(1/3))."
        )
    is_integral, is_density = (bool(re.search(x, said)) for x in (_INTEGRAL, _DENSITY))
    unit = table.units[column]
    if unit:
        integral, density, share = (unit_scale(unit, x) for x in ("m(1/3)", "m(-2/3)", ""))
        scale = integral or density or share
        if not scale:
            raise InputError(f"{unit!r} is not a unit of strength. Use m(1/3), m(-2/3) or none.")
        values = values * scale
        is_integral = bool(integral)
        is_density = bool(density)
    # Whether a heading says "times 1e13" or "in units of 1e-13", only the second can be meant.
    values = values * 10.0 ** -abs(power or 0)
    if (is_integral or is_density or abs(power or 0) > 6) and values.sum() > 1e-6:
        raise InputError(
            f"the column {table.headings[column]!r} adds up to {values.sum():.2g}, which no site "
            "has in that unit. Put any factor in its heading, like 1e-13."
        )
    return values, is_integral or bool(re.search(r"d[hz]\b|\bj\b", said)), is_density


def _is_a_sites(integral: float) -> bool:
    return _LEAST_INTEGRAL < integral < _MOST_INTEGRAL


def _strengths(table: Table, columns: dict[str, int], heights: Array) -> tuple[Array, float | None]:
    """The layers' weights, and the r0 [m] that they make if they are absolute."""
    heading = table.headings[columns["strength"]]
    values, is_integral, is_density = _stated_strengths(table, columns["strength"])
    if values.sum() > 1e-6:
        if (
            "thickness" in columns
            and re.search(r"c ?n ?2", headings.words(heading))
            and not is_integral
        ):
            raise InputError(
                f"is the column {heading!r} to be multiplied by the thickness? Head it weight if "
                "it is each layer's share, or else give Cn2 in m^(-2/3)."
            )
        return values / values.sum(), None
    if not values.any():
        raise InputError("has no turbulence. Give at least one layer a strength above 0.")
    order = heights.argsort()
    as_density = float(np.trapezoid(values[order], heights[order]))
    if "thickness" in columns and (is_density or not is_integral):
        values = values * _values(table, columns["thickness"], "thickness")[0]
    elif not (is_integral or is_density) and _is_a_sites(values.sum()) and _is_a_sites(as_density):
        raise InputError(
            f"is the column {heading!r} Cn2 dh, or Cn2 itself? Its values could be either. Head "
            "it Cn2 dh, or else add a column of each layer's thickness (m)."
        )
    elif is_density:
        raise InputError(f"the column {heading!r} is Cn2. Add one of each layer's thickness (m).")
    if not _is_a_sites(values.sum()):
        raise InputError(
            f"the column {heading!r} makes a sum of {values.sum():.2g}, which is no site's Cn2 dh "
            "in m^(1/3). Cn2 itself needs a column of each layer's thickness (m), and Cn2 dh "
            "needs that heading."
        )
    return values / values.sum(), r0_from_integral(float(values.sum()))


def _require_only_layers(table: Table, columns: dict[str, int]) -> None:
    """Refuse too many rows, and a row whose label says that it is no layer."""
    if len(table.rows) > MOST_TABLES:
        raise InputError(f"has {len(table.rows)} rows. Give at most {MOST_TABLES} layers.")
    for column in set(range(len(table.headings))) - set(columns.values()):
        cells = [row[column] for row in table.rows]
        is_numbered = all(cell.isdecimal() for cell in cells[:-1]) and len(cells) > 1
        for line, cell in zip(table.lines, cells, strict=True):
            is_statistic = _STATISTIC.match(cell) and len(set(cells)) > 1
            if is_statistic or (is_numbered and not cell.isdecimal()):
                raise InputError(
                    f"line {line}: its label {shown(cell)} is not a layer's. Delete that row, or "
                    "label it like the others."
                )


def _require_one_profile(table: Table, heights: Array) -> None:
    """Refuse heights that begin again, after a break in the table or with the first two."""
    steps = np.sign(np.diff(heights))
    order = next(iter(steps[steps != 0]), 0)
    for row in np.flatnonzero(steps * order < 0) + 1:
        is_after_break = table.lines[row] > table.lines[row - 1] + 1
        if is_after_break or np.array_equal(heights[row : row + 2], heights[:2]):
            raise InputError(
                f"line {table.lines[row]}: the heights begin again, as in a second profile. Keep "
                "one profile in a file, with its layers in order."
            )


def _read(path: Path) -> Profile:
    with path.open("rb") as file:
        if file.read(9) == b"SIMPLE  =":
            raise InputError(
                "is a FITS file, which states neither what its rows are nor their units. Save it "
                f"as text with the headings {EXAMPLE}. ESO's median profile is built in, as "
                '"armazones".'
            )
    table = read_table(path, lambda heading: meaning_of(heading) is not None, _LARGEST_FILE)
    columns = _columns(table)
    _require_only_layers(table, columns)
    heights = directions = np.zeros(len(table.rows))
    if "height" in columns:
        heights, is_stated = _values(table, columns["height"], "height")
        if not is_stated and 0 < heights.max() < 50:
            warn(f"{path}: its heights have no unit and are all under 50, so they were read as km.")
            heights = 1e3 * heights
    _require_one_profile(table, heights)
    weights, r0 = _strengths(table, columns, heights)
    if "direction" in columns:
        directions, is_stated = _values(table, columns["direction"], "direction")
        if not is_stated and abs(directions).max() <= 2 * math.pi and (directions % 1).any():
            raise InputError(
                "its directions have no unit and could be radians. Head their column "
                "direction (deg) or direction (rad)."
            )
    else:
        warn(f"{path}: has no column of directions, so all winds blow towards +x.")
    speeds, _ = _values(table, columns["speed"], "speed")
    rows = np.column_stack([weights, heights, speeds, directions]).tolist()
    # Twelve digits, so that per cent and kilometres give the very numbers of shares and metres.
    return Profile(tuple(tuple(float(f"{x:.12g}") for x in row) for row in rows), r0)


def read_profile(name: str) -> Profile:
    """The layers in a table of text."""
    try:
        return _read(Path(name))
    except OSError as error:
        cause = f"cannot be read ({error.strerror}). Check its path."
    except InputError as error:
        cause = str(error)
    raise InputError(f"atmosphere.profile: {name}: {cause}")
