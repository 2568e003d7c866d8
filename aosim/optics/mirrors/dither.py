"""A white random signal on the mirror's modes, for system identification."""

from collections.abc import Sequence

import numpy as np

from aosim.backends.device import Device
from aosim.support.arrays import Array


class Dither:
    """A white random signal on the mirror's modes.

    `rms` [m] is on each mode, for each case, and `keys` are each realization's.
    """

    def __init__(self, device: Device, modes: int, rms: Sequence[float], keys: Array) -> None:
        self._device = device
        self._modes = modes
        self._keys = device.upload(keys)
        self._rms = device.upload(np.array(rms, np.float32)[:, None, None])

    def __call__(self, frames: range) -> Array:
        """The signal [frame, case, realization, mode] in some `frames`, in metres."""
        table = self._device.normal_table(self._keys, frames.start, 0, len(frames), self._modes)
        return self._device.xp.ascontiguousarray(table.transpose(1, 0, 2)[:, None] * self._rms)
