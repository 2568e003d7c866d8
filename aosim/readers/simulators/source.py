"""The values of a foreign parameter file, and which of them have been carried over."""

import math
import re
from collections.abc import Mapping
from typing import Any

from aosim.errors import InputError
from aosim.readers.numerals import shown

_NUMBER = re.compile(r"[-+]?((\d[\d_]*+([.,]\d*+)?|\.\d++)(e[-+]?\d++)?|(\.|np\.)?inf)", re.I)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_NOTHING = "", "none", "null", "~"
_TRUTH = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0", ""), False
)


def with_decimal_points(text: str) -> str:
    """The text with points for its commas between digits, if its lone numbers have only commas.

    A list alone cannot tell: [0,5] may be one number or two.
    """
    comma, point = (
        re.search(
            rf"(?m)^[^#;\n]*?[:=\t][ \t]*+[-+]?\d++{mark}\d++([eE][-+]?\d+)?[ \t]*+([#;}}]|$)", text
        )
        for mark in (",", r"\.")
    )
    return re.sub(r"(?<=\d),(?=\d)", ".", text) if comma and not point else text


def _items(value: Any) -> list[str]:
    """A value or a list of them, as text."""
    if isinstance(value, list):
        return [item for inner in value for item in _items(inner)]
    text = str(value).strip().strip("'\"")
    if not re.fullmatch(r"(?s)[\[(].*[\])]", text):
        return [text]
    inside = re.sub(r"[\[\]()]", " ", text).strip()
    # Spaces part the items only where that cannot be a sum.
    return re.split(r"[,;]" if re.search(r"[,;]|\s[-+]", inside) else r"\s+", inside)


class Source:
    """Values by section and key, in any letter case."""

    def __init__(self, sections: Mapping[str, Mapping[str, Any]]) -> None:
        self._values = {
            (section.lower(), key.lower()): (f"{section}.{key}", value)
            for section, values in sections.items()
            for key, value in values.items()
        }
        self._unused = dict.fromkeys(self._values)

    def has(self, section: str) -> bool:
        """Whether the file has any key in that section."""
        return any(name == section.lower() for name, _ in self._values)

    def texts(self, section: str, key: str) -> list[str]:
        """The items of a key's value, as text.

        Empty if the key is missing or None. From now on it counts as carried over.
        """
        where = (section.lower(), key.lower())
        self._unused.pop(where, None)
        items = _items(self._values.get(where, ("", []))[1])
        bare = [item.strip("'\"‘’“” \t") for item in items]
        return [item for item in bare if item.lower() not in _NOTHING]

    def text(self, section: str, key: str) -> str:
        """The first item of a key's value, or an empty text."""
        return next(iter(self.texts(section, key)), "")

    def is_on(self, section: str, key: str, default: bool = False) -> bool:
        """The value of a key that is true or false."""
        text = self.text(section, key).lower()
        if text not in _TRUTH:
            raise InputError(f"{section}.{key}: {shown(text)} will not do. Give true or false.")
        return _TRUTH[text] if text else default

    def numbers(self, section: str, key: str, is_needed: bool = False) -> list[float]:
        """The items of a key's value, as numbers."""
        values = []
        for item in self.texts(section, key):
            if not _NUMBER.fullmatch(item) or _GROUPED.fullmatch(item):
                raise InputError(
                    f"{section}.{key}: {shown(item)} is not a number. Write it like 0.7. "
                    "Expressions are not worked out."
                )
            plain = re.sub(r"_|(np)?\.(?=inf)", "", item.lower()).replace(",", ".")
            value = float(plain)
            if not abs(value) < 1e30 and "inf" not in plain:
                raise InputError(f"{section}.{key}: {shown(item)} is too large. Check it.")
            values.append(value)
        if is_needed and not values:
            raise InputError(f"{section}.{key}: is missing, and the scenario needs it. Add it.")
        return values

    def number(self, section: str, key: str, default: float | None = None) -> float:
        """The first of a list. Without a `default`, the key must be there."""
        values = self.numbers(section, key, default is None)
        if len(set(values)) > 1:
            self.leave(section, key, f"all but the first of {section}.{key}")
        return values[0] if values or default is None else default

    def positive(self, section: str, key: str, default: float | None = None) -> float:
        """A `number` that must be finite and above 0."""
        value = self.number(section, key, default)
        if not 1e-30 < value < math.inf:
            raise InputError(f"{section}.{key}: {value:g} will not do. Give a number above 0.")
        return value

    def count(self, section: str, key: str, default: int | None = None) -> int:
        """A `positive` number that must be whole."""
        value = self.positive(section, key, default)
        if value % 1:
            raise InputError(f"{section}.{key}: {value:g} will not do. Give a whole number.")
        return int(value)

    def differs(self, section: str, key: str, neutral: float | str = 0) -> bool:
        """Whether a key is set to anything but the `neutral` value, at which it does nothing."""
        items = [x.lower() for x in self.texts(section, key)]
        plain = (float(x) if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", x) else x for x in items)
        return any({"false": 0, "true": 1}.get(str(x), x) != neutral for x in plain)

    def quoted(self, section: str, key: str) -> str:
        """A key with its value, for a message."""
        items = self.texts(section, key)
        name = self._values[section.lower(), key.lower()][0]
        more = ", ..." if len(items) > 4 else ""
        return f"{name} = {', '.join(x[:80] for x in items[:4])}{more}"

    def leave(self, section: str, key: str, name: str | None = None) -> None:
        """Count a key as not carried over after all."""
        where = (section.lower(), key.lower())
        if where in self._values:
            self._unused[where] = None
            self._values[where] = name or self._values[where][0], self._values[where][1]

    def unused(self) -> list[str]:
        """Each key that has a value and was not carried over, with that value."""
        return [self.quoted(*where) for where in list(self._unused) if self.texts(*where)]
