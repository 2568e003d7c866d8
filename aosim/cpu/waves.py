"""The Wiener controller's complex filters."""

import numpy as np

from aosim.arrays import Array, require_float32
from aosim.cpu.compile import kernel
from aosim.cpu.simd import LANES, fma, load, splat, store
from aosim.device import WaveBank


def predict_waves(
    first_frame: int,
    measurement: Array,
    command: Array,
    earlier_command: Array,
    mirror_fourier: Array,
    gain: float,
    bank: WaveBank,
    waves: Array,
    out: Array,
) -> None:
    require_float32(waves, *out.shape[:3], 4 * bank.history.shape[4])
    require_float32(mirror_fourier, *waves.shape)
    _base(measurement, command, earlier_command, gain, out)
    _predict(first_frame, mirror_fourier, gain, *bank, waves)


@kernel
def _base(measurement: Array, command: Array, earlier: Array, gain: float, out: Array) -> None:
    for here in np.ndindex(out.shape[:3]):
        measured, now, before, base = measurement[here], command[here], earlier[here], out[here]
        for mode in range(len(base)):
            base[mode] = (
                np.float32(0.5) * (now[mode] + before[mode]) + np.float32(gain) * measured[mode]
            )


@kernel
def _predict(
    first_frame: int,
    mirror_fourier: Array,
    gain: float,
    coefficients: Array,
    history: Array,
    last_mirror: Array,
    waves: Array,
) -> None:
    cases, realizations, depth, _, size = history.shape
    half, zero, share = splat(0.5), splat(0.0), splat(gain)
    sums = np.empty(4 * size, np.float32)
    for step, case, run in np.ndindex(len(waves), cases, realizations):
        vector, mirror = waves[step, case, run], mirror_fourier[step, case, run]
        weights, ring, last = coefficients[case], history[case, run], last_mirror[case, run]
        slot = (first_frame + step) % depth
        for at in range(0, 4 * size, LANES):
            mean, measured = half * (load(mirror, at) + load(last, at)), load(vector, at)
            store(last, at, load(mirror, at))
            store(sums, at, mean + measured)
            store(vector, at, fma(share, measured, mean))
        for at in range(0, size, LANES):
            cc, cs = load(sums, at), load(sums, at + size)
            sc, ss = load(sums, at + 2 * size), load(sums, at + 3 * size)
            for part, value in enumerate((cc - ss, zero - sc - cs, cc + ss, cs - sc)):
                store(ring, (4 * slot + part) * size + at, value)
        sums[:] = 0
        for tap in range(depth):
            for side in range(0, 4 * size, 2 * size):
                own, past = 4 * size * tap + side, 4 * size * ((slot - tap) % depth) + side
                for at in range(0, size, LANES):
                    a, b = load(weights, own + at), load(weights, own + size + at)
                    x, y = load(ring, past + at), load(ring, past + size + at)
                    real, imaginary = side + at, side + size + at
                    store(sums, real, fma(a, x, load(sums, real)) - b * y)
                    store(sums, imaginary, fma(a, y, fma(b, x, load(sums, imaginary))))
        for at in range(0, size, LANES):
            a, b = load(sums, at), load(sums, at + size)
            c, d = load(sums, at + 2 * size), load(sums, at + 3 * size)
            for part, value in enumerate((a + c, d - b, zero - b - d, c - a)):
                store(vector, part * size + at, half * value - load(vector, part * size + at))
