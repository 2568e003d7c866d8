"""Keys of independent random streams."""

from collections.abc import Iterable

import numpy as np

from aosim.arrays import Array


def stream_keys(seed: int, labels: Iterable[tuple[int, ...]]) -> Array:
    """The key [stream, 2] of each stream that the seed and some non-negative labels name."""
    return np.array([np.random.SeedSequence(seed, spawn_key=x).generate_state(2) for x in labels])
