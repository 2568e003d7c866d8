"""Realizations: the independent draws of turbulence and noise that a case is run in."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from aosim.scenario.schema import Setup
from aosim.support.arrays import Array
from aosim.support.seeds import Stream, stream_keys


class Realization(NamedTuple):
    """The turbulence and the noise of one `number`, with the seed, sky and star of `setup`."""

    setup: Setup
    number: int


def noise_keys(stream: Stream, realizations: Sequence[Realization]) -> Array:
    """The key [realization, 2] of each realization's random numbers in one `stream`."""
    return np.concatenate([stream_keys(x.seed, [(int(stream), i)]) for x, i in realizations])


def of_each_loop(
    figure: Callable[[Setup], float], setups: Sequence[Setup], realizations: Sequence[Realization]
) -> Array:
    """A `figure` of the star for each [case, realization]. A lone case has each realization's."""
    if len(setups) == 1:
        return np.array([[figure(x.setup) for x in realizations]])
    return np.array([[figure(setup)] * len(realizations) for setup in setups])
