"""The loop in the user's own hands."""

import contextlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aosim.arrays import Array
from aosim.campaign.stepped_loops import SteppedFrame, SteppedLoops
from aosim.control.custom import checked_command
from aosim.device import Device
from aosim.errors import InputError
from aosim.extend import Coronagraph, SensorOptics
from aosim.scenario.schema import Scenario, Setup


class _Stream:
    """An attribute of a frame that is worked out when it is first asked for."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, frame: "Frame", owner: type | None = None) -> Array:
        if frame is None:
            return self
        if "_stepped" not in vars(frame):  # a copy holds every stream that its loop had
            raise InputError(f"{self._name}: this frame's loop has none.")
        with frame._device.select():
            values = frame._device.fetch(frame._stepped.stream(self._name))
        frame.__dict__[self._name] = copy = np.array(values[0])
        return copy


class Frame:
    """Frame `index` of a `Loop`. Each other attribute is that frame of the stream of its name."""

    measurement = _Stream()
    pseudo_open_loop = _Stream()
    command = _Stream()
    unseen = _Stream()  #: the part of the command that the sensor's filter hides
    dither = _Stream()
    open_loop = _Stream()
    residual = _Stream()
    phase = _Stream()
    intensity = _Stream()
    field = _Stream()
    strehl = _Stream()
    sensor_image = _Stream()

    def __init__(self, device: Device, moment: SteppedFrame) -> None:
        self._device, self._stepped, self.index = device, moment, moment.index

    def __getstate__(self) -> dict[str, Any]:
        values = {"index": self.index}
        for name in (name for name, x in vars(Frame).items() if isinstance(x, _Stream)):
            with contextlib.suppress(InputError):  # the ideal sensor forms no image
                values[name] = getattr(self, name)
        return values


class Loop:
    """A scenario's one case, with you as its controller. It has the stages and timing of a run.

    `sensor` and `coronagraph` are your own, as described in `aosim.extend`. A loop can be pickled
    or deep-copied at any frame, and the copy goes on as the original does.
    """

    def __init__(
        self,
        scenario: Scenario,
        *,
        device: str = "cpu",
        sensor: SensorOptics | None = None,
        coronagraph: Coronagraph | None = None,
    ) -> None:
        self._loops = SteppedLoops(
            scenario, 1, device, "Loop", sensor=sensor, coronagraph=coronagraph
        )
        self.modes = self._loops.mirror.modes

    @property
    def setup(self) -> Setup:
        """The keys of the present episode, with any values drawn from [randomize]."""
        return (
            self._loops.episodes[0].setup if self._loops.episodes else self._loops.setup
        ).as_given

    def reset(self, seed: int | None = None) -> Frame:
        """Frame 0 of episode 0 of that `seed`, or without one, of the next episode."""
        with self._loops.device.select():
            return Frame(self._loops.device, self._loops.reset([seed]))

    def step(self, command: ArrayLike, *, incremental: bool = False) -> Frame:
        """Answer the last frame with a `command` [mode], in metres, and return the next frame.

        An `incremental` one is added to the last, with the leak that a run's controllers have.
        """
        device, checked = self._loops.device, checked_command(command, (self.modes,), "The command")
        with device.select():
            return Frame(device, self._loops.step(device.upload(checked[None]), incremental))
