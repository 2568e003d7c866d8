"""The observer that stops a diverging loop."""

from collections.abc import Callable, Sequence

import numpy as np

from aosim.backends.device import Device
from aosim.loop.stages import Block, Diverged
from aosim.scenario import derived
from aosim.scenario.schema import Case
from aosim.support.arrays import Array
from aosim.system.realizations import Realization, of_each_loop


class DivergenceGuard:
    """The observer that stops a diverging loop.

    It stops the batch when a mirror's shape is far larger than turbulence and noise could ask for.

    It looks at a block only when the next one arrives, so a GPU always has work queued.
    `blame` gives any known cause of a failure, for a case's index.
    """

    SAVED = ("_turbulence_rms",)

    def __init__(
        self,
        device: Device,
        cases: Sequence[Case],
        realizations: Sequence[Realization],
        blame: Callable[[int], str],
    ) -> None:
        self._device, self._cases, self._blame = device, cases, blame
        setups, first, last = [case.stage for case in cases], realizations[0], realizations[-1]
        noise = of_each_loop(derived.noise_rms, setups, realizations).max(axis=1) + [
            x.mirror.dither for x in setups
        ]
        self._noise_rms = noise * derived.modes(setups[0]) ** 0.5
        self._numbers = f"{first.number}" + f" to {last.number}" * (last is not first)
        self._turbulence_rms = 0.0
        self._pending: tuple[int, Callable[[], Array]] | None = None

    def pixel_frames(self, frames: range) -> list[range]:
        """Those of `frames` for which it will need the turbulence as pixels."""
        return []

    def observe(self, block: Block) -> None:
        """Take the next finished block."""
        xp = self._device.xp
        # A Fourier vector's norm is never much below the rms of the modes that it drives.
        turbulence = block.turbulence.fourier[::16].reshape(
            1, -1, block.turbulence.fourier.shape[2]
        )
        with np.errstate(all="ignore"):
            squares = [(x * x).sum(axis=2).max(axis=1) for x in (turbulence, block.command[-1])]
        copy = self._device.download(xp.concatenate(squares))
        self.flush()
        self._pending = block.turbulence.frames.stop, copy

    def flush(self) -> None:
        """Finish all that is pending, for a checkpoint or for the end."""
        if self._pending is None:
            return
        (frames, copy), self._pending = self._pending, None
        rms = np.sqrt(copy())
        self._turbulence_rms = max(self._turbulence_rms, float(rms[0]))
        is_bounded = rms[1:] <= 20 * self._turbulence_rms + 100 * self._noise_rms
        if not is_bounded.all():
            failed = np.flatnonzero(~is_bounded).tolist()
            raise Diverged({index: self._reason(index, frames) for index in failed})

    def _reason(self, index: int, frames: int) -> str:
        case = self._cases[index]
        cure = "Lower controller.gain, or give the design a longer controller.training."
        if derived.is_misregistered(case.stage):
            cure = "Lower controller.gain or mirror.modes, or mirror.shift and mirror.rotation."
        if case.stage.controller.kind == "custom":
            cure = "Lower your controller's gain, and check that its commands are in metres."
        return (
            f"The loop of case {case.name} diverged within {frames / case.stage.loop.rate:.3g} "
            f"s, in realization or episode {self._numbers}. {self._blame(index) or cure}"
        )
