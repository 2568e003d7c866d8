"""The adaptive controller: Wiener filters that each loop designs from its own telemetry.

An integrator closes the loop. The spectra of the pseudo-open-loop measurements are then followed,
and the filters are designed on them anew at every interval. Where the filters make the measured
residual grow, the integrator takes over again.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from aosim.control.design import Design
from aosim.control.filters import ModalFilters
from aosim.control.learner import Learner, Schedule
from aosim.control.spectra import complex_waves
from aosim.control.transfer import start_frames
from aosim.control.wiener_filters import WienerFilters, paired
from aosim.loop.delay import Lag
from aosim.loop.stages import Block
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.support.arrays import Array

#: Frames between looks at the measurement. An unstable loop can grow tenfold in twice as many.
CHECK_FRAMES = 8
#: A failure is a mean square over the integrator's by these factors: in one look, or an interval.
_SUDDEN = 8.0
_LASTING = 2.0


class AdaptiveController:
    """The adaptive controller of each of `learners`, which are by case and then by realization.

    `integrator` starts it and backs it. With `is_exact`, the pseudo-open-loop measurements do not
    depend on the mirror, so nothing can turn unstable. `unseen` is as for `WienerFilters`.
    """

    SAVED = "_integrator", "_filters", "_learners", "_recent", "_watch", "_is_learnt"

    def __init__(
        self,
        mirror: DeformableMirror,
        integrator: ModalFilters,
        learners: Sequence[Learner],
        taps: int,
        schedule: Schedule,
        is_exact: bool,
        unseen: Array | None,
    ) -> None:
        self._grid = mirror.grid
        self._device = mirror.grid.device
        loops = len(learners)
        self._integrator = integrator
        self._learners = list(learners)
        self._schedule = schedule
        self._is_exact = is_exact
        blank = Design(np.ones(0), np.zeros((taps, len(mirror.grid.modes)), complex))
        self._filters = WienerFilters(mirror, [blank] * loops, 1, unseen)
        self._recent = self._device.zeros(schedule.segment, loops, 1, mirror.grid.size)
        # For each loop: the measurement's squares since the last look and since the last design,
        # the limit of the first, and 1 while the filters run. A GPU is not waited for between
        # designs, so only it knows of a sudden failure until then.
        self._watch = self._device.zeros(4, loops)
        self._is_learnt = np.zeros(loops, bool)

    @property
    def is_open_loop(self) -> bool:
        """Whether it now needs nothing but the pseudo-open-loop measurements."""
        return self._is_exact and bool(self._is_learnt.all())

    def failures(self) -> list[tuple[int, int]]:
        """How often each loop has fallen back to the integrator, and at which frame first."""
        is_running = self._device.fetch(self._watch[3]) > 0
        lately = (self._is_learnt & ~is_running).tolist()
        return [
            (x.failures + new, x.first_failure)
            for x, new in zip(self._learners, lately, strict=True)
        ]

    def _pieces(self, first: int, count: int, *periods: int) -> Iterator[tuple[int, slice]]:
        """The first frame and the rows of each stretch that no period's end falls within."""
        start = 0
        periods = (self._schedule.hop, self._schedule.segment, *periods)
        while start < count:
            stop = min(count, start + min(x - (first + start) % x for x in periods))
            yield first + start, slice(start, stop)
            start = stop

    def _predict(self, first: int, seen: Array, out: Array) -> None:
        by_loop = len(out), len(self._learners), 1, -1
        kept = self._recent[first % len(self._recent) :][: len(out)]
        self._filters.answer(first, seen.reshape(by_loop), out.reshape(by_loop), kept)

    def answer(self, first_frame: int, pseudo_open_loop: Array, out: Array) -> None:
        """Write the commands requested after any number of frames, before any delay."""
        for first, rows in self._pieces(first_frame, len(out)):
            self._predict(first, pseudo_open_loop[rows], out[rows])
            self._learn(first + len(out[rows]))

    def update(self, block: Block, step: slice, out: Array) -> None:
        """Write the commands requested after each of those frames, before any delay."""
        xp = self._device.xp
        squares, _, _, is_running = self._watch
        start = block.turbulence.frames[step.start]
        for first, rows in self._pieces(start, len(out), CHECK_FRAMES):
            in_block = slice(step.start + rows.start, step.start + rows.stop)
            answers = out[rows]
            self._predict(first, block.known("pseudo_open_loop", in_block), answers)
            backup = self._device.empty(*answers.shape)
            self._integrator.update(block, in_block, backup)
            xp.copyto(answers, backup, where=(is_running == 0).reshape(*answers.shape[1:3], 1))
            if not self._is_exact:
                measured = block.measurement[in_block]
                squares += (measured * measured).sum(axis=(0, 3)).ravel()
                if (first + len(answers)) % CHECK_FRAMES == 0:
                    self._check()
            self._learn(first + len(answers))

    def _check(self) -> None:
        """Stop the filters of a loop that has jumped, and keep the others' integrators ready."""
        squares, total, limit, is_running = self._watch
        request = self._integrator.request
        base = self._filters.base.reshape(request.shape)
        self._device.xp.copyto(request, base, where=(is_running > 0).reshape(*request.shape[:2], 1))
        is_running *= squares <= limit
        total += squares
        squares[...] = 0

    def _learn(self, now: int) -> None:
        schedule = self._schedule
        device = self._device
        if now % schedule.hop:
            return
        ring = device.fetch(self._grid.named_modes(self._recent[:, :, 0]))
        for learner, named in zip(self._learners, ring.swapaxes(0, 1), strict=True):
            learner.take(np.roll(complex_waves(named).T, -now, axis=1), now)
        if now % schedule.interval:
            return

        watch = np.array(device.fetch(self._watch))
        for index, (learner, (_, total, _, is_running)) in enumerate(
            zip(self._learners, watch.T, strict=True)
        ):
            level = float(total) / schedule.interval
            if not self._is_learnt[index]:
                learner.baseline = level
            elif not (is_running and level <= _LASTING * learner.baseline):
                learner.fail(now)
            filters = learner.design()
            if filters is not None:
                self._filters.replace(index, paired(filters))
            self._is_learnt[index] = filters is not None
            watch[1:, index] = 0, _SUDDEN * CHECK_FRAMES * learner.baseline, filters is not None
        self._watch[...] = device.upload(watch)


def make_schedule(memory: int, interval: int, taps: int, lag: Lag) -> Schedule:
    """When an adaptive controller does what, for its `memory` and update `interval` in frames.

    Every span is a whole number of the `CHECK_FRAMES` between its looks at the measurement.
    """
    segment = 1 << round(math.log2(max(min(memory / 4, 2048), 4 * taps, 64)))
    hops = math.ceil(2 * interval / segment)
    hop = CHECK_FRAMES * max(1, round(interval / hops / CHECK_FRAMES))
    return Schedule(segment, hop, hops * hop, memory, start_frames(lag))
