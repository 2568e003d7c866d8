"""Keys of independent random streams."""

from collections.abc import Iterable
from enum import IntEnum

import numpy as np

from aosim.support.arrays import Array


class Stream(IntEnum):
    """The independent uses of a seed. Renumbering one would change every result."""

    TURBULENCE = 0
    TRAINING = 1
    PHOTON_NOISE = 2
    RECIPE = 3
    DITHER = 4
    RANDOMIZE = 5
    TRAINING_NOISE = 6
    VIBRATION = 7
    STATIC_ABERRATION = 8
    DRIFT = 9
    SCIENCE_NOISE = 10
    SECOND_PHOTON_NOISE = 11  #: of a second stage
    SECOND_DITHER = 12


def stream_keys(seed: int, labels: Iterable[tuple[int, ...]]) -> Array:
    """The key [stream, 2] of each stream that the seed and some non-negative labels name."""
    return np.array([np.random.SeedSequence(seed, spawn_key=x).generate_state(2) for x in labels])
