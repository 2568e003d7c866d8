"""The Wiener controller's complex filters."""

import numpy as np

from aosim.backends.cpu.compile import kernel
from aosim.backends.cpu.simd import LANES, fma, load, splat, store
from aosim.backends.device import WaveBank
from aosim.support.arrays import Array, require_float32


def predict_waves(
    first_frame: int, seen: Array, gain: float, bank: WaveBank, waves: Array, out: Array
) -> None:
    """Filter each complex Fourier coefficient of the pseudo-open-loop measurement `seen`."""
    require_float32(waves, *out.shape[:3], 4 * bank.history.shape[4])
    _follow(seen, gain, bank.base, out)
    _predict(first_frame, gain, bank.coefficients, bank.history, bank.base_waves, waves)


@kernel
def _follow(seen: Array, gain: float, base: Array, out: Array) -> None:
    for step, case, run in np.ndindex(out.shape[:3]):
        latest = seen[step, case, run]
        state = base[case, run]
        result = out[step, case, run]
        for mode in range(len(state)):
            state[mode] += np.float32(gain) * (latest[mode] - state[mode])
            result[mode] = state[mode]


@kernel
def _predict(
    first_frame: int, gain: float, coefficients: Array, history: Array, bases: Array, waves: Array
) -> None:
    cases, realizations, depth, _, size = history.shape
    half = splat(0.5)
    zero = splat(0.0)
    share = splat(gain)
    # A few positions go through all the frames, packed so that they stay in the first-level cache.
    weights = np.empty((depth, 4, LANES), np.float32)
    ring = np.empty((depth, 4, LANES), np.float32)
    for case, run, chunk in np.ndindex(cases, realizations, size // LANES):
        at = chunk * LANES
        case_filters = coefficients[case]
        kept = history[case, run]
        base = bases[case, run]
        for row in range(4 * depth):
            store(weights, row * LANES, load(case_filters, row * size + at))
            store(ring, row * LANES, load(kept, row * size + at))
        for step in range(len(waves)):
            slot = (first_frame + step) % depth
            start = ((step * cases + case) * realizations + run) * 4 * size + at
            cc = load(waves, start)
            cs = load(waves, start + size)
            sc = load(waves, start + 2 * size)
            ss = load(waves, start + 3 * size)
            for part, value in enumerate((cc - ss, zero - sc - cs, cc + ss, cs - sc)):
                store(ring, (4 * slot + part) * LANES, value)
                store(kept, (4 * slot + part) * size + at, value)
            ax = by = ay = bx = cz = dw = cw = dz = zero
            for tap in range(depth):
                here = 4 * LANES * tap
                past = 4 * LANES * (slot - tap + depth * (tap > slot))
                a = load(weights, here)
                b = load(weights, here + LANES)
                x = load(ring, past)
                y = load(ring, past + LANES)
                ax = fma(a, x, ax)
                by = fma(b, y, by)
                ay = fma(a, y, ay)
                bx = fma(b, x, bx)
                c = load(weights, here + 2 * LANES)
                d = load(weights, here + 3 * LANES)
                z = load(ring, past + 2 * LANES)
                w = load(ring, past + 3 * LANES)
                cz = fma(c, z, cz)
                dw = fma(d, w, dw)
                cw = fma(c, w, cw)
                dz = fma(d, z, dz)
            a = ax - by
            b = ay + bx
            c = cz - dw
            d = cw + dz
            for part, value in enumerate((a + c, d - b, zero - b - d, c - a)):
                old = load(base, part * size + at)
                new = fma(share, load(waves, start + part * size) - old, old)
                store(base, part * size + at, new)
                store(waves, start + part * size, half * value - new)
