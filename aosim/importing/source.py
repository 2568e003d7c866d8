"""The values of a foreign parameter file, and which of them have been carried over."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from aosim.errors import InputError
from aosim.scenario.quantities import Quantity
from aosim.scenario.schema import Star

_ANY_NUMBER = Quantity("", -math.inf, math.inf, "0.7")
_NOTHING = "", "none", "null", "~"


def _items(value: Any, has_decimal_commas: bool) -> list[str]:
    """A value or a list of them, as text."""
    if isinstance(value, list):
        return [item for inner in value for item in _items(inner, has_decimal_commas)]
    text = str(value).strip().strip("'\"")
    if has_decimal_commas:
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    if not re.fullmatch(r"(?s)[\[(].*[\])]", text):
        return [text]
    return re.split(r"\s*[,;]\s*|\s+", re.sub(r"[\[\]()]", "", text).strip())


class Source:
    """Values by section and key, in any letter case."""

    def __init__(self, sections: Mapping[str, Mapping[str, Any]]) -> None:
        self._values = {
            (section.lower(), key.lower()): (f"{section}.{key}", value)
            for section, values in sections.items()
            for key, value in values.items()
        }
        self._unused = dict.fromkeys(self._values)
        # A list alone cannot tell: [0,5] may be one number or two.
        plain = [str(value).strip() for _, value in self._values.values()]
        with_comma, with_point = (
            any(re.fullmatch(rf"[-+]?\d+{mark}\d+([eE].*)?", x) for x in plain)
            for mark in (",", r"\.")
        )
        self._has_decimal_commas = with_comma and not with_point

    def texts(self, section: str, key: str) -> list[str]:
        """The items of a key's value, as text.

        Empty if the key is missing or None. From now on it counts as carried over.
        """
        self._unused.pop(where := (section.lower(), key.lower()), None)
        items = _items(self._values.get(where, ("", []))[1], self._has_decimal_commas)
        return [bare for x in items if (bare := x.strip("'\"‘’“” ")).lower() not in _NOTHING]

    def text(self, section: str, key: str) -> str:
        """The first item of a key's value, or an empty text."""
        return next(iter(self.texts(section, key)), "")

    def numbers(self, section: str, key: str, is_needed: bool = False) -> list[float]:
        """The items of a key's value, as numbers."""
        try:
            values = [_ANY_NUMBER(item) for item in self.texts(section, key)]
        except ValueError as error:
            raise InputError(f"{section}.{key}: {error} Expressions are not worked out.") from None
        if is_needed and not values:
            raise InputError(f"{section}.{key}: is missing, and the scenario needs it. Add it.")
        return values

    def number(self, section: str, key: str, default: float | None = None) -> float:
        """The first of a list. Without a `default`, the key must be there and above 0."""
        values = self.numbers(section, key, default is None)
        if len(set(values)) > 1:
            self.leave(section, key, f"all but the first of {section}.{key}")
        if default is None and not 0 < values[0] < math.inf:
            raise InputError(f"{section}.{key}: {values[0]:g} will not do. Give a number above 0.")
        return values[0] if values or default is None else default

    def leave(self, section: str, key: str, name: str | None = None) -> None:
        """Count a key as not carried over after all."""
        if (where := (section.lower(), key.lower())) in self._values:
            self._unused[where] = None
            self._values[where] = name or self._values[where][0], self._values[where][1]

    def unused(self) -> list[str]:
        """Each with its value, if it has one."""
        found = []
        for where in list(self._unused):
            if items := self.texts(*where):
                shown = ", ".join(items[:4]) + ", ..." * (len(items) > 4)
                found.append(f"{self._values[where][0]} = {shown}")
        return found


@dataclass
class Conversion:
    """A scenario's flat `keys`, and `notes` on what was changed on the way."""

    origin: str
    keys: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def set_layers(self, **columns: list[float]) -> None:
        """Set the layers from a list for each of their keys."""
        if len({len(values) for values in columns.values()}) > 1:
            counts = ", ".join(f"{len(values)} {name}s" for name, values in columns.items())
            raise InputError(f"the layers have {counts}. Give as many of each.")
        rows = zip(*columns.values(), strict=True)
        self.keys["atmosphere.layers"] = [dict(zip(columns, row, strict=True)) for row in rows]

    def set_flux(self, photons: float) -> None:
        """Set the magnitude that gives these photons per second and square metre."""
        self.keys["star.magnitude"] = round(2.5 * math.log10(Star().zero_point / photons), 3)

    def set_delay(self, total: float) -> None:
        """Set the delay from a `total` lag in frames."""
        self.keys["loop.delay"] = delay = max(0.5, total - 1)
        self.notes.append(
            f"A total delay of {total:g} frames is loop.delay = {delay:g}, which leaves out the "
            "frame of sample and hold and is at least 0.5."
        )

    def set_pixels(self, given: float, across_subaperture: float) -> None:
        """Set enough pixels for the mirror, and for that many across each subaperture."""
        sensed = math.ceil(across_subaperture - 1e-9) * self.keys.get("sensor.subapertures", 0)
        pixels = max(round(given), sensed, 2 * self.keys["mirror.actuators"])
        self.keys["telescope.pixels"] = pixels
        if pixels != round(given):
            self.notes.append(f"The pupil has {pixels} pixels, since {given:g} are too few.")

    def set_lenslets(self, diameter: float, wavelength: float, pixels: int, arcsec: float) -> float:
        """Set the lenslets' detector, for `pixels` of `arcsec` each.

        It returns their field in λ/d.
        """
        resolution = math.degrees(wavelength * self.keys["sensor.subapertures"] / diameter) * 3600
        sampling = float(f"{resolution / arcsec:.4g}")
        self.keys |= {"sensor.pixels": pixels, "sensor.sampling": sampling}
        return max(2, pixels / sampling)
