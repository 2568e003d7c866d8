"""Physical quantities as users write them: a bare number, or text with a unit."""

import math
import re
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any, cast

_QUANTITY = re.compile(r"([-+]?(?:inf(?:inity)?|(?:\d+[.,]?\d*|\.\d+)(?:e[-+]?\d+)?))(.*)", re.I)
_OTHER_NAMES = {"deg": "° degrees", "rad": "radians", "arcsec": '" ″', "um": "µm μm microns"}
_OTHER_NAMES |= {"s": "sec seconds", "Hz": "hz", "kHz": "khz", "electron": "e e- electrons"}
_SPELLINGS = {name: unit for unit, names in _OTHER_NAMES.items() for name in names.split()}


@dataclass(frozen=True)
class Quantity:
    """The reader of a value in `unit` (none for a pure number), from `low` to `high`."""

    unit: str
    low: float
    high: float
    example: str
    infinity: float | None = None  #: the one infinite value that is allowed

    def __call__(self, given: Any) -> float:
        """The value of a number, a quantity or text. It raises ValueError for any fault."""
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
        if isinstance(given, Real) and not isinstance(given, bool):
            return float(given), True
        text = str(given).replace("−", "-").strip()  # an astropy Quantity prints as we read
        match = _QUANTITY.fullmatch(text)
        if match is None:
            raise ValueError(f"{given!r} is not a number. Write it like {self.example}.")
        number, unit = match[1], match[2].strip()
        if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", number):
            raise ValueError(f"the comma in {given!r} is ambiguous. Use a point, or leave it out.")
        value = float(number.replace(",", "."))
        return (self._convert(value, unit), False) if unit else (value, True)

    def _convert(self, value: float, unit: str) -> float:
        if unit == self.unit:
            return value
        from astropy import units

        for spelling in (unit, _SPELLINGS.get(unit.lower(), unit.lower())):
            try:
                with warnings.catch_warnings(action="ignore"):
                    converted = float(units.Unit(spelling).to(self.unit, value))
            except (ValueError, TypeError):
                continue
            # Fifteen digits, so that "800 nm" is the same number as 8e-7.
            return float(f"{converted:.15g}") if math.isfinite(converted) else converted
        wanted = f"a unit that converts to {self.unit}" if self.unit else "allowed: it has no unit"
        raise ValueError(f"{unit!r} is not {wanted}. Write it like {self.example}.")


@dataclass(frozen=True)
class Count:
    """The reader of a whole number from `low` to `high`."""

    low: int
    high: int

    def __call__(self, given: Any) -> int:
        """The value of a number or text. It raises ValueError for any fault."""
        if isinstance(given, str) and re.fullmatch(r"\s*[-+]?\d+\s*", given):
            given = int(given)
        if isinstance(given, bool) or not isinstance(given, Real) or given % 1 != 0:
            raise ValueError(f"{given!r} is not a whole number. Give one of at least {self.low}.")
        count = int(cast(int, given))
        if not self.low <= count <= self.high:
            raise ValueError(f"{count} is out of range. Give {self.low} to {self.high}.")
        return count
