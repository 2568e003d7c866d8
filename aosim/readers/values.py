"""How each kind of value in a scenario is read and checked."""

import difflib
import re
from collections.abc import Iterable
from typing import Any

from pydantic import BeforeValidator

from aosim.readers.numerals import shown
from aosim.readers.quantities import Count, Quantity


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the `known` words, or else all of them."""
    known = list(known)
    close = difflib.get_close_matches(word[:100], known, 1)
    return f"Did you mean {close[0]}?" if close else f"Choose from: {', '.join(known)}."


def known_name(given: Any, names: Iterable[str]) -> str | None:
    """The one of the `names` that is meant in any letter case and hyphenation, or None."""
    spelt = re.sub(r"[\s_-]", "", str(given).lower())
    return next((name for name in names if re.sub(r"[_-]", "", name) == spelt), None)


def name_or_file(*names: str) -> BeforeValidator:
    """The reader of a key that takes one of the `names`, or a path."""
    return BeforeValidator(lambda given: known_name(given, names) or given)


def read_choice(given: Any, names: Iterable[str]) -> str:
    """The one of the `names` that was meant. It raises ValueError if there is none."""
    name = known_name(given, names)
    if name is None:
        raise ValueError(f"{shown(given)} is not available. {nearest(str(given).lower(), names)}")
    return name


def choice(*names: str, **spellings: str) -> BeforeValidator:
    """The reader of a key that takes one of the `names`, or another of their `spellings`."""
    return BeforeValidator(
        lambda given: read_choice(spellings.get(str(given).lower(), given), names)
    )


def quantity(
    unit: str, low: float, high: float, example: str, infinity: float | None = None
) -> BeforeValidator:
    """The reader of a key that takes a `Quantity`."""
    read = Quantity(unit, low, high, example, infinity)
    return BeforeValidator(lambda given: read(given))


def pair(unit: str, most: float, example: str) -> BeforeValidator:
    """The reader of a key that takes two quantities, along x and y, within ± `most`."""

    def read(given: Any) -> tuple[float, ...]:
        is_list = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1
        if not is_list or len(given) != 2:
            raise ValueError(f"{shown(given)} will not do. Give x and y, like {example}.")
        return tuple(map(Quantity(unit, -most, most, example), given))

    return BeforeValidator(read)


def count(low: int, high: int, noun: str = "") -> BeforeValidator:
    """The reader of a key that takes a whole number, perhaps followed by its `noun`."""
    return BeforeValidator(lambda given: Count(low, high, noun)(given))


def gain(given: Any) -> float | str:
    """A controller's gain: a number, or "optimal"."""
    if isinstance(given, str) and given.strip().lower() == "optimal":
        return "optimal"
    return Quantity("", 0, 100, '0.4 or "optimal"')(given)


def modes(given: Any) -> tuple[tuple[int, int], ...]:
    """A list of spatial frequencies (m, n)."""
    index = Count(-(10**5), 10**5)
    try:
        pairs = tuple((index(m), index(n)) for m, n in given if not isinstance(given[0], str))
        if pairs:
            return pairs
    except (TypeError, ValueError, KeyError):
        pass
    raise ValueError(f"{given!r} will not do. Give pairs of m and n, like [[10, 14], [3, 0]].")


def shares(given: Any) -> tuple[float, ...]:
    """The shares of a data set's three splits."""
    if isinstance(given, list | tuple) and len(given) == 3:
        values = tuple(map(Quantity("", 0, 1, "[0.8, 0.1, 0.1]"), given))
        if abs(sum(values) - 1) < 1e-6:
            return values
    raise ValueError(
        f"{given!r} will not do. Give the shares of train, validation and test, with a sum of 1."
    )
