"""What the headings of a table of turbulent layers mean, and the units and factors in them."""

import math
import re

from aosim.errors import InputError
from aosim.readers.quantities import unit_scale

EXAMPLE = "height (m), weight, speed (m/s), direction (deg)"
# The first that matches a heading's words wins.
_MEANINGS = {
    "direction": r"\b(w?dir\w*|wind ?dir\w*|angle|theta|θ|azimuth|az|wd)\b",
    "speed": r"\b(\w*speeds?|\w*vel(ocity|ocities)?|v|ws|v?wind|w?spd)\b",
    "thickness": r"^(layer )?(d[hz]|δ[hz]|delta ?[hz]|thickness)\b",
    "height": r"\b(\w*heights?|alt(itudes?)?|elevation)\b|^[hz]\b",
    "strength": r"\b(c ?n ?2\w*|\w*weights?|frac\w*|strengths?|share|per ?cent\w*|pct|[jwf])\b|^%",
}
#: Each column's base unit, and the spellings of others that astropy would not take.
_LENGTHS = "m", {r"km|kilomet\w+": 1e3, r"ft|feet": 0.3048, r"kft": 304.8, r"m|met(er|re)s?": 1.0}
_PER = r" ?(/|per|p)? ?"
_UNITS: dict[str, tuple[str, dict[str, float]]] = {
    "height": _LENGTHS,
    "thickness": _LENGTHS,
    "speed": (
        "m/s",
        {
            rf"km{_PER}h(r|our)?( ?-1)?|kph": 1 / 3.6,
            r"kn|kts?|knots?": 1852 / 3600,
            r"mph": 0.44704,
            rf"m(eters|etres)?{_PER}s(ec(ond)?)?( ?-1)?": 1.0,
        },
    ),
    "direction": ("deg", {r"rad(ians?)?": 180 / math.pi, r"deg(rees?)?": 1.0}),
}
#: Words that change nothing, beside those that name the column.
_IDLE = r"""wind|layers?|of|the|in|mean|median|avg|average|above|ground|site|telescope|agl|a g l
    |to|towards?|horizontal|turbulence|i|n|l|0|x|×|\$|[-:,/]"""


def words(heading: str) -> str:
    """A heading's words, without brackets or marks of typesetting."""
    spelt = heading.replace("²", "2").replace("ₙ", "n").replace("°", " deg").replace("¹", "1")
    return " ".join(re.sub(r"[_^*·.()\[\]{}$]", " ", spelt).split())


def meaning_of(heading: str) -> str | None:
    """What a column with this heading holds, if it is known."""
    return next((x for x, known in _MEANINGS.items() if re.search(known, words(heading))), None)


def without_factor(heading: str) -> tuple[str, int | None]:
    """A heading without its power of ten, like 1e-13 or E-13, and that power."""
    spelt = re.sub(r"(?<![\d.])10 ?(-1\d)\b", r"1e\1", heading)  # a superscript that was lost
    spelt = re.sub(r"(?<![\d.e-])1(0{2,})(?![\d.])", lambda x: f"1e{len(x[1])}", spelt)
    powers = list(
        re.finditer(r"(?:(?<![\d.])1(?:\.0*)?|(?<![a-z\d.])|(?<=n2|dh))e([-+]?\d{1,3})\b", spelt)
    )
    if len(powers) != 1:
        return heading, None
    return f"{spelt[: powers[0].start()]} {spelt[powers[0].end() :]}", int(powers[0][1])


def scale_of(text: str, meaning: str, is_heading: bool) -> float | None:
    """What turns the unit in a heading or a cell into SI or degrees, or None if it names none.

    Every word must be understood.
    """
    base_unit, spellings = _UNITS[meaning]
    rest, power = without_factor(text)
    if power is not None and not re.search(r"[(\[][^)\]]*1", text):
        raise InputError(f"the factor in {text!r} could multiply or divide. Put it with the unit.")
    rest = words(rest)
    if is_heading:
        rest = re.sub(_MEANINGS[meaning], "", rest)
    if meaning == "direction" and re.search(r"\b(from|north|n of|e of|c?cw|clockwise)\b", rest):
        raise InputError(
            f"the heading {text!r} has another convention. Give where the pattern moves to, from "
            "+x towards +y."
        )
    idle = _IDLE.replace("\n    ", "")
    unit = re.sub(rf"^(({idle})( |$))+|(( |^)({idle}))+$", "", " ".join(rest.split()))
    if not unit and power is None:
        return None
    scale = next((x for name, x in spellings.items() if re.fullmatch(name, unit)), None)
    scale = scale or (unit_scale(unit, base_unit) if unit[:1].isalpha() else None)
    if not scale:
        raise InputError(
            f"{unit!r}, in {text!r}, is not one of a {meaning}'s units. Write it as in: {EXAMPLE}."
        )
    return scale * 10.0 ** min(power or 0, 99)


def stated_scale(unit: str, meaning: str) -> float:
    """What turns an ECSV column's `unit` into SI or degrees."""
    scale = unit_scale(unit, _UNITS[meaning][0])
    if scale is None:
        raise InputError(f"{unit!r} is not one of a {meaning}'s units. Use those of: {EXAMPLE}.")
    return scale
