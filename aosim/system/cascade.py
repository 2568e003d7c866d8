"""The first of two stages, which runs by itself and leaves the second its sky."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from aosim.control.design import Design
from aosim.loop.stages import EVERY_CASE, Diverged, Observer
from aosim.loop.timing import StageTimes
from aosim.optics.entrance import Entrance, Render
from aosim.scenario import derived, pupils
from aosim.scenario.schema import Case, Setup
from aosim.scenario.sky import View
from aosim.support.arrays import Array, round_up
from aosim.system import health
from aosim.system.atmosphere import wavefronts
from aosim.system.controllers import build_controller
from aosim.system.guard import DivergenceGuard
from aosim.system.loops import Calibrated, build_loop
from aosim.system.monitor import LoopMonitor
from aosim.system.realizations import Realization


@dataclass
class _Means:
    """A `Render` of some `views` of a block [view, frame, fast frame, ...], at the slow rate."""

    images: Array
    views: Sequence[int]
    first: int = 0  #: the block's first frame

    def __call__(self, start: int, *outs: Array) -> None:
        for view, out in zip(self.views, outs, strict=True):
            self.images[view, start - self.first :][: len(out)].sum(axis=1, out=out)
            out *= 1 / self.images.shape[2]


class FirstStage:
    """The loop ahead of the `last` stage, as a `Render` of the `views` that that one needs.

    `draw` makes the renderer of some views of the sky, at the last stage's rate. This loop senses
    the mean over each of its own frames, and its mirror holds one shape through each. It works
    `block_frames` fast frames ahead, so its state is whole only between such blocks.
    """

    SAVED = "_done", "_feedback", "_controller", "_guard", "_monitors"

    def __init__(
        self,
        last: Setup,
        realizations: Sequence[Realization],
        prepared: tuple[Calibrated, Design],
        draw: Callable[[Sequence[View]], Render],
        views: Sequence[View],
        block_frames: int,
    ) -> None:
        setup, (calibrated, design) = last.first_stage, prepared
        own = self._realizations = [
            Realization(x.first_stage, number) for x, number in realizations
        ]
        self._mirror, self._feedback = build_loop([setup], own, calibrated, False)
        self._controller = build_controller([setup], [design], calibrated, own)
        grid, self._ratio = self._mirror.grid, derived.rate_ratio(last)

        sensed, fronts = wavefronts([setup], with_camera=False)
        drawn = list(dict.fromkeys([*views, *sensed]))
        self._sky = draw(drawn)
        self._paths = [index for index, view in enumerate(views) if not view.is_amplitude]
        slow, pixels = block_frames // self._ratio, grid.pupil.pixels
        self._images = grid.device.zeros(
            len(drawn), slow, self._ratio, len(own), pixels, round_up(pixels)
        )
        self._means = _Means(self._images, [drawn.index(view) for view in sensed])
        self._entrance = Entrance(self._means, grid, len(own), slow, StageTimes(), fronts)
        self._done = 0  #: of its own frames

        self._noises = [health.noise_variance(x.setup, calibrated.sensor, design) for x in own]
        blame = health.noise_to_blame(setup, max(self._noises))
        case = Case.model_construct(name=setup.name, settings=(), setup=setup)
        self._guard = DivergenceGuard(grid.device, [case], own, lambda _: blame)
        self._monitors = []
        if health.can_lose_lock(setup):
            watched = (1, len(own)), derived.analysed_frames(setup), setup.loop.rate
            self._monitors.append(LoopMonitor(self._mirror, pupils.petals(setup), *watched))

    def _advance(self) -> None:
        """Draw the next block, close the loop on it, and take the mirror from every path."""
        images, feedback, pupil = self._images, self._feedback, self._mirror.grid.pupil
        frames = range(self._done, self._done + images.shape[1])
        self._sky(frames.start * self._ratio, *images.reshape(len(images), -1, *images.shape[3:]))
        self._means.first = frames.start
        wanted = [some for monitor in self._monitors for some in monitor.pixel_frames(frames)]
        air = self._entrance.block(frames, wanted + [frames] * feedback.sensor.needs_pixels)
        block = feedback.close(air, feedback.sensor.prepare(air), self._controller)
        observers: list[Observer] = [self._guard, *self._monitors]
        try:
            for observer in observers:
                observer.observe(block)
                observer.flush()
        except Diverged as error:
            raise Diverged({EVERY_CASE: f"In the first stage: {error}"}) from None
        held = pupil.unfold(self._mirror.surface(block.drive))
        for view in self._paths:
            images[view, ..., : pupil.pixels] -= held
        self._done = frames.stop

    def render(self, start: int, *outs: Array) -> None:
        """Write what it leaves from the fast frame `start` on. Frames must come in rising order."""
        fast, written = self._images.reshape(len(self._images), -1, *self._images.shape[3:]), 0
        while left := len(outs[0]) - written:
            while (ahead := self._done * self._ratio - start - written) <= 0:
                self._advance()
            for images, out in zip(fast, outs, strict=False):
                out[written : written + min(ahead, left)] = images[-ahead:][:left]
            written += min(ahead, left)

    def healths(self) -> list[health.Health]:
        """How its loop held in each realization, once it has run to the end."""
        found = []
        for run, ((setup, number), noise) in enumerate(
            zip(self._realizations, self._noises, strict=True)
        ):
            label = " in the first stage" + f" of realization {number}" * (setup.realizations > 1)
            histories = [monitor.histories()[0][run] for monitor in self._monitors]
            found.append(
                health.judge(setup, histories[0], noise, label) if histories else health.Health()
            )
        health.add_fallbacks(found, self._controller, self._realizations[0].setup.loop.rate)
        return found
