"""The loops of a batch: some cases, each in some realizations of the turbulence and the noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from aosim.scenario.cases import CaseSpec
from aosim.scenario.instrument import Instrument
from aosim.support.arrays import Array
from aosim.support.seeds import Stream, stream_keys


@dataclass(frozen=True)
class Loops:
    """The loops that run together. The `cases` share their turbulence and a mirror's modes.

    `numbers` are the realizations'. Where those are the episodes of one case, `episodes` has the
    instrument that was drawn for each.
    """

    cases: Sequence[CaseSpec]
    numbers: Sequence[int]
    episodes: Sequence[Instrument] = ()

    @property
    def nominal(self) -> Instrument:
        """The first case's instrument, with nothing drawn. It stands for what all loops share."""
        return self.cases[0].instrument

    @property
    def runs(self) -> int:
        """How many realizations there are."""
        return len(self.numbers)

    @property
    def shape(self) -> tuple[int, int]:
        """How many cases and realizations there are."""
        return len(self.cases), self.runs

    def realizations(self, case: int = 0) -> Sequence[Instrument]:
        """The instrument of each realization of a `case`."""
        return self.episodes or [self.cases[case].instrument] * self.runs

    def of_each(self, figure: Callable[[Instrument], float]) -> Array:
        """A `figure` of the instrument of each loop, as [case, realization]."""
        cases = map(self.realizations, range(len(self.cases)))
        return np.array([[figure(instrument) for instrument in case] for case in cases])

    def noise_keys(self, stream: Stream) -> Array:
        """The key [realization, 2] of each realization's random numbers in one `stream`."""
        pairs = zip(self.realizations(), self.numbers, strict=True)
        keys = [stream_keys(x.seed, [(int(stream), number)]) for x, number in pairs]
        return np.concatenate(keys)

    def upstream(self) -> "Loops":
        """The loops of the stage ahead of the last, which all the cases share."""
        instruments = [x.by_stage()[-2] for x in (self.nominal, *self.episodes)]
        case = self.cases[0].with_instrument(instruments[0])
        return Loops([case], self.numbers, instruments[1:])
