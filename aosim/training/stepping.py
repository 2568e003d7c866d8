"""The loop in the user's own hands."""

import contextlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aosim.backends.device import Device
from aosim.control.custom import checked_command
from aosim.errors import InputError, MissingStream
from aosim.extend import Coronagraph, SensorOptics
from aosim.scenario.schema import Scenario, Setup
from aosim.support.arrays import Array
from aosim.training.stepped_loops import SteppedFrame, SteppedLoops


def _stream(name: str, description: str) -> Any:
    """An attribute of a frame that is worked out when it is first asked for."""

    def values(frame: "Frame") -> Array:
        if name not in vars(frame):
            # A pickled frame holds every stream that its loop had.
            if "_stepped" not in vars(frame):
                raise MissingStream(f"{name}: this frame's loop has none.")
            with frame._device.select():
                on_device = frame._stepped.stream(name)[frame._loop]
                vars(frame)[name] = np.array(frame._device.fetch(on_device))
        return vars(frame)[name]

    return property(values, doc=description)


class Frame:
    """Frame `index` of a `Loop`. Each array is that frame of the stream of its name."""

    measurement = _stream(
        "measurement", "[mode], in m: the sensed residual, over this frame and the last."
    )
    pseudo_open_loop = _stream(
        "pseudo_open_loop", "[mode], in m: the measurement plus the command of the same two frames."
    )
    command = _stream("command", "[mode], in m: the mirror's shape during this frame.")
    unseen = _stream("unseen", "[mode], in m: the part of the command that the sensor misses.")
    dither = _stream("dither", "[mode], in m: the random part of the command.")
    open_loop = _stream("open_loop", "[mode], in m: the turbulence at the sensor.")
    residual = _stream("residual", "[mode], in m: that turbulence less the mirror.")
    turbulence = _stream(
        "turbulence", "[y, x], in m: the path towards the target, before this mirror."
    )
    phase = _stream("phase", "[y, x], in m: the residual path towards the target, less its mean.")
    intensity = _stream("intensity", "[n, m]: the science image, over the unaberrated star's peak.")
    field = _stream("field", "[n, m], complex: the field whose squared modulus is that image.")
    strehl = _stream("strehl", "The Strehl ratio of this frame, as an array of no axes.")
    sensor_image = _stream(
        "sensor_image", "[y, x]: a real sensor's frame in electrons, or in shares without noise."
    )
    slopes = _stream("slopes", "[slope]: a real sensor's signals, less those of a flat wavefront.")
    _reconstructor: Array | None = None

    def __init__(
        self,
        device: Device,
        moment: SteppedFrame,
        loop: int = 0,
        reconstructor: Array | None = None,
    ) -> None:
        self._device = device
        self._stepped = moment
        self.index = moment.index
        self._loop = loop
        self._reconstructor = reconstructor

    @property
    def reconstructor(self) -> Array | None:
        """[mode, slope], in m: what turns a real sensor's slopes into its measurement."""
        return self._reconstructor

    def __getstate__(self) -> dict[str, Any]:
        values: dict[str, Any] = {"index": self.index}
        streams = [name for name, x in vars(Frame).items() if isinstance(x, property)]
        streams.remove("reconstructor")
        for name in streams:
            with contextlib.suppress(InputError):  # the ideal sensor forms no image
                values[name] = getattr(self, name)
        return values

    def __deepcopy__(self, memory: dict[int, Any]) -> "Frame":
        """A copy that still works nothing out until it is asked, since trainers copy every one."""
        twin = object.__new__(Frame)
        for name, value in vars(self).items():
            is_stream = not name.startswith("_") and name != "index"
            vars(twin)[name] = value.copy() if is_stream else value
        return twin

    def __eq__(self, other: object) -> bool:
        names = "index", "open_loop", "command", "measurement"
        return isinstance(other, Frame) and all(
            np.array_equal(getattr(self, x), getattr(other, x)) for x in names
        )

    def __hash__(self) -> int:
        return hash(self.index)

    def __repr__(self) -> str:
        return f"<aosim.Frame {self.index}>"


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
        return self._loops.episode_keys(0)

    @property
    def reconstructor(self) -> Array | None:
        """[mode, slope], in m: a real sensor's calibrated reconstructor, or None."""
        return self._loops.reconstructor

    def reset(self, seed: int | None = None, *, episode: int | None = None) -> Frame:
        """Frame 0 of the next episode, or of episode 0 of a new `seed`, or of that `episode`.

        Episodes have the numbers that they have in a data set and in an evaluation.
        """
        with self._loops.device.select():
            moment = self._loops.reset([seed], episode)
        return Frame(self._loops.device, moment, 0, self.reconstructor)

    def step(self, command: ArrayLike, *, incremental: bool = False) -> Frame:
        """Answer the last frame with a `command` [mode], in metres, and return the next frame.

        An `incremental` one is added to the last, with the leak that a run's controllers have.
        """
        device = self._loops.device
        checked = checked_command(command, (self.modes,), "The command")
        with device.select():
            commands = device.upload(checked[None])
            if incremental:
                commands = self._loops.increment(commands)
            moment = self._loops.step(commands, add=incremental)
        return Frame(device, moment, 0, self.reconstructor)
