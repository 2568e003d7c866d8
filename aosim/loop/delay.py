"""The loop's delay, in whole frames and a share of one."""


def split_delay(delay: float) -> tuple[int, float]:
    """The whole frames after which a request reaches the mirror, and the share that is one later.

    A request lands `delay` + 1/2 frames after the frame that it answers, and is shared linearly
    between two frames where that is fractional.
    """
    lag, late_share = divmod(delay + 0.5, 1)
    return int(lag), late_share
