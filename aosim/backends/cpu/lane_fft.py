"""Eight complex Fourier transforms at once, one in each lane, within the first-level cache.

A buffer is [sample, (real, imaginary), lane]. Lengths are powers of 2. The transform is
out[k] = Σ x[n] exp(+2πi k n / length), in place, with x[n] put at its place in the plan.
"""

import functools
from typing import Any

import numpy as np

from aosim.backends.cpu.compile import helper, kernel
from aosim.backends.cpu.simd import LANES, broadcast, fma, load, negated, not_unrolled, store
from aosim.support.arrays import Array


@functools.cache
def plan(length: int) -> tuple[Array, Array, Array]:
    """The radices and the twiddles [sample, 2], and where each sample goes in."""
    radices = []
    places = np.zeros(1, np.int64)
    for radix in 4, 2:
        while length // len(places) % radix == 0:
            radices.append(radix)
            places = (places[:, None] + len(places) * np.arange(radix)).ravel()
    if len(places) != length:
        raise ValueError(f"{length} is no power of 2")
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
    real = broadcast(pairs, 2 * index)
    imaginary = broadcast(pairs, 2 * index + 1)
    return fma(value[0], real, negated(value[1] * imaginary)), fma(
        value[0], imaginary, value[1] * real
    )


@helper
def both(a: Any, b: Any) -> Any:
    """a + b and a - b."""
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@helper
def four(buffer: Array, at: int, span: int, a: Any, b: Any, c: Any, d: Any) -> None:
    """Write the transform of four values to the samples at, at + span, and so on."""
    (even, even_change) = both(a, c)
    (odd, odd_change) = both(b, d)
    total, alternating = both(even, odd)
    put(buffer, at, total)
    put(buffer, at + 2 * span, alternating)
    put(buffer, at + span, (even_change[0] - odd_change[1], even_change[1] + odd_change[0]))
    put(buffer, at + 3 * span, (even_change[0] + odd_change[1], even_change[1] - odd_change[0]))


@helper
def _butterfly(buffer: Array, radix: int, at: int, span: int, twiddles: Array, turn: int) -> None:
    a = get(buffer, at)
    b = times(get(buffer, at + span), twiddles, turn)
    if radix == 2:
        total, change = both(a, b)
        put(buffer, at, total)
        put(buffer, at + span, change)
    else:
        c = times(get(buffer, at + 2 * span), twiddles, 2 * turn)
        four(buffer, at, span, a, b, c, times(get(buffer, at + 3 * span), twiddles, 3 * turn))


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
        else:
            _pass(buffer, 2, span, twiddles)
        span *= radix
