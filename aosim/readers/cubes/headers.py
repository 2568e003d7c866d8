"""What the cards of a FITS header, or a store's attributes, say of time."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

import numpy as np

from aosim.errors import InputError
from aosim.readers.cubes.logs import evident_unit
from aosim.readers.cubes.pieces import Piece
from aosim.readers.cubes.time_units import date_seconds, named_unit, unit_seconds
from aosim.readers.quantities import Quantity
from aosim.support.arrays import Array

_RATES = "RATE_HZ FRAMERATE FRAME_RATE FRAMERAT FRMRATE FRM_RATE FRATE FPS FRAMEFRQ RATE".split()
_PERIODS = "FRAMTIME FRAMETIME FRAME_TIME FRMTIME TFRAME CYCLTIME KCT TIMEDEL DELTAT DT".split()
_EXPOSURES = "ESO DET SEQ1 DIT", "ESO DET DIT", "DIT", "EXPTIME", "EXPOSURE", "XPOSURE"
#: The FITS standard's, whose unit is TIMEUNIT (Rots et al. 2015).
_IN_TIMEUNIT = "TIMEDEL", "XPOSURE", "TSTART", "TSTOP"
_TIME_AXES = r"time|utc|ut1?|tai|tt|tdb|tc[bg]|gps|local|m?jd"
#: The keys of a file's start, each with that of its end.
_SPANS = {
    "MJD-STR": "MJD-END",
    "MJD-BEG": "MJD-END",
    "MJD-OBS": "MJD-END",
    "DATE-BEG": "DATE-END",
    "DATE-OBS": "DATE-END",
    "TSTART": "TSTOP",
    "UT-STR": "UT-END",
    "UTSTART": "UTEND",
    **dict.fromkeys(("MJD", "JD", "BJD", "HJD", "TIME-OBS", "TIMESTAMP", "TIME"), ""),
}


class Stated(NamedTuple):
    """A rate [Hz] that a card states, and that card's key."""

    rate: float
    key: str

    @property
    def is_exposure(self) -> bool:
        """Whether the card gives an exposure, which a frame may outlast."""
        return self.key in _EXPOSURES


class Stamps(NamedTuple):
    """The times [s] of each file under one `key`, and the size of their last digit."""

    key: str
    times: Array
    resolution: float


def _value(piece: Piece, key: str, unit: str, scale: float = 1.0) -> float:
    """A card's value in `unit`, or 0 if it has none. A bare number is in multiples of `scale`."""
    value = piece.cards.get(key, (0, ""))[0]
    if not isinstance(value, int | float | str) or isinstance(value, bool):
        return 0
    with contextlib.suppress(ValueError):
        number = float(value or 0)
        return scale * number if 0 < number < 1e30 else 0
    try:
        return Quantity(unit, 1e-30, 1e30, "")(value)
    except ValueError:
        raise InputError(f"{key} = {value!r} is not understood.") from None


def _scale(piece: Piece, key: str, unit_key: str = "") -> float:
    """The seconds in the unit of a card: from its own card of units, its comment, or TIMEUNIT."""
    usual = "TIMEUNIT" if unit_key or key in _IN_TIMEUNIT else ""
    try:
        commented = named_unit(piece.cards[key][1] if key in piece.cards else "")
    except InputError as error:
        raise InputError(f"in {key}, {error}") from None
    for card in unit_key, usual:
        name = str(piece.cards.get(card, ("",))[0]).strip()
        if name:
            scale = unit_seconds(name)
            if scale is None:
                raise InputError(f"{card} = {name!r} is not a known unit of time.")
            if commented not in (None, scale):
                raise InputError(f"{card} = {name!r} contradicts the comment of {key}.")
            return scale
    return commented or 1.0


