"""Runs a user's own controller in the loop."""

import copy
import hashlib
import pickle
from dataclasses import dataclass
from typing import Any

import numpy as np

from aosim.backends.device import Device
from aosim.errors import InputError, SimulationError
from aosim.loop.stages import KNOWN, Block, Diverged
from aosim.support.arrays import Array
from aosim.support.units import in_unit


@dataclass(frozen=True, eq=False)
class Reading:
    """What a real system knows once frame `index` is measured. Vectors are [mode], in metres.

    The last three are None with the ideal sensor. Otherwise the measurement is `reconstructor`
    times `slopes`, times any `sensor.gain`.
    """

    index: int
    measurement: Array
    pseudo_open_loop: Array
    command: Array
    unseen: Array  #: the part of the command that the sensor's filter hides
    #: [y, x], in electrons, or in shares of a noiseless star's light.
    sensor_image: Array | None = None
    slopes: Array | None = None  #: [slope], less those of a flat wavefront
    reconstructor: Array | None = None  #: [mode, slope], in metres, and not to be changed


def read_only(array: Array | None) -> Array | None:
    """A view of an array that users share with the loop, through which they cannot change it."""
    if array is not None:
        array = array.view()
        array.flags.writeable = False
    return array


def fingerprint(controller: Any) -> str | None:
    """A digest of the controller's contents, or None if it cannot be pickled."""
    if isinstance(controller, type) or not callable(getattr(controller, "step", None)):
        raise InputError(
            f"controller: {controller!r} will not do. Give an object whose method step(frame) "
            "returns a command."
        )
    try:
        return hashlib.sha256(pickle.dumps(controller, 4)).hexdigest()
    except Exception:  # users' objects fail to pickle in many ways
        return None


def checked_command(given: Any, shape: tuple[int, ...], name: str) -> Array:
    """A user's command as finite float32 of that shape, in metres. Errors call it by its `name`."""
    given = in_unit(name, given, "m")
    try:
        with np.errstate(over="ignore"):
            command = np.asarray(given, np.float32)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers. Give one of shape {shape}.") from None
    if command.shape != shape:
        raise InputError(f"{name} has the shape {command.shape}. Give one of shape {shape}.")
    if not np.isfinite(command).all():
        raise SimulationError(f"{name} is not finite, so its controller has diverged or failed.")
    return command


class CustomControllers:
    """A copy of `controller` for each of `loops` = (cases, realizations). They run on the host."""

    SAVED = ("pickled",)

    def __init__(
        self, device: Device, controller: Any, loops: tuple[int, int], reconstructor: Array | None
    ) -> None:
        self._device = device
        self._reconstructor = read_only(reconstructor)
        self._copies = {loop: copy.deepcopy(controller) for loop in np.ndindex(loops)}

    def of_case(self, case: int) -> list[Any]:
        """That case's copies as they now are, by realization."""
        return [
            controller for (its_case, _), controller in self._copies.items() if its_case == case
        ]

    @property
    def pickled(self) -> bytes:
        """The copies with all their state, for a checkpoint."""
        return pickle.dumps(self._copies, 4)

    @pickled.setter
    def pickled(self, data: bytes) -> None:
        self._copies = pickle.loads(data)

    def update(self, block: Block, step: slice, out: Array) -> None:
        """Write the commands requested after each of those frames, before any delay."""
        vectors = [block.known(name, step) for name in KNOWN]
        # A copy, which the user's code may keep or change.
        known = self._device.fetch(self._device.xp.stack(vectors, axis=-2))
        sensed = [
            np.array(self._device.fetch(x[step]))
            for x in (block.sensor_image, block.slopes)
            if x is not None
        ]
        requests = np.empty(out.shape, np.float32)
        first = block.turbulence.frames[step.start]
        for row in range(len(requests)):
            for loop, controller in self._copies.items():
                real = [*(x[row][loop] for x in sensed), self._reconstructor] if sensed else []
                request = controller.step(Reading(first + row, *known[row][loop], *real))
                name = f"The command from step() at frame {first + row}"
                try:
                    requests[row][loop] = checked_command(request, out.shape[-1:], name)
                except SimulationError as error:
                    raise Diverged({loop[0]: str(error)}) from None
        out[...] = self._device.upload(requests)
