"""The [randomize] table, and the episodes that are drawn from it."""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from aosim.atmosphere.spectrum import r0_from_seeing
from aosim.errors import InputError
from aosim.readers.values import nearest
from aosim.scenario.cases import instrument_of
from aosim.scenario.instrument import Instrument
from aosim.scenario.schema import RANDOM_KEYS, Change, Draw, Mirror, Setup
from aosim.support.seeds import Stream

SPLITS = "train", "validation", "test"

_KINDS = "uniform", "log_uniform", "choice"


def _checked(key: str, value: Any) -> Any:
    """One value as its key reads it. A shift's x and y are each drawn by themselves."""
    name = key.rpartition(".")[2]
    table = RANDOM_KEYS[key]
    if name == "shift":
        return Mirror.model_validate({name: [value, 0]}).shift[0]
    return getattr(
        table.model_validate({name: value} | {"time": 1} if table is Change else {name: value}),
        name,
    )


def read_draw(key: str, given: Any) -> Draw:
    """One entry of [randomize].

    Its values may have units, and must be ones that the key itself accepts.
    """
    where = f"randomize.{key}"
    if not isinstance(given, Mapping) or len(given) != 1:
        raise InputError(f"{where}: needs one distribution, like {{ uniform = [0.1, 0.2] }}.")
    ((kind, values),) = given.items()
    kind = str(kind).strip().lower().replace("-", "_")
    if kind not in _KINDS:
        raise InputError(f"{where}: {kind!r} is not a distribution. {nearest(kind, _KINDS)}")
    if not isinstance(values, list | tuple | np.ndarray) or not len(values):
        raise InputError(f"{where}: {kind} needs a list, like {{ {kind} = [0.1, 0.2] }}.")
    try:
        numbers = [_checked(key, value) for value in values]
    except ValidationError as error:
        raise InputError(f"{where}: {error.errors()[0]['ctx']['error']}") from None
    if None in numbers:
        raise InputError(f"{where}: None will not do. Give numbers.")
    if kind != "choice":
        if len(numbers) != 2 or not -math.inf < numbers[0] <= numbers[1] < math.inf:
            raise InputError(f"{where}: {kind} needs two finite values. Give the lower one first.")
        if kind == "log_uniform" and numbers[0] <= 0:
            raise InputError(f"{where}: log_uniform needs values above 0. Or use uniform.")
    return Draw(key=key, kind=kind, values=tuple(numbers))


def _sample(draw: Draw, seed: int, number: int, count: int) -> list[float]:
    # Each key has a stream of its own, so changing one distribution leaves the other draws alone.
    labels = int(Stream.RANDOMIZE), number, zlib.crc32(draw.key.encode())
    # From the raw words, which unlike NumPy's distributions are the same in every version.
    words = np.random.SeedSequence(seed, spawn_key=labels).generate_state(count)
    shares = (words + 0.5) / 2**32
    values = np.array(draw.values)
    if draw.kind == "choice":
        return values[(shares * len(values)).astype(int)].tolist()
    low, high = values
    uniform = draw.kind == "uniform"
    return (low + shares * (high - low) if uniform else low * (high / low) ** shares).tolist()


def _changed(section: BaseModel, **changes: Any) -> Any:
    return section.model_copy(update=changes)


def _with_values(setup: Setup, key: str, values: Sequence[float]) -> Setup:
    """The keys with one of them drawn. Each table of a list takes its own value."""
    section, *table, name = key.split(".")
    atmosphere = setup.atmosphere
    changes = dict[str, Any]()
    if table:
        drawn = (
            _changed(x, **{name: value})
            for x, value in zip(getattr(atmosphere, table[0]), values, strict=False)
        )
        changes = {table[0]: tuple(drawn)} | ({"profile": None} if table == ["layers"] else {})
    elif name == "seeing":
        changes = {"seeing": values[0], "r0": r0_from_seeing(values[0], atmosphere.r0_wavelength)}
    elif name == "r0":
        changes = {"seeing": None, "r0": values[0]}
    else:
        changes = {name: tuple(values[:2]) if name == "shift" else values[0]}
    return _changed(setup, **{section: _changed(getattr(setup, section), **changes)})


def _count(setup: Setup) -> int:
    return max(2, len(setup.atmosphere.layers), len(setup.atmosphere.changes))


def extremes(nominal: Setup, draws: Sequence[Draw]) -> Iterator[tuple[str, Setup]]:
    """Each drawn key at its lowest and highest, to check before any work."""
    for draw in draws:
        if draw.key.startswith("atmosphere.changes") and not nominal.atmosphere.changes:
            raise InputError(f"randomize.{draw.key}: needs atmosphere.changes. Give their times.")
        if draw.key != "atmosphere.layers.weight":  # of which all at once are seldom 0
            for value in min(draw.values), max(draw.values):
                yield draw.key, _with_values(nominal, draw.key, [value] * _count(nominal))


def harshest(nominal: Setup, draws: Sequence[Draw]) -> Setup:
    """The keys with every draw at the end that is the hardest on the loop and on the grid."""
    setup = nominal
    for draw in draws:
        hardest = min(draw.values) if draw.key == "atmosphere.r0" else max(draw.values)
        if draw.key != "atmosphere.layers.weight":
            setup = _with_values(setup, draw.key, [hardest] * _count(nominal))
    return setup


def episode_setup(nominal: Setup, draws: Sequence[Draw], number: int) -> Setup:
    """The keys of an episode. They depend only on the seed and its number."""
    setup = nominal
    second = nominal.second_stage
    for draw in draws:
        setup = _with_values(setup, draw.key, _sample(draw, nominal.seed, number, _count(nominal)))
    if not any(layer.weight for layer in setup.atmosphere.layers):
        raise InputError(
            f"randomize.atmosphere.layers.weight: gives episode {number} no turbulence. Draw "
            "weights above 0."
        )
    if second is not None and setup.star != nominal.star:  # the star keeps its colour
        colour = np.nan_to_num(
            second.star.magnitude - nominal.star.magnitude, posinf=0, neginf=-np.inf
        )
        second = _changed(
            second, star=_changed(second.star, magnitude=setup.star.magnitude + float(colour))
        )
    return _changed(setup, second_stage=second)


def episode_instrument(nominal: Setup, draws: Sequence[Draw], number: int) -> Instrument:
    """The instrument of an episode, with the values that were drawn for it."""
    instrument = instrument_of(episode_setup(nominal, draws, number))
    if not any(-math.inf in draw.values for draw in draws):
        return instrument
    return instrument.with_stage(star=instrument.stage.star._replace(is_among_noiseless=True))


def splits(shares: Sequence[float], count: int) -> list[str]:
    """The split of each of `count` episodes. Each joins the one that is furthest behind its
    share, so none ever moves.
    """
    sizes = [0] * len(shares)
    names = []
    for number in range(1, count + 1):
        behind = [
            round(share * number - size, 9) for share, size in zip(shares, sizes, strict=True)
        ]
        chosen = behind.index(max(behind))
        sizes[chosen] += 1
        names.append(SPLITS[chosen])
    return names
