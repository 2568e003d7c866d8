"""The controllers as they run: one recursive filter per mode, for a batch of loops."""

from collections.abc import Sequence

import numpy as np

from aosim.backends.device import Device, FilterBank
from aosim.control.design import Design
from aosim.control.transfer import start_frames
from aosim.loop.delay import Delay
from aosim.loop.integrator import UNSEEN_LEAK
from aosim.loop.stages import Block
from aosim.support.arrays import Array, zeros


class ModalFilters:
    """The integrator and the linear predictor as they run, with one `Design` for each case."""

    SAVED = ("_bank",)

    def __init__(
        self, device: Device, designs: Sequence[Design], realizations: int, delay: Delay
    ) -> None:
        cases = len(designs)
        modes = len(designs[0].gains)
        taps = np.array([len(design.coefficients) for design in designs], np.int32)
        gains = zeros(cases, modes)
        start_gains = zeros(cases, modes)
        coefficients = zeros(cases, int(taps.max()), modes)
        starts = np.zeros(cases, np.int32)
        for case, design in enumerate(designs):
            gains[case] = design.gains
            coefficients[case, : taps[case]] = design.coefficients
            if design.start_gains is not None:
                start_gains[case] = design.start_gains
                starts[case] = start_frames(delay)
        self._device = device
        settings = map(device.upload, (gains, coefficients, taps, start_gains, starts))
        history = device.zeros(cases, realizations, *coefficients.shape[1:])
        self._bank = FilterBank._make(
            [*settings, history, device.zeros(cases, realizations, modes)]
        )

    @property
    def request(self) -> Array:
        """The last request [case, realization, mode], which is all of an integrator's state."""
        return self._bank.request

    @property
    def filters(self) -> tuple[float, FilterBank]:
        """The leak and the bank that it gives to `Device.filter_modes`."""
        return UNSEEN_LEAK, self._bank

    def update(self, block: Block, step: slice, out: Array) -> None:
        """Write the commands requested after each of those frames, before any delay."""
        first = block.turbulence.frames.start + step.start
        vectors = block.unlimited_measurement(step), block.command[step], block.seen_command[step]
        self._device.filter_modes(first, *vectors, *self.filters, out)
