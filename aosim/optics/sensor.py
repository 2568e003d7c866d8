"""The ideal wavefront sensor: a projection on the mirror's modes, with photon noise."""

from collections.abc import Sequence

import numpy as np

from aosim.arrays import Array, zeros
from aosim.cpu import serial
from aosim.cpu.random import normal_table
from aosim.loop.stages import Block, Turbulence
from aosim.optics.mirror import FourierMirror


class IdealSensor:
    """`noise_rms` [m] is per mode and frame, for each loop. All loops scale the same deviates."""

    def __init__(
        self,
        mirror: FourierMirror,
        spatial_filter: bool,
        noise_rms: Sequence[float] = (0.0,),
        noise_key: tuple[int, int] = (0, 0),
    ) -> None:
        self.needs_pixels = not spatial_filter
        self._mirror, self._noise_key = mirror, noise_key
        self._noise_rms = np.array(noise_rms, np.float32)
        self._previous = zeros(len(noise_rms), mirror.modes)

    def see(self, turbulence: Turbulence) -> Array:
        """Modal coefficients [frame, mode] of the turbulence, through any filter."""
        if self.needs_pixels:
            return self._mirror.coefficients(turbulence.parts)
        return self._mirror.filtered_coefficients(turbulence.fourier)

    def prepare(self, turbulence: Turbulence) -> tuple[Array, Array]:
        seen = self.see(turbulence)
        if not self._noise_rms.any():
            return seen, zeros(*seen.shape)
        noise = normal_table(self._noise_key, turbulence.frames.start, 0, *seen.shape)
        return seen, np.ascontiguousarray(noise)

    def measure(self, prepared: tuple[Array, Array], block: Block, step: slice) -> None:
        seen, noise = prepared
        seen_command = block.seen_command[step]
        if self.needs_pixels:
            seen_command[:] = block.command[step]
        else:
            self._mirror.filtered_coefficients(
                block.mirror_fourier[step].reshape(-1, self._mirror.fourier_size),
                seen_command.reshape(-1, self._mirror.modes),
            )
        serial.sense(
            seen[step],
            noise[step],
            self._noise_rms,
            seen_command,
            block.turbulence.frames.start + step.start == 0,
            self._previous,
            block.measurement[step],
        )
