"""The controllers as they run: one recursive filter per mode, for a batch of loops."""

from collections.abc import Sequence

import numpy as np

from aosim.arrays import Array, zeros
from aosim.control.design import Design
from aosim.control.transfer import start_frames
from aosim.cpu import serial
from aosim.loop.stages import Block

#: Per frame, of the part of the command that the sensor's filter hides. Without it photon noise
#: walks the mirror away in those directions.
UNSEEN_LEAK = 0.003


class ModalFilters:
    """Runs one `Design` per loop."""

    def __init__(self, designs: Sequence[Design], delay: float) -> None:
        loops, modes = len(designs), len(designs[0].gains)
        taps = np.array([len(design.coefficients) for design in designs])
        gains, start_gains = zeros(loops, modes), zeros(loops, modes)
        coefficients = zeros(loops, int(taps.max()), modes)
        starts = np.zeros(loops, np.int64)
        for loop, design in enumerate(designs):
            gains[loop], coefficients[loop, : taps[loop]] = design.gains, design.coefficients
            if design.start_gains is not None:
                start_gains[loop], starts[loop] = design.start_gains, start_frames(delay)
        self._settings = gains, coefficients, taps, start_gains, starts
        self._history, self._request = zeros(*coefficients.shape), zeros(loops, modes)

    def update(self, block: Block, step: slice, out: Array) -> None:
        serial.filter_modes(
            block.turbulence.frames.start + step.start,
            block.measurement[step],
            block.command[step],
            block.seen_command[step],
            UNSEEN_LEAK,
            *self._settings,
            self._history,
            self._request,
            out,
        )
