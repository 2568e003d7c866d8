"""The element-wise steps of the loop's serial part. Arrays are [frame, loop, mode]."""

import numpy as np

from aosim.arrays import Array
from aosim.cpu.compile import kernel


@kernel
def sense(
    turbulence: Array,
    noise: Array,
    noise_rms: Array,
    seen_command: Array,
    is_first: bool,
    previous: Array,
    out: Array,
) -> None:
    """Average the residual over this frame and the last, and add noise.

    `turbulence` and `noise` are [frame, mode], shared by the loops. `previous` [loop, mode] carries
    the residual from call to call; a run's first frame stands in for the one before it.
    """
    frames, loops, modes = out.shape
    for frame in range(frames):
        for loop in range(loops):
            last, rms = previous[loop], noise_rms[loop]
            if is_first and frame == 0:
                for mode in range(modes):
                    last[mode] = turbulence[0, mode] - seen_command[0, loop, mode]
            for mode in range(modes):
                residual = turbulence[frame, mode] - seen_command[frame, loop, mode]
                mean = np.float32(0.5) * (residual + last[mode])
                out[frame, loop, mode] = mean + rms * noise[frame, mode]
                last[mode] = residual


@kernel
def filter_modes(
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
    """request = sum over j of coefficients[j] * (earlier request + drive), j frames back.

    `coefficients` and the ring `history` are [loop, tap, mode]. Before its `start_frames`, a loop
    is an integrator whose gain rises to `start_gains` over the first half of them.
    """
    frames, loops, modes = out.shape
    depth, pull = history.shape[1], np.float32(leak)
    for step in range(frames):
        frame = first_frame + step
        for loop in range(loops):
            starting = frame < start_frames[loop]
            gain = start_gains[loop] if starting else gains[loop]
            ramp = np.float32(min(1.0, 2 * (frame + 1) / start_frames[loop]) if starting else 1.0)
            newest, total = history[loop, frame % depth], request[loop]
            for mode in range(modes):
                unseen = command[step, loop, mode] - seen_command[step, loop, mode]
                drive = ramp * gain[mode] * measurement[step, loop, mode] - pull * unseen
                newest[mode] = total[mode] + drive
            if starting:
                for mode in range(modes):
                    total[mode] = newest[mode]
            else:
                for mode in range(modes):
                    total[mode] = coefficients[loop, 0, mode] * newest[mode]
                for tap in range(1, taps[loop]):
                    weights, past = coefficients[loop, tap], history[loop, (frame - tap) % depth]
                    for mode in range(modes):
                        total[mode] += weights[mode] * past[mode]
            for mode in range(modes):
                out[step, loop, mode] = total[mode]
