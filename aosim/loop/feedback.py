"""The serial part of the loop: sensor, controller, delay and mirror."""

from collections.abc import Callable, Iterator
from typing import Any

from aosim.arrays import Array
from aosim.device import Device
from aosim.loop.delay import split_delay
from aosim.loop.stages import Block, Controller, FeedForward, Mirror, Sensor, Turbulence


class Feedback:
    """The closed loop of sensor, delay and mirror, for `loops` = (cases, realizations) at once.

    The `delay` is in frames, beyond the sample and hold. `dither` gives what is added to the
    mirrors in some frames. With `keeps_images`, blocks have the sensor's.
    """

    SAVED = "_in_flight", "_last_command", "_last_excess", "sensor"

    def __init__(
        self,
        device: Device,
        sensor: Sensor,
        mirror: Mirror,
        loops: tuple[int, int],
        delay: float,
        dither: Callable[[range], Array] | None = None,
        keeps_images: bool = False,
    ) -> None:
        self._image = (sensor.side, sensor.side) if keeps_images and sensor.side else None
        self._device, self.sensor, self._mirror, self._dither = device, sensor, mirror, dither
        # A request reaches the mirror delay + 1/2 frames on, so that many frames can go together.
        self._lag, self._late_share = split_delay(delay)
        self._in_flight = device.zeros(self._lag + 1, *loops, mirror.modes)
        self._last_command = device.zeros(*loops, mirror.modes)
        self._last_excess = device.zeros(*loops, mirror.modes * mirror.is_limited)

    def close(self, turbulence: Turbulence, prepared: Any, controller: Controller) -> Block:
        """Step through the next frames. `prepared` is the sensor's work on `turbulence`."""
        frames, answers = turbulence.frames, None
        if isinstance(controller, FeedForward):
            foreseen = self.sensor.foresee(prepared, frames.start == 0)
            if foreseen is not None:  # nothing is fed back, so the whole block can go at once
                controller.answer(
                    frames.start, foreseen, answers := self._device.empty(*foreseen.shape)
                )
        stride = self._lag if answers is None else len(frames)
        # A product with a whole block is several times cheaper than with a few frames at a time.
        moves = self.sensor.needs_mirror or self._mirror.is_limited
        for block, step, requests in self.steps(turbulence, prepared, stride, answers, moves):
            if answers is None:
                controller.update(block, step, requests)
        if not moves:
            self._mirror.move(block, slice(0, len(frames)))
        return block

    def steps(
        self,
        turbulence: Turbulence,
        prepared: Any,
        stride: int,
        answers: Array | None = None,
        moves: bool = True,
    ) -> Iterator[tuple[Block, slice, Array]]:
        """Measure `stride` frames at a time, and yield them with room for the requests they lead
        to. `answers` are all those requests, if they are known already. Without `moves`, the
        mirror is left to the caller."""
        frames, empty, xp = turbulence.frames, self._device.empty, self._device.xp
        count, (carried, *loops, modes) = len(frames), self._in_flight.shape
        requests = empty(carried + count, *loops, modes)
        requests[:carried] = self._in_flight
        due, made = requests[1:], requests[carried:]
        if answers is not None:
            made[...] = answers
        dither = None if self._dither is None else self._dither(frames)
        commands, mirror = requests, self._mirror
        excess = empty(count + 1, *loops, modes) if mirror.is_limited else None
        if excess is not None:
            excess[0] = self._last_excess
        if self._late_share or dither is not None or mirror.is_limited:
            commands = empty(count + 1, *loops, modes)
            # The first frame stands in for the one before it, as it does at the sensor.
            commands[0] = self._last_command if frames.start or dither is None else dither[0]
        made_now = commands[1 : count + 1]
        block = Block(
            turbulence,
            command=made_now,
            earlier_command=commands[:count],
            dither=dither,
            excess=excess,
            drive=empty(count, *loops, mirror.drive_size) if mirror.drive_size else made_now,
            mirror_fourier=empty(count, *loops, mirror.fourier_size),
            seen_command=made_now if self.sensor.sees_all else empty(count, *loops, modes),
            measurement=empty(count, *loops, modes),
            sensor_image=None if self._image is None else empty(count, *loops, *self._image),
        )
        for start in range(0, count, stride):
            step = slice(start, min(start + stride, count))
            command, landed = block.command[step], due[step]
            if self._late_share:
                xp.subtract(requests[step], landed, out=command)
                command *= self._late_share
                landed = xp.add(command, landed, out=command)
            if dither is not None:
                xp.add(landed, dither[step], out=command)
            elif mirror.is_limited and not self._late_share:
                command[...] = landed
            if moves:
                mirror.move(block, step)
            self.sensor.measure(prepared, block, step)
            yield block, step, made[step]
        self._in_flight[:] = requests[count:]
        self._last_command[:] = block.command[-1]
        if excess is not None:
            self._last_excess[:] = excess[-1]
