"""The observer that stops a diverging loop."""

from collections.abc import Callable

import numpy as np

from aosim.backends.device import Device
from aosim.loop.stages import Block, Diverged
from aosim.scenario.instrument import Instrument
from aosim.support.arrays import Array
from aosim.system.loops import Loops

#: A mirror has diverged when its rms is over these multiples of the turbulence's and the noise's.
_OVER_TURBULENCE = 20
_OVER_NOISE = 100


class DivergenceGuard:
    """The observer that stops a batch when a mirror's shape is far larger than it could need to be.

    It looks at a block only when the next one arrives, so a GPU always has work queued. `blame`
    gives any known cause of a failure, for a case's index.
    """

    SAVED = ("_turbulence_rms",)

    def __init__(self, device: Device, loops: Loops, blame: Callable[[int], str]) -> None:
        self._device = device
        self._loops = loops
        self._blame = blame
        noise = loops.of_each(Instrument.noise_rms).max(axis=1)
        dither = [case.instrument.stage.mirror.dither for case in loops.cases]
        self._noise_rms = (noise + dither) * loops.nominal.modes**0.5
        self._turbulence_rms = 0.0
        self._pending: tuple[int, Callable[[], Array]] | None = None

    def pixel_frames(self, frames: range) -> list[range]:
        """The frames for which it needs the turbulence as pixels, which are none."""
        return []

    def observe(self, block: Block) -> None:
        """Take the next finished block, and judge the one before."""
        # A Fourier vector's norm is never much below the rms of the modes that it drives.
        fourier = block.turbulence.fourier
        turbulence = fourier[::16].reshape(1, -1, fourier.shape[2])
        with np.errstate(all="ignore"):
            squares = [(x * x).sum(axis=2).max(axis=1) for x in (turbulence, block.command[-1])]
        copy = self._device.download(self._device.xp.concatenate(squares))
        self.flush()
        self._pending = block.turbulence.frames.stop, copy

    def flush(self) -> None:
        """Judge the last block, and raise `Diverged` if any mirror has run away in it."""
        if self._pending is None:
            return
        frames, copy = self._pending
        self._pending = None
        rms = np.sqrt(copy())
        self._turbulence_rms = max(self._turbulence_rms, float(rms[0]))
        limit = _OVER_TURBULENCE * self._turbulence_rms + _OVER_NOISE * self._noise_rms
        failed = np.flatnonzero(~(rms[1:] <= limit)).tolist()  # so that NaN fails too
        if failed:
            raise Diverged({index: self._reason(index, frames) for index in failed})

    def _reason(self, index: int, frames: int) -> str:
        case = self._loops.cases[index]
        stage = case.instrument.stage
        cure = "Lower controller.gain, or give the design a longer controller.training."
        if stage.mirror.is_misregistered:
            cure = "Lower controller.gain or mirror.modes, or mirror.shift and mirror.rotation."
        if stage.controller.is_users_own:
            cure = "Lower your controller's gain, and check that its commands are in metres."
        first, *later = self._loops.numbers
        numbers = f"{first} to {later[-1]}" if later else f"{first}"
        return (
            f"The loop of case {case.name} diverged within {frames / stage.rate:.3g} s, in "
            f"realization or episode {numbers}. {self._blame(index) or cure}"
        )
