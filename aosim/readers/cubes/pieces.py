"""What every kind of file becomes: frames that can be read in order."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from aosim.errors import InputError
from aosim.support.arrays import Array


def unpack(raw: Array, scale: float, zero: float, blank: object) -> Array:
    """Stored values as true ones in float64, with NaN for any that equal a numeric `blank`."""
    values = np.asarray(raw, np.float64) * scale + zero
    if isinstance(blank, Real):
        values[raw == blank] = np.nan
    return values


@dataclass(frozen=True)
class Piece:
    """The frames of one file. `blocks(record, step)` yields them in order, in float64."""

    name: str
    frames: int
    shape: tuple[int, ...]
    blocks: Callable[[int, int], Iterator[Array]]
    #: What its header or attributes say of time, by keys in upper case, each with its comment.
    cards: Mapping[str, tuple[Any, str]] = field(default_factory=dict)
    axis: int = 3  #: FITS's number for the frames' axis
    times: Array | None = None  #: s
    records: int = 1  #: independent ones, like a run's realizations
    first: int = 0  #: the frames before it are a run's settling


def array_piece(
    name: str, load: Callable[[], Any], has_records: bool = False, **facts: Any
) -> Piece:
    """The frames of an array.

    `load` gives something sliceable, with time as its first axis after any records.
    """
    data = load()
    if np.dtype(data.dtype).kind not in "buif":
        raise InputError(f"{name} holds {data.dtype}. Give real intensities.")
    frames, *shape = data.shape[has_records:] or (0,)
    first = facts.get("first", 0)

    def blocks(record: int, step: int) -> Iterator[Array]:
        data = load()  # anew, so that thousands of files are never all open
        for start in range(first, frames, step):
            rows = slice(start, min(start + step, frames))
            block = data[record, rows] if has_records else data[rows]
            yield np.ma.filled(np.ma.asarray(block, np.float64), np.nan)

    records = data.shape[0] if has_records else 1
    return Piece(name, max(0, frames - first), tuple(shape), blocks, records=records, **facts)
