"""The serial part of the loop: sensor, controller, delay and mirror."""

import math
from typing import Any

from aosim.device import Device
from aosim.loop.stages import Block, Controller, Mirror, Sensor, Turbulence


class Feedback:
    """Closes `loops` = (cases, realizations) at once.

    The `delay` is in frames, beyond the sample and hold.
    """

    def __init__(
        self,
        device: Device,
        sensor: Sensor,
        controller: Controller,
        mirror: Mirror,
        loops: tuple[int, int],
        delay: float,
    ) -> None:
        self._device = device
        self.sensor, self._controller, self._mirror = sensor, controller, mirror
        # A request reaches the mirror delay + 1/2 frames on, so that many frames can go together.
        self._lag = math.floor(delay + 0.5)
        self._late_share = delay + 0.5 - self._lag
        self._in_flight = device.zeros(self._lag + 1, *loops, mirror.modes)

    def close(self, turbulence: Turbulence, prepared: Any) -> Block:
        """Step through the next frames. `prepared` is the sensor's work on `turbulence`."""
        count, empty = len(turbulence.frames), self._device.empty
        carried, *loops, modes = self._in_flight.shape
        requests = empty(carried + count, *loops, modes)
        requests[:carried] = self._in_flight
        due, made = requests[1:], requests[carried:]
        block = Block(
            turbulence,
            command=empty(count, *loops, modes) if self._late_share else due[:count],
            mirror_fourier=empty(count, *loops, self._mirror.fourier_size),
            seen_command=empty(count, *loops, modes),
            measurement=empty(count, *loops, modes),
        )
        for start in range(0, count, self._lag):
            step = slice(start, min(start + self._lag, count))
            command = block.command[step]
            if self._late_share:
                self._device.xp.subtract(requests[step], due[step], out=command)
                command *= self._late_share
                command += due[step]
            self._mirror.fourier(command, block.mirror_fourier[step])
            self.sensor.measure(prepared, block, step)
            self._controller.update(block, step, made[step])
        self._in_flight[:] = requests[count:]
        return block