def _axis_rate(piece: Piece) -> Stated | None:
    """The rate that the world coordinates of the frames' axis state, if they do."""

    def text(key: str) -> str:
        return str(piece.cards.get(key, ("",))[0]).strip().lower()

    def number(key: str) -> float:
        try:
            return abs(float(text(key) or 1))
        except ValueError:
            raise InputError(f"{key} = {text(key)!r} is not understood.") from None

    axis = piece.axis
    kind = text(f"CTYPE{axis}").split("-")[0]
    unit = text(f"CUNIT{axis}")
    if not (re.fullmatch(_TIME_AXES, kind) or (unit_seconds(unit) and kind not in ("ra", "ha"))):
        return None
    step = f"CDELT{axis}"
    matrix = f"CD{axis}_{axis}"
    product = f"PC{axis}_{axis}"
    keys = (
        [matrix] if text(matrix) and not text(product) else [x for x in (step, product) if text(x)]
    )
    period = float(np.prod([number(key) for key in keys]))
    if not keys or not period:
        return None
    scale = unit_seconds(kind) if not unit else None
    return Stated(1 / (period * (scale or _scale(piece, keys[0], f"CUNIT{axis}"))), keys[0])


def _card_rate(piece: Piece, key: str) -> Stated | None:
    if not key:
        return _axis_rate(piece)
    if not _value(piece, key, "Hz" if key in _RATES else "s"):
        return None
    if key not in _RATES:
        return Stated(1 / _value(piece, key, "s", _scale(piece, key)), key)
    comment = piece.cards[key][1].lower()
    inside = re.search(r"\[(.*?)\]", comment)
    if inside and not re.search(r"hz|fps|/ ?s|s.?-1", inside[1]):
        raise InputError(f"the unit {inside[1]!r} of {key} is not one of a rate.")
    scale = 1e3 if "khz" in comment else 1e6 if "mhz" in comment else 1
    return Stated(_value(piece, key, "Hz", scale), key)


def stated_rates(piece: Piece) -> tuple[list[Stated], list[str]]:
    """Each rate that a file's cards state, the most direct first, and any errors in them."""
    rates = list[Stated]()
    errors = []
    for key in (*_RATES, "", *_PERIODS, *_EXPOSURES):
        try:
            rates += filter(None, [_card_rate(piece, key)])
        except InputError as error:
            errors.append(str(error))
    return rates, errors


def _seconds(pieces: Sequence[Piece], keys: Sequence[str]) -> tuple[Array, float]:
    """The times [piece, key] from the first, and the size of their last digit."""
    texts = [str(piece.cards[key][0]).strip() for piece in pieces for key in keys]
    if ":" in texts[0]:
        values = date_seconds(texts)
        scale = 1.0
    else:
        values = list(map(Decimal, texts))
        step = float(abs(values[-1] - values[0])) / max(1, len(values) - 1)
        evident = evident_unit(float(values[0]), step) if keys[0] in ("TIME", "TIMESTAMP") else None
        scale = unit_seconds(keys[0].split("-")[0]) or evident or _scale(pieces[0], keys[0])
    times = np.array([value - values[0] for value in values], float) * scale
    if not (abs(times) < 1e12).all():
        raise ValueError("they are no times")
    digit = 10.0 ** min(int(value.as_tuple().exponent) for value in values)
    rounding = 2 * np.spacing(abs(float(values[0]))) * (":" not in texts[0])
    return times.reshape(len(pieces), -1), scale * max(digit, rounding)


def _stamps(pieces: Sequence[Piece], with_ends: bool) -> Iterator[Stamps]:
    for start, end in _SPANS.items():
        with contextlib.suppress(ValueError, KeyError, InvalidOperation):
            times, resolution = _seconds(pieces, (start, end) if with_ends else (start,))
            values = times[:, 1] - times[:, 0] if with_ends else times[:, 0]
            if (values > 0).all() if with_ends else np.ptp(values) > 0:
                yield Stamps(f"{start} and {end}" if with_ends else start, values, resolution)


def start_times(pieces: Sequence[Piece]) -> Stamps | None:
    """When each file began, from the key that tells them apart best."""
    found = _stamps(pieces, False)
    return min(found, key=lambda x: (-len(set(x.times)), max(x.resolution, 1e-5)), default=None)


def durations(pieces: Sequence[Piece]) -> Stamps | None:
    """How long each file lasted, from its start to its end."""
    return min(_stamps(pieces, True), key=lambda x: max(x.resolution, 1e-5), default=None)
