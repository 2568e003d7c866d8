"""The closed-loop variance of many modes at many gains, for controller design."""

import numpy as np

from aosim.backends.cpu.compile import kernel
from aosim.support.arrays import Array


@kernel
def residual_variance(
    forward: Array, back: Array, plant: Array, power: Array, noise: Array, gains: Array
) -> Array:
    """Sum power |ETF|² + noise |NTF|² over frequency, for `gains` [mode, trial].

    The controller is forward / (1 - back * forward), with `forward` and `power` [mode, frequency].
    `noise` [frequency] has already passed the delay.
    """
    variance = np.zeros(gains.shape)
    for mode in range(len(gains)):
        trials = gains[mode]
        total = variance[mode]
        for index in range(len(back)):
            response = forward[mode, index]
            poles = 1 - back[index] * response
            looped = plant[index] * response
            passed = power[mode, index] * (poles.real**2 + poles.imag**2)
            added = noise[index] * (response.real**2 + response.imag**2)
            for trial in range(len(trials)):
                gain = trials[trial]
                real = poles.real + gain * looped.real
                imaginary = poles.imag + gain * looped.imag
                total[trial] += (passed + gain * gain * added) / (real**2 + imaginary**2)
    return variance
