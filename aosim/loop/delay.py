"""What lies between a request and the mirror's shape: the delay, and the mirror's own lag."""

import math
from typing import NamedTuple


class Lag(NamedTuple):
    """The loop's `delay` and the time constant of the mirror's `response`, both in frames."""

    delay: float
    response: float = 0.0

    @property
    def memory(self) -> float:
        """The share a = exp(-1 / τ) of a step that the mirror still lacks at the frame's end."""
        return math.exp(-1 / self.response) if self.response else 0.0

    @property
    def mean_memory(self) -> float:
        """The share b = τ (1 - a) of a step that the mirror lacks on average over that frame.

        A frame gets that mean shape, so the response is (1 - b) + b (1 - a) z⁻¹ / (1 - a z⁻¹).
        """
        return self.response * (1 - self.memory)


#: A plain number is the delay of an instant mirror.
Delay = Lag | float


def as_lag(delay: Delay) -> Lag:
    """A delay in its full form."""
    return delay if isinstance(delay, Lag) else Lag(delay)


def split_delay(delay: float) -> tuple[int, float]:
    """The whole frames after which a request reaches the mirror, and the share that is one later.

    A request lands `delay` + 1/2 frames after the frame that it answers, and is shared linearly
    between two frames where that is fractional.
    """
    lag, late_share = divmod(delay + 0.5, 1)
    return int(lag), late_share
