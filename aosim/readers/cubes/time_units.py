"""Units of time as headers and logs name them, and dates as text."""

import re
from collections.abc import Sequence
from datetime import date
from decimal import Decimal

from aosim.errors import InputError
from aosim.readers.numerals import shown

DAY = 86400.0
_NAMES = {
    1.0: r"s|sec(ond)?s?",
    1e-3: r"ms|msecs?|millis?(ec(ond)?s?)?",
    1e-6: r"[uµμ]s(ecs?)?|micros?(ec(ond)?s?)?",
    1e-9: r"ns|nsecs?|nanos?(ec(ond)?s?)?",
    60.0: r"mins?|minutes?",
    3600.0: r"h|hrs?|hours?",
    DAY: r"d|days?|julian|(b|h|m|r|t|bm|hm|bt|bk|g)?jd(ate|utc|tdb)?",
}
_ALSO_OTHER_THINGS = "d", "h", "min"
_STAMP = re.compile(
    r"(.*?)[Tt _]*(\d?\d):(\d\d):(\d\d(?:[.,]\d+)?) ?(?:[Zz]|(?i:UTC?)|([-+])(\d\d):?(\d\d)?)?"
)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_CURE = "Write it like 2026-01-05T01:00:00.002."


def unit_seconds(name: str) -> float | None:
    """The seconds in a unit of time, or None if `name` is no such unit."""
    return next((x for x, names in _NAMES.items() if re.fullmatch(names, name.strip(), re.I)), None)


def named_unit(text: str) -> float | None:
    """The seconds in the unit that a heading or a comment names, or None if it names none.

    A unit in brackets wins. One that has a factor, or that is not a time, is refused.
    """
    text = text.lower()
    for inside in re.findall(r"[(\[]\s*([^()\[\]]*?)\s*[)\]]", text):
        words = re.findall(r"[a-zµμ]+", inside)
        scale = next(filter(None, map(unit_seconds, words)), None)
        if scale:
            if re.search(r"[/*^]|\d", re.split(r"since|from|after|,", inside)[0]):
                raise InputError(f"the unit {inside!r} is not understood.")
            return scale
        if re.fullmatch(r"k?hz|ticks?|counts?|cycles?|frames?|[pfk]s|y(ea)?rs?|a", inside):
            raise InputError(f"the unit {inside!r} is not a known unit of time.")
    words = re.findall(r"[a-zµμ]+", text)
    # In a heading like time_h a letter is a unit, and in a sentence it need not be.
    plain = [x for x in words if x not in _ALSO_OTHER_THINGS or (len(words) < 4 and x == words[-1])]
    plain += re.findall(r"(?:time|stamp|epoch|unix|elapsed)(?:in)?([a-zµμ]{2,})\b", text)
    return next(filter(None, map(unit_seconds, plain)), None)


def _day(text: str) -> int:
    try:
        match = re.fullmatch(r"(\d{4})\W?(\d\d)\W?(\d\d)", text)
        if match:
            return date(*map(int, match.groups())).toordinal()
        # A month in letters leaves no doubt about the order.
        month = re.search("|".join(_MONTHS), text.lower())
        numbers = sorted(re.findall(r"\d+", text), key=len)
        if month and len(numbers) == 2 and len(numbers[1]) == 4:
            return date(int(numbers[1]), _MONTHS.index(month[0]) + 1, int(numbers[0])).toordinal()
    except ValueError:
        pass
    raise InputError(f"the date {shown(text)} is ambiguous, or is none. {_CURE}")


def date_seconds(texts: Sequence[str]) -> list[Decimal]:
    """The seconds, with all their digits, of times of day that may have dates and zones.

    A date that never changes may be in any form, and without dates midnight may be passed.
    """
    found = [_STAMP.fullmatch(text.strip()) for text in texts]
    if None in found:
        raise InputError(f"{shown(texts[found.index(None)])} is not a time. {_CURE}")
    parts = [match.groups() for match in found if match]
    dates = {text for text, *_ in parts}
    days = {text: _day(text) if len(dates) > 1 else 0 for text in dates}
    seconds: list[Decimal] = []
    for day, hour, minute, second, sign, zone_hours, zone_minutes in parts:
        zone = (60 * int(zone_hours or 0) + int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
        minutes = 1440 * days[day] + 60 * int(hour) + int(minute) - zone
        time = 60 * minutes + Decimal(second.replace(",", "."))
        if seconds and not day:
            time += 86400 * round((seconds[-1] - time) / 86400)
        seconds.append(time)
    return seconds
