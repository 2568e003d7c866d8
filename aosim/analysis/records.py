"""Analyses recorded series, which may have gaps, dead pixels and noise."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from aosim.analysis import repairs
from aosim.analysis.analyzer import Analyzer, Sums, bin_frames
from aosim.analysis.lifetime import LifetimeEstimate, estimate_lifetime
from aosim.analysis.spectra import StreamingSpectrum
from aosim.analysis.stationarity import Parts
from aosim.backends.cpu.device import CPU
from aosim.errors import InputError
from aosim.support.arrays import Array

_LEAST_KEPT = 0.2  # of a pixel's samples


class Records(NamedTuple):
    """A source of `runs` independent records of some series.

    `blocks(record)` yields [frame, series] on an even grid, with NaN for what is missing. They are
    read once, unless `expect_passes` tells of more to come.
    """

    runs: int
    frames: int
    series: int
    blocks: Callable[[int], Iterator[Array]]
    expect_passes: Callable[[int], None]


class _Gaps(Exception):
    """A sample is missing, and no means are at hand to fill in for it."""


class _Survey:
    """A first pass over records that have gaps."""

    def __init__(self, records: Records) -> None:
        counts, totals = np.zeros((2, records.runs, records.series))
        self.lit_frames = 0
        low = np.full(records.series, np.inf)
        high = np.full(records.series, -np.inf)
        for record in range(records.runs):
            for block in records.blocks(record):
                present = np.isfinite(block)
                counts[record] += present.sum(axis=0)
                totals[record] += block.sum(axis=0, where=present)
                low = np.minimum(low, block.min(axis=0, where=present, initial=np.inf))
                high = np.maximum(high, block.max(axis=0, where=present, initial=-np.inf))
                self.lit_frames += int(present.any(axis=1).sum())
        #: A constant pixel's is exact, or its rounding would pass for a signal.
        self.means = np.where(low == high, low, totals / np.maximum(counts, 1))
        self.is_dead = counts.min(axis=0) < max(8, _LEAST_KEPT * records.frames)
        self.kept = np.where(self.is_dead, 1, counts.mean(axis=0) / records.frames)
        #: The pixels that miss more than whole frames.
        self.patchy = np.flatnonzero(~self.is_dead & (counts.sum(axis=0) < self.lit_frames))
        #: Of each pixel's gaps: 0 for none, 1 for whole frames, and then the patchy pixels' own.
        self.pattern = np.where(self.is_dead, 0, 1)
        self.pattern[self.patchy] = 2 + np.arange(len(self.patchy))
        if self.is_dead.all():
            raise InputError(
                f"no pixel has a finite value in {_LEAST_KEPT:.0%} of the frames. Give a stretch "
                "with fewer gaps."
            )


def _gather_record(
    records: Records, record: int, length: int, survey: _Survey | None, parts: Parts
) -> tuple[Sums, Array]:
    """The sums of one record, and the spectra of its patterns of gaps."""
    frames = records.frames
    width = bin_frames(frames)
    analyzer = Analyzer(CPU, (1, 1, records.series), frames, length, np.float64)
    done = 0
    patterns = 2 + (0 if survey is None else len(survey.patchy))
    gaps = StreamingSpectrum(CPU, patterns, frames, length, dtype=np.float64)
    binned = np.zeros((frames // width + 1, patterns))
    for block in records.blocks(record):
        present = np.isfinite(block)
        if survey is not None:
            marks = np.ones((len(block), patterns))
            marks[:, 1] = present.any(axis=1)
            marks[:, 2:] = present[:, survey.patchy]
            gaps.add(marks)
            np.add.at(binned, (done + np.arange(len(block))) // width, marks)
            present &= ~survey.is_dead
            block = np.where(present, block, survey.means[record])
        elif not present.all():
            raise _Gaps
        analyzer.add(np.array(block, order="C"))
        parts.add(done, block, present)
        done += len(block)
    (sums,) = analyzer.finish()
    if survey is None:
        return sums, np.zeros(())
    sums.cosine_power /= repairs.cosine_coverage(binned[:-1] / width)[:, survey.pattern]
    return sums, gaps.finish()


def _gather(
    records: Records, length: int, rate: float, survey: _Survey | None
) -> tuple[LifetimeEstimate, Parts]:
    parts = Parts(records.series, records.frames)
    sums, presence = _gather_record(records, 0, length, survey, parts)
    for record in range(1, records.runs):
        more, gaps = _gather_record(records, record, length, survey, parts)
        sums.merge(more)
        presence = presence + gaps
    dead = 0 if survey is None else int(survey.is_dead.sum())
    estimate = estimate_lifetime(sums, rate, (records.series,), dark=dead)
    if survey is not None:
        estimate = repairs.without_gaps(
            estimate, presence, survey.pattern, survey.kept, rate, records.frames
        )
    return estimate, parts


def analyse(
    records: Records, shape: tuple[int, ...], length: int, rate: float, remove_noise: bool
) -> LifetimeEstimate:
    """The lifetimes of `records` at `rate` [Hz], as maps of that `shape`.

    Transforms are `length` frames long.
    """
    survey = None
    warnings = []
    samples = records.runs * records.frames
    try:
        estimate, parts = _gather(records, length, rate, None)
    except _Gaps:
        records.expect_passes(2)
        survey = _Survey(records)
    if survey is not None:  # outside the handler, which would keep the first try's memory
        estimate, parts = _gather(records, length, rate, survey)
        missing = 1 - survey.kept[~survey.is_dead].mean()
        if missing > 0:
            warnings.append(
                f"{100 * missing:.3g} % of the samples are dropped or NaN, and that is allowed for."
            )
        dead = int(survey.is_dead.sum())
        if dead:
            warnings.append(
                f"{dead} of {records.series} pixels are NaN in most frames, and are NaN in every "
                "map."
            )
    warnings += parts.warnings(estimate.lifetime * rate)
    is_dead = np.zeros(records.series, bool) if survey is None else survey.is_dead
    if remove_noise:
        estimate = repairs.without_noise(
            estimate, rate, samples * (np.ones(1) if survey is None else survey.kept)
        )
        drowned = int(np.isnan(estimate.lifetime).sum())
        if drowned:
            warnings.append(
                f"{drowned} of {records.series} pixels show nothing but white noise. Their "
                "lifetimes are NaN."
            )
    maps: dict[str, Any] = {}
    for name, values in vars(estimate).items():
        if name not in ("frequency", "exposure") and isinstance(values, np.ndarray):
            values[..., is_dead] = np.nan
            maps[name] = values.reshape((*values.shape[:-1], *shape))
    return dataclasses.replace(estimate, warnings=(*warnings, *estimate.warnings), **maps)
