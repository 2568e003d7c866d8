"""The Wiener controller as it runs, for a batch of loops."""

from collections.abc import Sequence

from aosim.arrays import Array, zeros
from aosim.control.design import Design
from aosim.device import WaveBank
from aosim.loop.stages import Block
from aosim.optics.mirrors.fourier_mirror import FourierMirror

#: The Fourier coefficients hardly show some of the mirror's shapes, so the fit to them is damped.
REGULARISATION = 0.01
#: What that fit leaves out follows the pseudo-open-loop measurement with this gain.
BASE_GAIN = 0.4


class WienerFilters:
    """The Wiener controller as it runs, with one complex `Design` for each case."""

    SAVED = ("_bank",)

    def __init__(self, mirror: FourierMirror, designs: Sequence[Design], realizations: int) -> None:
        grid, cases = mirror.grid, len(designs)
        depth, positions = max(len(x.coefficients) for x in designs), grid.size // 4
        coefficients = zeros(cases, depth, 2, 2, positions)
        m, n, p = grid.modes.T
        m, n = m * p, n * p  # the two modes of a frequency stand for it and for its opposite
        for case, design in enumerate(designs):
            # The kernel filters (m, n) and (-m, n) for m, n >= 0; on an axis m = 0 they are one.
            for side, chosen in enumerate(((n >= 0) & (m >= 0), (n >= 0) & (m <= 0))):
                own = design.coefficients[:, chosen]
                where = grid.index(0, n[chosen], abs(m[chosen]))
                for part, values in enumerate((own.real, own.imag)):
                    coefficients[case, : len(own), side, part][:, where] = values
        self._device, self._mirror = grid.device, mirror
        self._fit = mirror.fitting(REGULARISATION)
        self._bank = WaveBank(
            grid.device.upload(coefficients.reshape(cases, depth, 4, positions)),
            grid.device.zeros(cases, realizations, depth, 4, positions),
            grid.device.zeros(cases, realizations, mirror.modes),
            grid.device.zeros(cases, realizations, 4, positions),
        )

    def update(self, block: Block, step: slice, out: Array) -> None:
        """Write the commands requested after each of those frames, before any delay."""
        seen = block.known("pseudo_open_loop", step)
        self.answer(block.turbulence.frames.start + step.start, seen, out)

    def answer(self, first_frame: int, pseudo_open_loop: Array, out: Array) -> None:
        """Write the commands requested after any number of frames, before any delay."""
        waves = self._mirror.fourier(pseudo_open_loop)
        self._device.predict_waves(first_frame, pseudo_open_loop, BASE_GAIN, self._bank, waves, out)
        self._fit.add_to(waves, out)
