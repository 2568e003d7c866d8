"""The whole loop of adaptive optics, one frame at a time. Start reading here.

    star ─► turbulence ─► deformable ─┬─► NCPA ─► coronagraph ─► camera ─► image
                           mirror     │
                              ▲       └─► wavefront sensor ─┐
                              └───── delay ◄─ controller ◄──┘

A wavefront is an optical path difference (OPD) over the pupil, in metres. Where the air also makes
the star twinkle, the OPD is complex, so that the light's field is always exp(2πi OPD / λ).
Measurements, requests and commands are the coefficients [mode] of the mirror's modes, in metres.

Nothing here is made for speed. `system/plain.py` builds this loop for any instrument, and the fast
loop in `feedback.py` is tested against it.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from aosim.loop.delay import Lag, split_delay
from aosim.loop.integrator import increment
from aosim.support.arrays import Array

#: The beams of the turbulence: the guide star's, and then the target's at one or more wavelengths.
GUIDE_STAR = 0
TARGET = slice(1, None)


def run(system: "System") -> Iterator["Frame"]:
    """Close the loop, and give each frame in turn for as long as the caller asks."""
    turbulence, mirror, dither, ncpa, camera, sensor, controller, delay = system
    for time in itertools.count():
        command = delay.pop() + dither(time)
        correction = mirror(command)
        residual = turbulence(time) - correction.opd
        image = camera(residual[TARGET], ncpa(time))
        measurement = sensor(residual[GUIDE_STAR])
        request = controller(measurement, correction)
        delay.push(request)
        yield Frame(correction, residual, image, measurement)


class System(NamedTuple):
    """The blocks of the diagram. Those that take a number take that of the frame."""

    turbulence: Callable[[int], Array]  #: the OPD [beam, y, x] that reaches the mirror
    mirror: Callable[[Array], "Correction"]
    dither: Callable[[int], Array | float]  #: a test signal [mode] for the mirror, or 0
    ncpa: Callable[[int], Array | float]  #: the aberrations [y, x] that only the camera sees
    camera: Callable[[Array, Array | float], "Image"]
    sensor: Callable[[Array], Array]
    controller: Callable[[Array, "Correction"], Array]
    delay: "Delay"


class Correction(NamedTuple):
    """What the mirror makes of a command."""

    opd: Array  #: [y, x], which is twice the movement of its surface
    command: Array  #: [mode], as far as its stroke let it follow
    excess: Array  #: [mode], the rest of what it was asked for


class Image(NamedTuple):
    """One frame of the science camera, relative to the peak of a perfect image of the star."""

    intensity: Array  #: [n, m]
    field: Array  #: [n, m], in the middle of the band
    peak: float  #: of the star, without the coronagraph
    strehl: float  #: the same, without any spatial filter either


class Frame(NamedTuple):
    """All that happens in one frame."""

    correction: Correction
    residual: Array  #: the OPD [beam, y, x] that the mirror leaves
    image: Image
    measurement: Array


class Delay:
    """The time that a request takes to become the mirror's shape.

    It covers reading the sensor, computing, and the mirror's own response.
    """

    def __init__(self, lag: Lag, modes: int) -> None:
        frames, self._late_share = split_delay(lag.delay)
        self._lag = lag
        self._requests = deque([np.zeros(modes)] * (frames + 1))
        self._reached = np.zeros(modes)  # at the end of the last frame

    def push(self, request: Array) -> None:
        """Take the controller's answer to this frame."""
        self._requests.append(request)

    def pop(self) -> Array:
        """The command of the next frame. A fractional delay mixes two requests."""
        older = self._requests.popleft()
        newer = self._requests[0]
        arriving = self._late_share * older + (1 - self._late_share) * newer
        lacking = arriving - self._reached
        self._reached = arriving - self._lag.memory * lacking
        return arriving - self._lag.mean_memory * lacking


class Exposure:
    """The mean over one exposure of a sensor, which lasts from the last frame to this one."""

    def __init__(self) -> None:
        self._last: Array | None = None

    def __call__(self, now: Array) -> Array:
        """The mean of a quantity's value `now` and its value in the last call."""
        last = now if self._last is None else self._last
        self._last = now
        return (last + now) / 2


class IdealSensor:
    """A wavefront sensor that reads the modes of the residual directly, with white noise.

    Args:
        modes_of: The function from an OPD [y, x] to its coefficients [mode].
        noise: The error [mode] of each frame in turn, in metres.
        gain: The factor by which it misjudges every mode.
    """

    def __init__(
        self, modes_of: Callable[[Array], Array], noise: Iterator[Array], gain: float = 1.0
    ) -> None:
        self._modes_of = modes_of
        self._noise = noise
        self._gain = gain
        self._exposure = Exposure()

    def __call__(self, residual: Array) -> Array:
        """The measurement [mode] of a `residual` OPD [y, x]."""
        seen = self._exposure(residual.real)
        return self._gain * self._modes_of(seen) + next(self._noise)


class Integrator:
    """The controller that adds a share of each measurement, its `gain`, to its last request.

    `unseen` gives the part of a command that the sensor cannot see. See `integrator.increment`.
    """

    def __init__(self, gain: float, unseen: Callable[[Array], Array] = np.zeros_like) -> None:
        self._gain = gain
        self._unseen = unseen
        self._exposure = Exposure()
        self._request: Array | float = 0.0

    def __call__(self, measurement: Array, correction: Correction) -> Array:
        """The request [mode] that answers a `measurement`, made under that `correction`."""
        unseen = self._unseen(correction.command)
        excess = self._exposure(correction.excess)
        request = self._request + increment(self._gain * measurement, self._gain, unseen, excess)
        self._request = request
        return request
