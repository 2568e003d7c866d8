"""Eight complex Fourier transforms at once, one in each lane, within the first-level cache.

A buffer is [sample, (real, imaginary), lane]. Lengths have no prime factor above 5.
"""

import functools
import math
from typing import Any

import numpy as np

from aosim.arrays import Array
from aosim.cpu.compile import helper, kernel
from aosim.cpu.simd import LANES, broadcast, fma, load, negated, not_unrolled, splat, store

_SIN_3 = math.sin(2 * math.pi / 3)
_COS_5, _COS_25 = math.cos(2 * math.pi / 5), math.cos(4 * math.pi / 5)
_SIN_5, _SIN_25 = math.sin(2 * math.pi / 5), math.sin(4 * math.pi / 5)


@functools.cache
def plan(length: int) -> tuple[Array, Array, Array]:
    """The radices and the twiddles [sample, 2] for `transform`, and where each sample goes in."""
    radices, places = [], np.zeros(1, np.int64)
    for radix in 4, 2, 3, 5:
        while length // len(places) % radix == 0:
            radices.append(radix)
            places = (places[:, None] + len(places) * np.arange(radix)).ravel()
    if len(places) != length:
        raise ValueError(f"{length} has a prime factor above 5")
    twiddles = np.exp(2j * np.pi * np.arange(length) / length).astype(np.complex64)
    return np.array(radices), twiddles.view(np.float32), places


@helper
def get(buffer: Array, sample: int) -> Any:
    """The real and the imaginary lanes of one sample."""
    return load(buffer, 2 * LANES * sample), load(buffer, 2 * LANES * sample + LANES)


@helper
def put(buffer: Array, sample: int, value: Any) -> None:
    """Write the real and the imaginary lanes of one sample."""
    store(buffer, 2 * LANES * sample, value[0])
    store(buffer, 2 * LANES * sample + LANES, value[1])


@helper
def times(value: Any, pairs: Array, index: int) -> Any:
    """A value times one complex number of a table."""
    real, imaginary = broadcast(pairs, 2 * index), broadcast(pairs, 2 * index + 1)
    return fma(value[0], real, negated(value[1] * imaginary)), fma(
        value[0], imaginary, value[1] * real
    )


@helper
def _both(a: Any, b: Any) -> Any:
    """a + b and a - b."""
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@helper
def _plus(a: Any, scale: float, b: Any) -> Any:
    return fma(splat(scale), b[0], a[0]), fma(splat(scale), b[1], a[1])


@helper
def _put_turned(buffer: Array, first: int, second: int, a: Any, scale: float, b: Any) -> None:
    """a + i scale b and a - i scale b."""
    put(buffer, first, (fma(splat(-scale), b[1], a[0]), fma(splat(scale), b[0], a[1])))
    put(buffer, second, (fma(splat(scale), b[1], a[0]), fma(splat(-scale), b[0], a[1])))


@helper
def four(buffer: Array, at: int, span: int, a: Any, b: Any, c: Any, d: Any) -> None:
    """Write the transform of four values to the samples at, at + span, and so on."""
    (even, even_change), (odd, odd_change) = _both(a, c), _both(b, d)
    total, alternating = _both(even, odd)
    put(buffer, at, total)
    put(buffer, at + 2 * span, alternating)
    _put_turned(buffer, at + span, at + 3 * span, even_change, 1.0, odd_change)


@helper
def _butterfly(buffer: Array, radix: int, at: int, span: int, twiddles: Array, turn: int) -> None:
    a, b = get(buffer, at), times(get(buffer, at + span), twiddles, turn)
    if radix == 2:
        total, change = _both(a, b)
        put(buffer, at, total)
        put(buffer, at + span, change)
        return
    c = times(get(buffer, at + 2 * span), twiddles, 2 * turn)
    if radix == 3:
        total, change = _both(b, c)
        put(buffer, at, _plus(a, 1.0, total))
        _put_turned(buffer, at + span, at + 2 * span, _plus(a, -0.5, total), _SIN_3, change)
        return
    d = times(get(buffer, at + 3 * span), twiddles, 3 * turn)
    if radix == 4:
        four(buffer, at, span, a, b, c, d)
        return
    outer, outer_change = _both(b, times(get(buffer, at + 4 * span), twiddles, 4 * turn))
    inner, inner_change = _both(c, d)
    put(buffer, at, _plus(_plus(a, 1.0, outer), 1.0, inner))
    near = _plus(_plus(a, _COS_5, outer), _COS_25, inner)
    far = _plus(_plus(a, _COS_25, outer), _COS_5, inner)
    mixed = _plus(outer_change, _SIN_25 / _SIN_5, inner_change)
    _put_turned(buffer, at + span, at + 4 * span, near, _SIN_5, mixed)
    mixed = _plus(outer_change, -_SIN_5 / _SIN_25, inner_change)
    _put_turned(buffer, at + 2 * span, at + 3 * span, far, _SIN_25, mixed)


@helper
def _pass(buffer: Array, radix: int, span: int, twiddles: Array) -> None:
    blocks = len(buffer) // (span * radix)
    for start in range(0, len(buffer), span * radix):
        for offset in range(span):
            not_unrolled()
            _butterfly(buffer, radix, start + offset, span, twiddles, offset * blocks)


@kernel
def finish_transform(buffer: Array, radices: Array, twiddles: Array, span: int) -> None:
    """The passes of these `radices`, on a buffer that holds transforms of the length `span`."""
    for radix in radices:
        if radix == 4:  # each branch is compiled for its own radix
            _pass(buffer, 4, span, twiddles)
        elif radix == 5:
            _pass(buffer, 5, span, twiddles)
        elif radix == 3:
            _pass(buffer, 3, span, twiddles)
        else:
            _pass(buffer, 2, span, twiddles)
        span *= radix


@kernel
def transform(buffer: Array, radices: Array, twiddles: Array) -> None:
    """Fourier transform each lane of a buffer.

    In place: out[k] = Σ x[n] exp(+2πi k n / length), with x[n] put at its place in the plan.
    """
    finish_transform(buffer, radices, twiddles, 1)
