"""The [randomize] table, and the episodes that are drawn from it."""

import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from aosim.atmosphere.spectrum import r0_from_seeing
from aosim.errors import InputError
from aosim.scenario.readers import nearest
from aosim.scenario.schema import RANDOM_KEYS, Draw, Setup
from aosim.seeds import Stream

SPLITS = "train", "validation", "test"

_KINDS = "uniform", "log_uniform", "choice"


def read_draw(key: str, given: Any) -> Draw:
    """One entry of [randomize].

    Its values may have units, and must be ones that the key itself accepts.
    """
    where = f"randomize.{key}"
    if not isinstance(given, Mapping) or len(given) != 1:
        raise InputError(f"{where}: needs one distribution, like {{ uniform = [0.1, 0.2] }}.")
    ((kind, values),) = given.items()
    if (kind := str(kind).strip().lower().replace("-", "_")) not in _KINDS:
        raise InputError(f"{where}: {kind!r} is not a distribution. {nearest(kind, _KINDS)}")
    if not isinstance(values, list | tuple | np.ndarray) or not len(values):
        raise InputError(f"{where}: {kind} needs a list, like {{ {kind} = [0.1, 0.2] }}.")
    name = key.rpartition(".")[2]
    try:
        numbers = [getattr(RANDOM_KEYS[key].model_validate({name: x}), name) for x in values]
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
    shares, values = (words + 0.5) / 2**32, np.array(draw.values)
    if draw.kind == "choice":
        return values[(shares * len(values)).astype(int)].tolist()
    low, high = values
    uniform = draw.kind == "uniform"
    return (low + shares * (high - low) if uniform else low * (high / low) ** shares).tolist()


def _changed(section: BaseModel, **changes: Any) -> Any:
    return section.model_copy(update=changes)


def episode_setup(nominal: Setup, draws: Sequence[Draw], number: int) -> Setup:
    """The keys of an episode. They depend only on the seed and its number."""
    air, star = nominal.atmosphere, nominal.star
    for draw in draws:
        section, _, name = draw.key.rpartition(".")
        values = _sample(draw, nominal.seed, number, len(air.layers))
        if section == "star":
            star = _changed(star, **{name: values[0]})
        elif section == "atmosphere.layers":
            layers = (_changed(x, **{name: v}) for x, v in zip(air.layers, values, strict=True))
            air = _changed(air, layers=tuple(layers), profile=None)
        elif name == "seeing":
            air = _changed(air, seeing=values[0], r0=r0_from_seeing(values[0], air.r0_wavelength))
        else:
            air = _changed(air, **{name: values[0]})
    if not any(layer.weight for layer in air.layers):
        raise InputError(
            f"randomize.atmosphere.layers.weight: gives episode {number} no turbulence. Draw "
            "weights above 0."
        )
    is_mixed = nominal.revision > 1 and any(-math.inf in draw.values for draw in draws)
    second = nominal.second_stage
    if second is not None and star != nominal.star:  # the star keeps its colour
        colour = np.nan_to_num(
            second.star.magnitude - nominal.star.magnitude, posinf=0, neginf=-np.inf
        )
        second = _changed(
            second, star=_changed(second.star, magnitude=star.magnitude + float(colour))
        )
    return _changed(
        nominal, atmosphere=air, star=star, second_stage=second, among_noiseless=is_mixed
    )


def splits(shares: Sequence[float], count: int) -> list[str]:
    """Each episode joins the split that is furthest behind its share, so none ever moves."""
    sizes, names = [0] * len(shares), []
    for number in range(1, count + 1):
        behind = [
            round(share * number - size, 9) for share, size in zip(shares, sizes, strict=True)
        ]
        chosen = behind.index(max(behind))
        sizes[chosen] += 1
        names.append(SPLITS[chosen])
    return names
