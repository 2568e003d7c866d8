"""The integrator's step, with the two corrections that keep its sum from running away.

The plain loop, the stepped loop and the environments all take this step. The kernel
`Device.filter_modes` is its fast form, in which the sum may also pass a predictor's filter.
"""

from aosim.support.arrays import Array

#: Per frame, of the part of the command that the sensor cannot see. Without this leak, photon noise
#: walks the mirror away in those directions.
UNSEEN_LEAK = 0.003


def increment(correction: Array, gain: Array | float, unseen: Array, excess: Array | None) -> Array:
    """What an integrator adds to its request in one frame. All arrays are [..., mode], in metres.

    Args:
        correction: What the controller asks for, which is usually gain × measurement.
        gain: The integrator's gain, or one for each mode.
        unseen: The part of the command that the sensor misses, of which a little leaks away.
        excess: What the mirror's stroke kept from being made, or None if it has no limit. The
            sensor goes on seeing it, so the sum would wind up if it were not taken out.
    """
    change = correction - UNSEEN_LEAK * unseen
    if excess is None:
        return change
    return change - gain * excess
