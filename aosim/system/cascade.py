"""The first of two stages, which runs by itself and leaves the second its sky."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from aosim.atmosphere.sky import Sightline
from aosim.control.design import Design
from aosim.loop.stages import EVERY_CASE, Diverged, Observer
from aosim.loop.timing import StageTimes
from aosim.optics.entrance import Entrance, Render
from aosim.support.arrays import Array, round_up
from aosim.system.atmosphere import wavefronts
from aosim.system.guard import DivergenceGuard
from aosim.system.health import Health, Judge
from aosim.system.loops import Loops
from aosim.system.monitor import LoopMonitor
from aosim.system.stage import Calibrated, Control, build_stage


@dataclass
class _SlowFrames:
    """A `Render` of the means over the fast frames in each slow one."""

    images: Array  #: [sightline, slow frame, fast frame, realization, y, padded x]
    sightlines: Sequence[int]  #: the ones that it renders
    first: int = 0  #: the slow frame that the images begin with

    def __call__(self, start: int, *outs: Array) -> None:
        for sightline, out in zip(self.sightlines, outs, strict=True):
            self.images[sightline, start - self.first :][: len(out)].sum(axis=1, out=out)
            out *= 1 / self.images.shape[2]


class FirstStage:
    """The stage ahead of the last one of some `loops`, as a `Render` of what it leaves.

    It senses the mean over each of its own slow frames, and its mirror holds one shape through
    each. It works a block ahead, so its state is whole only between blocks.

    Args:
        loops: Those of the last stage.
        prepared: This stage's mirror and calibration, and its controller's design.
        draw_sky: The maker of a renderer of some sightlines, at the last stage's rate.
        sightlines: Those that the last stage needs.
        block_frames: The fast frames in one block.
    """

    SAVED = "_done", "_feedback", "_controller", "_guard", "_monitors"

    def __init__(
        self,
        loops: Loops,
        prepared: tuple[Calibrated, Design],
        draw_sky: Callable[[Sequence[Sightline]], Render],
        sightlines: Sequence[Sightline],
        block_frames: int,
    ) -> None:
        calibrated, design = prepared
        self._ratio = loops.nominal.rate_ratio
        loops = loops.upstream()
        stage = build_stage(loops, calibrated, Control([design]), keeps_images=False)
        assert stage.controller is not None
        self._mirror = stage.mirror
        self._feedback = stage.feedback
        self._controller = stage.controller

        sensed, at_sensor = wavefronts([loops.nominal], with_camera=False)
        drawn = list(dict.fromkeys([*sightlines, *sensed]))
        self._sky = draw_sky(drawn)
        self._paths = [index for index, x in enumerate(sightlines) if not x.is_amplitude]

        grid = stage.mirror.grid
        slow_frames = block_frames // self._ratio
        image_shape = grid.pupil.pixels, round_up(grid.pupil.pixels)
        self._images = grid.device.zeros(
            len(drawn), slow_frames, self._ratio, loops.runs, *image_shape
        )
        self._slow = _SlowFrames(self._images, [drawn.index(x) for x in sensed])
        self._entrance = Entrance(
            self._slow, grid, loops.runs, slow_frames, StageTimes(), at_sensor
        )
        self._done = 0  #: of its own frames

        self.judge = Judge(loops, calibrated.sensor, [design], is_first_stage=True)
        self._guard = DivergenceGuard(grid.device, loops, self.judge.blame)
        self._monitors = []
        if self.judge.can_lose_lock:
            self._monitors.append(LoopMonitor(stage.mirror, loops))

    @property
    def _fast_images(self) -> Array:
        """The block as [sightline, fast frame, realization, y, padded x]."""
        return self._images.reshape(len(self._images), -1, *self._images.shape[3:])

    def _advance(self) -> None:
        """Draw the next block, close the loop on it, and take the mirror from every path."""
        sensor = self._feedback.sensor
        frames = range(self._done, self._done + self._images.shape[1])
        self._sky(frames.start * self._ratio, *self._fast_images)
        self._slow.first = frames.start

        wanted = [some for monitor in self._monitors for some in monitor.pixel_frames(frames)]
        if sensor.needs_pixels:
            wanted.append(frames)
        turbulence = self._entrance.block(frames, wanted)
        block = self._feedback.close(turbulence, sensor.prepare(turbulence), self._controller)

        observers: list[Observer] = [self._guard, *self._monitors]
        try:
            for observer in observers:
                observer.observe(block)
                observer.flush()
        except Diverged as error:
            raise Diverged({EVERY_CASE: f"In the first stage: {error}"}) from None

        pupil = self._mirror.grid.pupil
        held = pupil.unfold(self._mirror.surface(block.drive))
        for path in self._paths:
            self._images[path, ..., : pupil.pixels] -= held
        self._done = frames.stop

    def render(self, start: int, *outs: Array) -> None:
        """Write what it leaves from the fast frame `start` on. Frames must come in rising order."""
        written = 0
        while written < len(outs[0]):
            while self._done * self._ratio <= start + written:
                self._advance()
            ready = self._done * self._ratio - start - written
            count = min(ready, len(outs[0]) - written)
            for images, out in zip(self._fast_images, outs, strict=False):
                out[written : written + count] = images[-ready:][:count]
            written += count

    def healths(self) -> list[Health]:
        """How its loop held in each realization, once it has run to the end."""
        histories = self._monitors[0].histories() if self._monitors else None
        return self.judge.healths(histories, self._controller)[0]
