"""Physical quantities as users write them: a bare number, or text with a unit."""

import re
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any, cast

from aosim.readers.numerals import shown, with_plain_powers

_DIGITS = r"(?:\d+[.,]?\d*|\.\d+)(?:e[-+]?\d+)?"
_QUANTITY = re.compile(rf"([-+]?(?:inf(?:inity)?|{_DIGITS}))(?: ?/ ?({_DIGITS}))?(.*)", re.I)
_LONGEST = 200  # characters in a value
_OTHER_NAMES = {"deg": "° degrees", "rad": "radians", "arcsec": '" ″ arcsecs arcseconds'}
_OTHER_NAMES |= {"um": "µm μm microns", "m": "metres meters metre", "mag": "magnitudes"}
_OTHER_NAMES |= {"s": "sec secs seconds", "ms": "msec milliseconds", "kHz": "khz"}
_OTHER_NAMES |= {"Hz": "hz fps frames/s frame/s frames/sec", "electron": "e e- e⁻ electrons"}
_OTHER_NAMES |= {"nm": "nanometers nanometres nanometre", "mm": "millimeters millimetres"}
_OTHER_NAMES |= {"cm": "centimeters centimetres", "km": "kilometers kilometres"}
_OTHER_NAMES |= {"pm": "picometers picometres", "angstrom": "angstroms å"}
_OTHER_NAMES |= {"micron": "micrometers micrometres micrometre", "mas": "milliarcseconds"}
_SPELLINGS = {name: unit for unit, names in _OTHER_NAMES.items() for name in names.split()}
#: Our units that astropy does not have, and how people write them.
_OWN_UNITS = {
    "frames": "frames?|steps?",
    "lambda/D": r"(lambda|λ|lam|l) ?/ ?D|lambda over D",
    "pixels": "pixels?|pix|px",
    "pitches": "pitch(es)?|actuators?",
    "pixels per lambda/D": r"(pixels?|pix|px) ?(per|/) ?\(?(lambda|λ|l) ?/ ?D\)?",
}


def unit_scale(given: str, unit: str) -> float | None:
    """How many of `unit` are in the `given` one, or None if that is no such unit."""
    if given == unit or re.fullmatch(_OWN_UNITS.get(unit, "(?!)"), given, re.I):
        return 1.0
    from astropy import units

    for spelling in (given, _SPELLINGS.get(given.lower(), given.lower())):
        try:
            with warnings.catch_warnings(action="ignore"):
                return float(units.Unit(spelling).to("" if unit in _OWN_UNITS else unit))
        except (ValueError, TypeError, ArithmeticError, RecursionError):
            continue
    return None


@dataclass(frozen=True)
class Quantity:
    """The reader of a value in `unit` (none for a pure number), from `low` to `high`."""

    unit: str
    low: float
    high: float
    example: str
    infinity: float | None = None  #: the one infinite value that is allowed

    def __call__(self, given: Any) -> float:
        """The value of a number, a quantity or text. It raises ValueError for a bad one."""
        value, bare = self._read(given)
        if value == self.infinity or self.low <= value <= self.high:
            return value
        unit = f" {self.unit}" if self.unit else ""
        hint = f" A bare number is read in{unit}." if bare and unit else ""
        raise ValueError(
            f"{value:g}{unit} is outside the plausible range, {self.low:g} to {self.high:g}{unit}."
            f"{hint} Write it like {self.example}."
        )

    def _read(self, given: Any) -> tuple[float, bool]:
        not_a_number = ValueError(f"{shown(given)} is not a number. Write it like {self.example}.")
        if isinstance(given, int) and abs(given) > 1e300:
            raise ValueError(f"{shown(given)} is too large. Write it like {self.example}.")
        if isinstance(given, Real) and not isinstance(given, bool):
            return float(given), True
        text = str(given).strip()  # an astropy Quantity prints as we read
        match = _QUANTITY.fullmatch(with_plain_powers(text)) if len(text) <= _LONGEST else None
        if match is None:
            raise not_a_number
        number = match[1]
        below = match[2] or "1"
        unit = match[3].strip()
        if any(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", x) for x in (number, below)):
            raise ValueError(f"the comma in {given!r} is ambiguous. Use a point, or leave it out.")
        # Astropy would take a further number for a factor of the unit, and multiply by it.
        has_more = re.search(
            r"(^|[\s*/(.,])[-+.]?\d", re.sub(r"^1 ?/|\*\*\(?-?\d|\^\(-?\d", "", unit)
        )
        divisor = float(below.replace(",", "."))
        if has_more or not divisor:
            raise not_a_number
        value = float(number.replace(",", ".")) / divisor
        scale = unit_scale(unit, self.unit) if unit else 1
        if scale is None:
            wanted = (
                f"a unit that converts to {self.unit}" if self.unit else "allowed: it has no unit"
            )
            raise ValueError(f"{unit!r} is not {wanted}. Write it like {self.example}.")
        # Fifteen digits, so that "800 nm" is the same number as 8e-7.
        return value if scale == 1 else float(f"{value * scale:.15g}"), not unit


@dataclass(frozen=True)
class Count:
    """The reader of a whole number from `low` to `high`, which its `noun` may follow."""

    low: int
    high: int
    noun: str = ""

    def __call__(self, given: Any) -> int:
        """The value of a number or text. It raises ValueError for a bad one."""
        noun = _OWN_UNITS.get(self.noun, f"{self.noun}?" if self.noun else "")
        pattern = rf"([-+]?\d{{1,40}}) *(?:{noun})?"
        match = re.fullmatch(pattern, given.strip(), re.I) if isinstance(given, str) else None
        if match:
            given = int(match[1])
        if isinstance(given, bool) or not isinstance(given, Real) or given % 1 != 0:
            raise ValueError(
                f"{shown(given)} is not a whole number. Give one of at least {self.low}."
            )
        count = int(cast(int, given))
        if not self.low <= count <= self.high:
            raise ValueError(f"{shown(count)} is out of range. Give {self.low} to {self.high}.")
        return count


RATE = Quantity("Hz", 1e-9, 1e9, '"2 kHz"')
