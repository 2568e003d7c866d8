"""Finds a camera's glitches: blank or saturated frames, and cosmic rays.

A speckle's intensity has an exponential tail, so its brightest samples are many times its rms, and
a plain clip would take them. Each pixel's limit is therefore set from the slope of its own tail.
"""

import math
from collections.abc import Iterator

import numpy as np

from aosim.analysis.records import Records
from aosim.support.arrays import Array

_SAMPLE_FRAMES = 256
_FLAT_SHARE = 0.9  # of a frame's pixels, that have one value
_UNLIKELY = -20  # the logarithm of a chance that never comes up
_TAIL_LENGTHS = 20  # factors of e by which the tail must have fallen at a ray
_LEAST_SIGMAS = 12
_FEWEST_FRAMES = 100  # that show a tail
_MOST_RAYS = 1e-3  # of the samples
_REACH = 2  # frames either way, by which a ray has gone


class _Survey:
    """One pass over a record: each frame's level, each pixel's brightest samples, and a sample."""

    def __init__(self, records: Records, record: int) -> None:
        self.rank = int(np.clip(records.frames // 500, 4, 64))
        self.brightest = np.full((4 * self.rank, records.series), -np.inf)
        stride = math.ceil(records.frames / _SAMPLE_FRAMES)
        sample = []
        levels = []
        done = 0
        for block in records.blocks(record):
            present = np.isfinite(block)
            count = np.maximum(present.sum(axis=1), 1)
            mean = block.sum(axis=1, where=present) / count
            spread = np.sqrt((np.where(present, block - mean[:, None], 0) ** 2).sum(axis=1) / count)
            flat = np.full(len(block), np.nan)
            for end, start in (np.max, -np.inf), (np.min, np.inf):
                value = end(block, axis=1, where=present, initial=start)
                is_flat = (block == value[:, None]).sum(axis=1) >= _FLAT_SHARE * count
                flat[is_flat] = value[is_flat]
            is_lit = present.any(axis=1)
            is_usual = np.isnan(flat) | (records.series < 3)
            levels.append(np.where(is_lit, [mean, spread, flat], np.nan))
            is_sampled = is_lit & is_usual & ((done + np.arange(len(block))) % stride == 0)
            sample.append(block[is_sampled])
            both = np.concatenate([self.brightest, np.where(present, block, -np.inf)[is_usual]])
            self.brightest = np.partition(both, len(both) - len(self.brightest), axis=0)[
                -len(self.brightest) :
            ]
            done += len(block)
        self.sample = np.concatenate(sample)
        self.levels = np.concatenate(levels, axis=1)

    def bad_frames(self) -> Array:
        """Whether each frame is blank or saturated."""
        mean, spread, flat = self.levels
        bad = np.zeros(len(mean), bool)
        count, series = self.sample.shape
        if series < 3 or not count:
            return bad
        values, repeats = np.unique(flat[~np.isnan(flat)], return_counts=True)
        live = np.isfinite(self.sample).any(axis=0)
        for value in values[repeats.argsort()[::-1][:1000]]:  # a faint star's frames may be empty
            chances = ((self.sample[:, live] == value).sum(axis=0) + 0.1) / (count + 1)
            if np.log(chances).sum() < _UNLIKELY - live.sum() / 3:
                bad |= flat == value
        # With read noise a blank frame is not flat, but has lost its level and its pattern.
        if series >= 16:
            offset = abs(mean - np.nanmedian(mean))
            bad |= (
                (offset > 6 * np.nanmedian(offset))
                & (spread < 0.2 * np.nanmedian(spread))
                & np.isnan(flat)
            )
        return bad

    def ray_limits(self) -> tuple[Array, Array]:
        """Each pixel's usual value, and the limit above which a lone sample is a ray."""
        ordered = np.sort(self.brightest, axis=0)
        present = np.isfinite(self.sample)
        knee = ordered[-self.rank]
        foot = ordered[0]
        with np.errstate(invalid="ignore"):
            present &= self.sample <= knee
            count = np.maximum(present.sum(axis=0), 1)
            usual = self.sample.sum(axis=0, where=present) / count
            rms = np.sqrt((np.where(present, self.sample - usual, 0) ** 2).sum(axis=0) / count)
            # The tail falls fourfold from the foot to the knee.
            slope = np.maximum((knee - foot) / np.log(4), (foot - usual) / 8)
            limit = np.maximum(knee + _TAIL_LENGTHS * slope, usual + _LEAST_SIGMAS * rms)
            is_known = (foot > usual) & (ordered[-1] > limit)
        frames = self.levels.shape[1]
        # Rays are rare. Many such samples are single photons, as a multiplying camera shows them.
        is_rare = (ordered > limit)[:, is_known].sum() <= max(3, _MOST_RAYS * frames * len(limit))
        return usual, np.where(is_known & is_rare & (frames >= _FEWEST_FRAMES), limit, np.inf)


class Screened:
    """Some `records` with NaN for their glitches. Finding those takes one pass."""

    def __init__(self, records: Records) -> None:
        self._given = records
        self._found = []
        for record in range(records.runs):
            survey = _Survey(records, record)
            self._found.append((survey.bad_frames(), *survey.ray_limits()))
        self._counts = np.zeros((records.runs, 2), int)
        self.records = records._replace(blocks=self._blocks)

    def _blocks(self, record: int) -> Iterator[Array]:
        bad, usual, limit = self._found[record]
        blocks = self._given.blocks(record)
        pixels = np.flatnonzero(np.isfinite(limit))
        if not (bad.any() or len(pixels)):
            yield from blocks
            return
        counts = np.zeros(2, int)
        done = 0
        before = np.full((_REACH, len(pixels)), np.nan)
        for block, after in _with_next(blocks):
            block = block.copy()
            rows = bad[done : done + len(block)]
            counts[0] += np.isfinite(block[rows]).sum()
            block[rows] = np.nan
            later = np.where(bad[done + len(block) :][: len(after), None], np.nan, after[:, pixels])
            end = np.full((_REACH - len(after), len(pixels)), np.nan)
            near = np.concatenate([before, block[:, pixels], later, end])
            excess = near - usual[pixels]
            beside = np.fmax(excess[: -2 * _REACH], excess[2 * _REACH :])
            sample_excess = excess[_REACH:-_REACH]
            frames, columns = np.nonzero(
                (sample_excess > (limit - usual)[pixels]) & ~(beside > sample_excess / 4)
            )
            block[frames, pixels[columns]] = np.nan
            counts[1] += len(frames)
            before = near[-2 * _REACH : -_REACH]
            done += len(block)
            yield block
        self._counts[record] = counts

    @property
    def rejected(self) -> int:
        """How many samples were rejected, once the records have been read to their end."""
        return int(self._counts.sum())

    def warnings(self) -> list[str]:
        """A warning that tells what was rejected, if anything was."""
        frames = sum(int(bad.sum()) for bad, *_ in self._found)
        rays = self._counts[:, 1].sum()
        found = []
        if frames:
            found.append(f"{frames} blank or saturated frames")
        if rays:
            found.append(f"{rays} samples that look like cosmic rays")
        cure = "They count as missing, unless you give --keep-outliers or keep_outliers=True."
        return [f"{' and '.join(found)} were rejected. {cure}"] if found else []


def _with_next(blocks: Iterator[Array]) -> Iterator[tuple[Array, Array]]:
    """Blocks, each with the few frames that follow it."""
    held = next(blocks)
    for block in blocks:
        held = np.concatenate([held, block])
        if len(held) > _REACH:
            yield held[:-_REACH], held[-_REACH:]
            held = held[-_REACH:]
    yield held, held[:0]
