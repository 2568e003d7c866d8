"""The ideal wavefront sensor: a projection on the mirror's modes, with photon noise."""

from collections.abc import Sequence

import numpy as np

from aosim.backends.cpu.serial import close_ideal_loop
from aosim.loop.stages import Block, RecursiveFilters, Turbulence
from aosim.optics.mirrors.fourier_mirror import FourierMirror
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.support.arrays import Array


class IdealSensor:
    """The ideal wavefront sensor (WFS) of Males et al. (2021).

    It reports the modes of (r[t] + r[t - 1]) / 2 for the residual r, plus white noise.

    `noise_rms` [m] is per mode and frame, for each [case, realization], and `noise_keys` are each
    realization's. The cases of a realization scale the same deviates. `gains` scale each one's
    residual.
    """

    SAVED = "_previous", "_previous_open"
    side = signals = 0

    def __init__(
        self,
        mirror: DeformableMirror,
        spatial_filter: bool,
        noise_rms: Array,
        noise_keys: Array,
        gains: Sequence[float],
    ) -> None:
        self.needs_pixels = self.sees_all = not spatial_filter
        self.needs_mirror = spatial_filter or mirror.is_misregistered
        # A GPU is quicker to filter the commands in one launch, and leave their waves for later.
        is_direct = isinstance(mirror, FourierMirror) and mirror.grid.device.kind == "gpu"
        self.makes_waves = spatial_filter and not is_direct
        self._matrices = mirror.packed if isinstance(mirror, FourierMirror) else ()
        self.closes_blocks = spatial_filter and bool(self._matrices)
        self._is_exact = not self.needs_mirror and all(gain == 1 for gain in gains)
        self._gains = mirror.grid.device.upload(np.array(gains, np.float32))
        self._mirror = mirror
        self._device = mirror.grid.device
        self._is_noisy = noise_rms.any()
        self._noise_rms = self._device.upload(np.array(noise_rms, np.float32))
        self._noise_keys = self._device.upload(noise_keys)
        self._previous = self._device.zeros(len(noise_rms), len(noise_keys), mirror.modes)
        self._previous_open = self._device.zeros(*self._previous.shape)

    def see(self, turbulence: Turbulence) -> Array:
        """Coefficients [frame, realization, mode] of the turbulence, through any filter."""
        if self.needs_pixels:
            return self._mirror.coefficients(turbulence.opd(turbulence.frames))
        return self._mirror.filtered_coefficients(turbulence.fourier)

    def prepare(self, turbulence: Turbulence) -> tuple[Array, Array]:
        """All of the work that does not depend on the mirror."""
        device = self._device
        frames = turbulence.frames
        seen = self.see(turbulence)
        if not self._is_noisy:
            return seen, device.zeros(*seen.shape)
        noise = device.normal_table(self._noise_keys, frames.start, 0, len(frames), seen.shape[2])
        return seen, device.xp.ascontiguousarray(noise.transpose(1, 0, 2))

    def foresee(self, prepared: tuple[Array, Array], is_first: bool) -> Array | None:
        """A block's pseudo-open-loop measurements, if they do not depend on the mirror."""
        if not self._is_exact:
            return None
        device = self._device
        shape = (len(prepared[0]), *self._previous.shape)
        flat = device.zeros(*shape)
        out = device.empty(*shape)
        device.sense(
            *prepared, self._noise_rms, self._gains, flat, is_first, self._previous_open, out
        )
        return out

    def close(
        self,
        prepared: tuple[Array, Array],
        block: Block,
        stride: int,
        controller: RecursiveFilters,
        out: Array,
    ) -> None:
        """Do every `measure` and `update` of a block whose commands are earlier ones of `out`."""
        assert block.mirror_fourier is not None
        sensor = *prepared, self._noise_rms, self._gains, self._previous
        arrays = block.command, block.mirror_fourier, block.seen_command, block.measurement
        first = block.turbulence.frames.start
        leak, bank = controller.filters
        close_ideal_loop(first, stride, self._matrices, sensor, leak, bank[:], arrays, out)

    def measure(self, prepared: tuple[Array, Array], block: Block, step: slice) -> None:
        """Fill `measurement` and `seen_command` for a few frames whose commands are known."""
        seen, noise = prepared
        mirror = self._mirror
        sensed = block.seen_command[step]
        waves = None if block.mirror_fourier is None else block.mirror_fourier[step]
        if self.sees_all:
            if mirror.is_misregistered:
                sensed = mirror.coefficients(mirror.surface(block.drive[step]))
        elif isinstance(mirror, FourierMirror):
            mirror.seen(block.command[step], waves, sensed)
        else:
            mirror.filtered_coefficients(mirror.waves(block.drive[step], out=waves), sensed)
            if mirror.is_misregistered:  # `seen_command` is what the controller believes
                believed = sensed
                sensed = sensed.copy()
                mirror.filtered_coefficients(mirror.fourier(block.command[step]), believed)
        is_first = block.turbulence.frames.start + step.start == 0
        inputs = seen[step], noise[step], self._noise_rms, self._gains, sensed
        self._device.sense(*inputs, is_first, self._previous, block.measurement[step])
