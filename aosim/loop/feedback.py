"""The fast form of the loop in `plain.py`: sensor, controller, delay and mirror.

A request takes some frames to reach the mirror, so the commands of that many frames are known in
advance, and they are measured in one step. Two cases go further. The paper's loop is one kernel on
a CPU, and a controller that needs only the turbulence itself answers a whole block at once.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from aosim.backends.device import Device
from aosim.loop.delay import Lag, split_delay
from aosim.loop.stages import (
    Block,
    ClosingSensor,
    Controller,
    FeedForward,
    Mirror,
    RecursiveFilters,
    Sensor,
    Turbulence,
)
from aosim.support.arrays import Array


class Feedback:
    """The closed loop of sensor, delay and mirror, for `loops` = (cases, realizations) at once.

    `lags` are each realization's, and share a response. `dither` gives what is added to the
    mirrors in some frames. With `keeps_images`, blocks have the sensor's.
    """

    SAVED = "_in_flight", "_last_command", "_last_excess", "sensor"
    SAVED_SINCE = ("_landing",)

    def __init__(
        self,
        device: Device,
        sensor: Sensor,
        mirror: Mirror,
        loops: tuple[int, int],
        lags: Sequence[Lag],
        dither: Callable[[range], Array] | None = None,
        keeps_images: bool = False,
    ) -> None:
        self._image = (sensor.side, sensor.side) if keeps_images and sensor.side else None
        self._device = device
        self.sensor = sensor
        self._mirror = mirror
        self._dither = dither
        # A request reaches the mirror delay + 1/2 frames on, so that many frames can go together.
        whole, shares = np.array([split_delay(lag.delay) for lag in lags]).T
        self._lag = int(whole.min())
        self._memory = lags[0].memory, lags[0].mean_memory
        self._in_flight = device.zeros(int(whole.max()) + 1, *loops, mirror.modes)
        skips = (whole.max() - whole).astype(np.int32)
        self._skips = device.upload(skips)
        self._late_shares = device.upload(shares.astype(np.float32))
        #: The command that the mirror has reached, without any dither.
        self._landing = device.zeros(*loops, mirror.modes)
        is_delay_alone = not (shares.any() or np.ptp(whole) or lags[0].response)
        #: Then a command is an earlier request, and needs no copy.
        self._is_direct = is_delay_alone and dither is None and not mirror.is_limited
        self._closing = None
        if self._is_direct and isinstance(sensor, ClosingSensor) and sensor.closes_blocks:
            self._closing = sensor
        self._last_command = device.zeros(*loops, mirror.modes)
        self._last_excess = device.zeros(*loops, mirror.modes if mirror.is_limited else 0)

    def close(self, turbulence: Turbulence, prepared: Any, controller: Controller) -> Block:
        """Step through the next frames. `prepared` is the sensor's work on `turbulence`."""
        frames = turbulence.frames
        answers = None
        if self._closing and isinstance(controller, RecursiveFilters):
            with self._new_block(turbulence) as (block, requests):
                self._closing.close(
                    prepared, block, self._lag, controller, requests[-len(frames) :]
                )
            return block
        if isinstance(controller, FeedForward):
            foreseen = self.sensor.foresee(prepared, frames.start == 0)
            # Then nothing is fed back, so the whole block can go at once.
            if foreseen is not None and controller.is_open_loop:
                answers = self._device.empty(*foreseen.shape)
                controller.answer(frames.start, foreseen, answers)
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
        """The steps through a block: the block, the rows just measured, and room for their
        requests.

        Args:
            turbulence: The block's frames.
            prepared: The sensor's work on them.
            stride: The frames in one step.
            answers: All the requests [frame, case, realization, mode], if they are known already.
            moves: Whether to move the mirror in each step, and not leave that to the caller.
        """
        with self._new_block(turbulence) as (block, requests):
            made = requests[len(self._in_flight) :]
            if answers is not None:
                made[...] = answers
            for start in range(0, len(made), stride):
                step = slice(start, min(start + stride, len(made)))
                if not self._is_direct:
                    added = made[:0] if block.dither is None else block.dither[step]
                    self._device.apply_delay(
                        requests[start:],
                        self._skips,
                        self._late_shares,
                        *self._memory,
                        added,
                        self._landing,
                        block.command[step],
                    )
                if moves:
                    self._mirror.move(block, step)
                self.sensor.measure(prepared, block, step)
                yield block, step, made[step]

    @contextlib.contextmanager
    def _new_block(self, turbulence: Turbulence) -> Iterator[tuple[Block, Array]]:
        """A block to fill, and the requests in flight followed by room for its own."""
        frames = turbulence.frames
        empty = self._device.empty
        count = len(frames)
        carried, *loops, modes = self._in_flight.shape
        requests = empty(carried + count, *loops, modes)
        requests[:carried] = self._in_flight
        dither = None if self._dither is None else self._dither(frames)
        commands = requests
        mirror = self._mirror
        excess = empty(count + 1, *loops, modes) if mirror.is_limited else None
        if excess is not None:
            excess[0] = self._last_excess
        if not self._is_direct:
            commands = empty(count + 1, *loops, modes)
            # The first frame stands in for the one before it, as it does at the sensor.
            commands[0] = self._last_command if frames.start or dither is None else dither[0]
        made_now = commands[1 : count + 1]
        waves = empty(count, *loops, mirror.fourier_size) if self.sensor.makes_waves else None
        block = Block(
            turbulence,
            command=made_now,
            earlier_command=commands[:count],
            dither=dither,
            excess=excess,
            drive=empty(count, *loops, mirror.drive_size) if mirror.drive_size else made_now,
            mirror_fourier=waves,
            seen_command=made_now if self.sensor.sees_all else empty(count, *loops, modes),
            measurement=empty(count, *loops, modes),
            sensor_image=None if self._image is None else empty(count, *loops, *self._image),
            slopes=None if self._image is None else empty(count, *loops, self.sensor.signals),
        )
        yield block, requests
        self._in_flight[:] = requests[count:]
        self._last_command[:] = block.command[-1]
        if excess is not None:
            self._last_excess[:] = excess[-1]
