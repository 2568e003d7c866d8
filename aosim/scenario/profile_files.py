"""Reads a table of turbulent layers."""

import math
import re
from pathlib import Path

import numpy as np

from aosim.arrays import Array
from aosim.atmosphere.profiles import Profile
from aosim.atmosphere.spectrum import r0_from_integral
from aosim.errors import InputError, warn
from aosim.scenario.tables import Table, read_table

_EXAMPLE = "height (m), weight, speed (m/s), direction (deg)"

# The first that matches a heading's words wins.
_MEANINGS = {
    "direction": r"\b(w?dir\w*|wind ?dir\w*|angle|theta|θ|azimuth|az|wd)\b",
    "speed": r"\b(\w*speeds?|\w*vel(ocity|ocities)?|v|ws|v?wind|w?spd)\b",
    "thickness": r"^(layer )?(d[hz]|δ[hz]|delta [hz]|thickness)\b",
    "height": r"\b(\w*heights?|alt(itudes?)?|elevation)\b|^[hz]\b",
    "strength": r"\b(c ?n ?2\w*|\w*weights?|frac\w*|strengths?|share|per ?cent\w*|pct|[jwf])\b|^%",
}
_UNITS = {
    "height": {r"km|kilomet\w+": 1e3, r"ft|feet": 0.3048, r"m|met(er|re)s?": 1.0},
    "speed": {
        r"km ?/? ?h|kph": 1 / 3.6,
        r"kn|kts?|knots?": 1852 / 3600,
        r"mph": 0.44704,
        r"m ?/? ?s(ec)?|mps": 1.0,
    },
    "direction": {r"rad\w*": 180 / math.pi, r"deg\w*": 1.0},
}
_UNITS["thickness"] = _UNITS["height"]
_LEAST_INTEGRAL, _MOST_INTEGRAL = 2e-14, 1e-10  # m^(1/3): an r0 of 1 m, and of 6 mm


def _words(heading: str) -> str:
    spelt = heading.replace("²", "2").replace("ₙ", "n").replace("°", " deg")
    return " ".join(re.sub(r"[_^*·.()\[\]{}$]", " ", spelt).split())


def _meaning(heading: str) -> str | None:
    return next((x for x, words in _MEANINGS.items() if re.search(words, _words(heading))), None)


def _columns(table: Table) -> dict[str, int]:
    found: dict[str, list[int]] = {}
    for column, heading in enumerate(table.headings):
        found.setdefault(_meaning(heading) or "", []).append(column)
    unknown = [table.headings[column] for column in found.pop("", [])]
    if not found:
        raise InputError(
            f"does not say what its columns are. Put a line like this above them: {_EXAMPLE}."
        )
    for meaning, columns in found.items():
        if len(columns) > 1:
            names = " and ".join(repr(table.headings[column]) for column in columns)
            raise InputError(f"has more than one {meaning}: {names}. Keep one.")
    for meaning, like in ("strength", "weight or Cn2 dh"), ("speed", "speed (m/s)"):
        if meaning not in found:
            raise InputError(f"has no column for each layer's {meaning}. Add one, headed {like}.")
    if unused := [x for x in unknown if not re.fullmatch(r"(layers?|index|[ni]o?\.?|#)?[ -]*", x)]:
        warn(f"atmosphere.profile: the column {', '.join(map(repr, unused))} is not used.")
    return {meaning: columns[0] for meaning, columns in found.items()}


def _values(table: Table, column: int, meaning: str) -> tuple[Array, bool]:
    """In SI and degrees, and whether a unit was stated."""
    heading, values, is_stated = table.headings[column], [], False
    bracketed = re.search(r"[(\[]\s*([^\W\d].*?)[)\]]", heading)
    for row in range(len(table.rows)):
        value, written = table.number(row, column)
        words = _words(written or heading)
        scales = [
            x for unit, x in _UNITS.get(meaning, {}).items() if re.search(rf"\b({unit})\b", words)
        ]
        if meaning in _UNITS and not scales and (unit := written or (bracketed and bracketed[1])):
            raise InputError(
                f"the unit {unit!r} is not one of a {meaning}. Use those of: {_EXAMPLE}."
            )
        if value < 0 and meaning != "direction":
            raise InputError(f"line {table.lines[row]}: the {meaning} is negative. Give 0 or more.")
        values.append(value * (scales[0] if scales else 1))
        is_stated = is_stated or bool(scales)
    return np.array(values), is_stated


def _strengths(table: Table, columns: dict[str, int]) -> tuple[Array, float | None]:
    """The layers' weights, and the r0 [m] that they make if they are absolute."""
    heading = table.headings[columns["strength"]]
    values, _ = _values(table, columns["strength"], "strength")
    if power := re.search(r"(?:1e|10 ?(?:\^|\*\*)? ?[{(]?)(-1\d)\b", heading):
        values = values * 10.0 ** int(power[1])
    if not values.any():
        raise InputError("has no turbulence. Give at least one layer a strength above 0.")
    if values.sum() > 1e-6:
        return values / values.sum(), None
    is_integral = re.search(r"d[hz]\b|1/3|\bj\b", _words(heading)) and "-2/3" not in heading
    if not is_integral and "thickness" in columns:
        values = values * _values(table, columns["thickness"], "thickness")[0]
    elif "-2/3" in heading or not _LEAST_INTEGRAL < values.sum() < _MOST_INTEGRAL:
        raise InputError(
            f"the column {heading!r} adds up to {values.sum():.2g}, which is no sum of Cn2 dh in "
            "m^(1/3). If it is Cn2 itself, add a column of each layer's thickness (m)."
        )
    return values / values.sum(), r0_from_integral(float(values.sum()))


def _read(path: Path) -> Profile:
    with path.open("rb") as file:
        if file.read(9) == b"SIMPLE  =":
            raise InputError(
                "is a FITS file, which states neither what its rows are nor their units. Save it "
                f"as text with the headings {_EXAMPLE}. ESO's median profile is built in, as "
                '"armazones".'
            )
    table = read_table(path, lambda heading: _meaning(heading) is not None)
    columns = _columns(table)
    weights, r0 = _strengths(table, columns)
    heights = directions = np.zeros(len(weights))
    if "height" in columns:
        heights, is_stated = _values(table, columns["height"], "height")
        if not is_stated and 0 < heights.max() < 50:
            warn(f"{path}: its heights have no unit and are all under 50, so they were read as km.")
            heights = 1e3 * heights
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
