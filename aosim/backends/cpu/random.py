"""Gaussian noise as a function of position: Philox4x32-10 (Salmon et al. 2011) and Box-Muller.

Any part of an endless table of normal deviates can be made at any time, so results do not depend
on how a run is cut into blocks.
"""

import math

import numpy as np

from aosim.backends.cpu.compile import helper, kernel
from aosim.support.arrays import Array, empty, round_up

_GROUP = 32  # counters handled together; each gives four columns, _GROUP apart
_SPAN = 4 * _GROUP

_u32 = np.uint32
_u64 = np.uint64
_f32 = np.float32


def normal_table(keys: Array, top: int, left: int, rows: int, columns: int) -> Array:
    """A window [key, row, column] of each stream's endless table of unit normal deviates."""
    first, skipped = divmod(left, _SPAN)
    tables = empty(len(keys), rows, round_up(skipped + columns, _SPAN))
    for (low, high), table in zip(keys.tolist(), tables, strict=True):
        _fill_normal(low, high, top, first, table)
    return tables[:, :, skipped : skipped + columns]


def normal_windows(keys: Array, corners: Array, rows: int, columns: int) -> Array:
    """The same with each key's own corner."""
    pairs = zip(keys, corners.tolist(), strict=True)
    return np.concatenate([normal_table(key[None], y, x, rows, columns) for key, (y, x) in pairs])


@helper
def philox(
    c0: np.uint32, c1: np.uint32, c2: np.uint32, c3: np.uint32, k0: np.uint32, k1: np.uint32
) -> tuple[np.uint32, np.uint32, np.uint32, np.uint32]:
    """Four random words from a counter of four words and a key of two."""
    for _ in range(10):
        first = _u64(0xD2511F53) * _u64(c0)
        second = _u64(0xCD9E8D57) * _u64(c2)
        c0 = _u32(_u32(second >> _u64(32)) ^ c1 ^ k0)
        c1 = _u32(second)
        c2 = _u32(_u32(first >> _u64(32)) ^ c3 ^ k1)
        c3 = _u32(first)
        k0 = _u32(k0 + _u32(0x9E3779B9))
        k1 = _u32(k1 + _u32(0xBB67AE85))
    return c0, c1, c2, c3


@helper
def _radius(word: np.uint32) -> np.float32:
    """sqrt(-2 ln u) for u = (word // 2 + 1/2) / 2**31. Library logarithms do not vectorise."""
    bits = _f32(_f32(np.int32(word >> _u32(1))) + _f32(0.5)).view(np.int32)
    exponent = np.int32(np.int32(bits - 0x3F3504F3) >> 23)  # leaves a mantissa within 2**±0.5
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    ratio = (mantissa - _f32(1)) / (mantissa + _f32(1))
    square = ratio * ratio
    series = _f32(2) + square * (_f32(2 / 3) + square * (_f32(2 / 5) + square * _f32(2 / 7)))
    logarithm = ratio * series + _f32(np.int32(exponent - 31)) * _f32(math.log(2))
    return np.sqrt(np.abs(_f32(2) * logarithm))


@helper
def _direction(word: np.uint32) -> tuple[np.float32, np.float32]:
    """Cosine and sine of 2 pi word / 2**32, by doubling a quarter of the angle twice."""
    angle = _f32(np.int32(word)) * _f32(math.pi / 2**33)
    square = angle * angle
    sine = _f32(1 / 120) + square * (_f32(-1 / 5040) + square * _f32(1 / 362880))
    sine = angle * (_f32(1) + square * (_f32(-1 / 6) + square * sine))
    cosine = np.sqrt(_f32(1) - sine * sine)
    doubled_sine = _f32(2) * sine * cosine
    cosine = _f32(1) - _f32(2) * sine * sine
    sine = doubled_sine
    return _f32(1) - _f32(2) * sine * sine, _f32(2) * sine * cosine


@kernel
def _fill_normal(low: int, high: int, top: int, first_group: int, table: Array) -> None:
    rows = table.shape[0]
    groups = table.shape[1] // _SPAN
    words = np.empty((4, groups * _GROUP), np.uint32)
    deviates = np.empty((4, groups * _GROUP), np.float32)
    for row in range(rows):
        row_low = _u32(top + row)
        row_high = _u32((top + row) >> 32)
        for index in range(groups * _GROUP):
            counter = _u32(first_group * _GROUP + index)
            words[0, index], words[1, index], words[2, index], words[3, index] = philox(
                counter, row_low, row_high, _u32(0), _u32(low), _u32(high)
            )
        for pair in range(0, 4, 2):
            for index in range(groups * _GROUP):
                radius = _radius(words[pair, index])
                cosine, sine = _direction(words[pair + 1, index])
                deviates[pair, index] = radius * cosine
                deviates[pair + 1, index] = radius * sine
        for group in range(groups):
            for word in range(4):
                for index in range(_GROUP):
                    column = _u64(group * _SPAN + word * _GROUP + index)
                    table[row, column] = deviates[word, _u64(group * _GROUP + index)]
