"""What a user's own sensor and coronagraph have in common: how they are called and checked."""

import threading
import uuid
from collections.abc import Callable

import numpy as np

from aosim.errors import InputError
from aosim.optics.propagation import pupil_coordinates
from aosim.support.arrays import Array

# Users' objects, hcipy's among them, keep buffers that two threads must not share.
_ONE_AT_A_TIME = threading.Lock()


class OwnOptics:
    """A user's `function` of fields [image, y, x] on the pupil `mask`, from the argument `name`.

    No two have the same repr, so nothing that is cached for one is ever served to another. An
    object's code and data can change in ways that no fingerprint would show.
    """

    def __init__(self, name: str, function: Callable[[Array], Array], mask: Array) -> None:
        self.name = name
        self._function = function
        self.mask = mask.astype(float)
        self._token = uuid.uuid4().hex
        x = pupil_coordinates(len(mask))
        random = np.random.RandomState(0)  # fixed in every NumPy
        waves = np.exp(2j * np.pi * np.outer(np.arange(-6, 7) / 1.3, x))
        phases = (waves.T @ random.normal(size=(3, 13, 13)) @ waves).real / 9
        #: A flat wavefront and two with about a radian of ripples, on which it is tried first.
        self.probes = self.mask * np.exp(1j * np.array([0, 1, 1])[:, None, None] * phases)
        self.responses = self(self.probes)

    def __repr__(self) -> str:
        return f"<{self.name} {self._token}>"

    def error_in(self, fields: Array, result: Array) -> str | None:
        """What is wrong with the shape or the type of a `result`, and the cure."""
        raise NotImplementedError

    def __call__(self, fields: Array) -> Array:
        """The function's checked result, for a copy of `fields` that it may keep or change."""
        with _ONE_AT_A_TIME:
            result = np.array(self._function(np.array(fields, np.complex128)))
        if result.dtype.kind not in "fciu":
            raise InputError(f"{self.name}: returned no array of numbers. Return a NumPy array.")
        error = self.error_in(fields, result)
        if error:
            raise InputError(f"{self.name}: {error}")
        if not np.isfinite(result).all():
            raise InputError(
                f"{self.name}: returned NaN or infinity. Look for a division by the field, which "
                "is 0 outside the pupil."
            )
        return result

    def signature(self) -> list[float]:
        """A few numbers that change with what it does, by which resuming notices an edit."""
        values = np.concatenate([self.responses.real.ravel(), self.responses.imag.ravel()])
        return (np.random.RandomState(0).normal(size=(4, len(values))) @ values).tolist()
