"""The element-wise steps of the loop's serial part, and the paper's loop as one kernel."""

from typing import Any

import numpy as np

from aosim.backends.cpu.compile import kernel
from aosim.backends.cpu.panels import product
from aosim.backends.device import FilterBank
from aosim.support.arrays import Array


@kernel
def sense(
    turbulence: Array,
    noise: Array,
    noise_rms: Array,
    gains: Array,
    seen_command: Array,
    is_first: bool,
    previous: Array,
    out: Array,
) -> None:
    """Average the residual over each frame and the last, times `gains`, and add noise."""
    frames, cases, realizations, modes = out.shape
    for frame, case, run in np.ndindex(frames, cases, realizations):
        incoming = turbulence[frame, run]
        deviates = noise[frame, run]
        rms = noise_rms[case, run]
        mirror = seen_command[frame, case, run]
        last = previous[case, run]
        measurement = out[frame, case, run]
        half = np.float32(0.5) * gains[run]
        if is_first and frame == 0:
            for mode in range(modes):
                last[mode] = incoming[mode] - mirror[mode]
        for mode in range(modes):
            residual = incoming[mode] - mirror[mode]
            measurement[mode] = half * (residual + last[mode]) + rms * deviates[mode]
            last[mode] = residual


@kernel
def apply_delay(
    requests: Array,
    skips: Array,
    shares: Array,
    memory: float,
    mean_memory: float,
    dither: Array,
    state: Array,
    out: Array,
) -> None:
    """Turn `requests` into the commands `out`, through the delay and the mirror's response."""
    kept = np.float32(memory)
    kept_on_average = np.float32(mean_memory)
    for frame, case, run in np.ndindex(out.shape[:3]):
        late = requests[frame + skips[run], case, run]
        due = requests[frame + skips[run] + 1, case, run]
        share = shares[run]
        shape = state[case, run]
        command = out[frame, case, run]
        for mode in range(len(shape)):
            arriving = due[mode] + share * (late[mode] - due[mode])
            command[mode] = arriving + kept_on_average * (shape[mode] - arriving)
            shape[mode] = arriving + kept * (shape[mode] - arriving)
        if len(dither):
            added = dither[frame, case, run]
            for mode in range(len(shape)):
                command[mode] += added[mode]


def filter_modes(
    first_frame: int,
    measurement: Array,
    command: Array,
    seen_command: Array,
    leak: float,
    bank: FilterBank,
    out: Array,
) -> None:
    """Run each mode's recursive filter over a few frames."""
    # Numba dispatches on plain arguments several times faster than on a named tuple.
    _filter_modes(first_frame, measurement, command, seen_command, leak, *bank, out)


@kernel
def _filter_modes(
    first_frame: int,
    measurement: Array,
    command: Array,
    seen_command: Array,
    leak: float,
    gains: Array,
    coefficients: Array,
    taps: Array,
    start_gains: Array,
    start_frames: Array,
    history: Array,
    request: Array,
    out: Array,
) -> None:
    frames, cases, realizations, modes = out.shape
    depth = history.shape[2]
    pull = np.float32(leak)
    for step, case, run in np.ndindex(frames, cases, realizations):
        frame = first_frame + step
        here = (step, case, run)
        starting = frame < start_frames[case]
        gain = start_gains[case] if starting else gains[case]
        ramp = np.float32(min(1.0, 2 * (frame + 1) / start_frames[case]) if starting else 1.0)
        measured = measurement[here]
        shape = command[here]
        seen = seen_command[here]
        result = out[here]
        newest = history[case, run, frame % depth]
        total = request[case, run]
        for mode in range(modes):
            drive = ramp * gain[mode] * measured[mode] - pull * (shape[mode] - seen[mode])
            newest[mode] = total[mode] + drive
        if starting:
            for mode in range(modes):
                total[mode] = newest[mode]
        else:
            for mode in range(modes):
                total[mode] = coefficients[case, 0, mode] * newest[mode]
            for tap in range(1, taps[case]):
                weights = coefficients[case, tap]
                past = history[case, run, (frame - tap) % depth]
                for mode in range(modes):
                    total[mode] += weights[mode] * past[mode]
        for mode in range(modes):
            result[mode] = total[mode]


@kernel
def close_ideal_loop(
    first_frame: int,
    stride: int,
    matrices: tuple[Any, Any],
    sensor: tuple[Array, Array, Array, Array, Array],
    leak: float,
    bank: tuple[Array, Array, Array, Array, Array, Array, Array],
    block: tuple[Array, Array, Array, Array],
    requests: Array,
) -> None:
    """Step through a `block`, whose commands are a view of the `requests` from `stride` frames ago.

    `matrices` lead from commands to Fourier vectors and back through the low-pass filter. `sensor`
    has the arrays of `sense`.
    """
    turbulence, noise, noise_rms, gains, previous = sensor
    commands, fourier, seen_commands, measurements = block
    for start in range(0, len(requests), stride):
        stop = start + stride
        frame = first_frame + start
        command = commands[start:stop]
        seen = seen_commands[start:stop]
        measured = measurements[start:stop]
        waves = fourier[start:stop].reshape(-1, fourier.shape[3])
        product(matrices[0], command.reshape(len(waves), -1), waves)
        product(matrices[1], waves, seen.reshape(len(waves), -1))
        incoming = turbulence[start:stop]
        deviates = noise[start:stop]
        sense(incoming, deviates, noise_rms, gains, seen, frame == 0, previous, measured)
        _filter_modes(frame, measured, command, seen, leak, *bank, requests[start:stop])
