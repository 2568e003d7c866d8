"""The serial part of the loop: sensor, controller, delay and mirror."""

import math
from typing import Any

import numpy as np

from aosim.arrays import empty, zeros
from aosim.loop.stages import Block, Controller, Mirror, Sensor, Turbulence


class Feedback:
    """Closes `loops` loops at once, with a `delay` in frames beyond the sample and hold."""

    def __init__(
        self, sensor: Sensor, controller: Controller, mirror: Mirror, loops: int, delay: float
    ) -> None:
        self.sensor, self._controller, self._mirror = sensor, controller, mirror
        # A request reaches the mirror delay + 1/2 frames on, so that many frames can go together.
        self._lag = math.floor(delay + 0.5)
        self._late_share = np.float32(delay + 0.5 - self._lag)
        self._in_flight = zeros(self._lag + 1, loops, mirror.modes)

    def close(self, turbulence: Turbulence, prepared: Any) -> Block:
        """Step through the next frames. `prepared` is the sensor's work on `turbulence`."""
        count, (carried, loops, modes) = len(turbulence.frames), self._in_flight.shape
        requests = empty(carried + count, loops, modes)
        requests[:carried] = self._in_flight
        block = Block(
            turbulence,
            command=empty(count, loops, modes) if self._late_share else requests[1 : 1 + count],
            mirror_fourier=empty(count, loops, self._mirror.fourier_size),
            seen_command=empty(count, loops, modes),
            measurement=empty(count, loops, modes),
        )
        commands = block.command.reshape(count * loops, -1)
        vectors = block.mirror_fourier.reshape(count * loops, -1)
        due, made = requests[1:], requests[carried:]
        for start in range(0, count, self._lag):
            step = slice(start, min(start + self._lag, count))
            if self._late_share:
                block.command[step] = due[step] + self._late_share * (requests[step] - due[step])
            rows = slice(start * loops, step.stop * loops)
            self._mirror.fourier(commands[rows], vectors[rows])
            self.sensor.measure(prepared, block, step)
            self._controller.update(block, step, made[step])
        self._in_flight[:] = requests[count:]
        return block
