"""The Wiener controller as it runs, for a batch of loops."""

from collections.abc import Sequence

import numpy as np

from aosim.backends.device import WaveBank, dense
from aosim.control.design import Design
from aosim.loop.stages import Block
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.support.arrays import Array, zeros

#: The Fourier coefficients hardly show some of the mirror's shapes, so the fit to them is damped.
REGULARISATION = 0.01
#: What that fit leaves out follows the pseudo-open-loop measurement with this gain.
BASE_GAIN = 0.4


def paired(filters: Array) -> Design:
    """The design of `filters` [frequency, tap], whose conjugates serve the opposite frequencies."""
    pairs = np.stack([filters.conj(), filters], axis=1).reshape(-1, filters.shape[1])
    return Design(np.ones(len(pairs)), pairs.T)


class WienerFilters:
    """The Wiener controller as it runs, with one complex `Design` for each case.

    `unseen` [direction, mode] are the shapes that the sensor does not measure.
    """

    SAVED = ("_bank",)
    is_open_loop = True

    def __init__(
        self,
        mirror: DeformableMirror,
        designs: Sequence[Design],
        realizations: int,
        unseen: Array | None = None,
    ) -> None:
        self._device = mirror.grid.device
        self._mirror = mirror
        self._depth = max(len(x.coefficients) for x in designs)
        positions = mirror.grid.size // 4
        self._fit = mirror.fitting(REGULARISATION)
        self._unseen = None
        if unseen is not None and len(unseen):
            self._unseen = self._device.matrix(dense(unseen), dense(-unseen.T))
        self._bank = WaveBank(
            self._device.upload(np.array([self._arranged(design) for design in designs])),
            self._device.zeros(len(designs), realizations, self._depth, 4, positions),
            self._device.zeros(len(designs), realizations, mirror.modes),
            self._device.zeros(len(designs), realizations, 4, positions),
        )
        self.base = self._bank.base  #: [case, realization, mode], which follows the measurement

    def _arranged(self, design: Design) -> Array:
        grid = self._mirror.grid
        coefficients = zeros(self._depth, 2, 2, grid.size // 4)
        m, n, p = grid.modes.T
        # The two modes of a frequency stand for it and for its opposite.
        m = m * p
        n = n * p
        # The kernel filters (m, n) and (-m, n) for m, n >= 0; on an axis m = 0 they are one.
        for side, chosen in enumerate(((n >= 0) & (m >= 0), (n >= 0) & (m <= 0))):
            filters = design.coefficients[:, chosen]
            where = grid.index(0, n[chosen], abs(m[chosen]))
            for part, values in enumerate((filters.real, filters.imag)):
                coefficients[: len(filters), side, part][:, where] = values
        return coefficients.reshape(self._depth, 4, -1)

    def replace(self, case: int, design: Design) -> None:
        """Give one case other filters, which go on from the same history."""
        self._bank.coefficients[case] = self._device.upload(self._arranged(design))

    def update(self, block: Block, step: slice, out: Array) -> None:
        """Write the commands requested after each of those frames, before any delay."""
        seen = block.known("pseudo_open_loop", step)
        self.answer(block.turbulence.frames.start + step.start, seen, out)

    def answer(
        self, first_frame: int, pseudo_open_loop: Array, out: Array, kept: Array | None = None
    ) -> None:
        """Write the commands requested after any number of frames, before any delay.

        `kept` gets the Fourier vectors that went into the filters.
        """
        if self._unseen is not None:  # there the command would come back unchecked, and grow
            pseudo_open_loop = pseudo_open_loop + self._unseen.apply(pseudo_open_loop)
        waves = self._mirror.fourier(pseudo_open_loop)
        if kept is not None:
            kept[...] = waves
        self._device.predict_waves(first_frame, pseudo_open_loop, BASE_GAIN, self._bank, waves, out)
        self._fit.add_to(waves, out)
