"""Takes the state of a running batch as named arrays, and puts it back.

A class lists in SAVED the attributes that change as it runs. Their names, less any leading
underscore, are those in a checkpoint, so renaming one changes the file format. Those in SAVED_SINCE
are newer than the format, and stay as they were built if a checkpoint lacks them.
"""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from aosim.support.arrays import Array


class _Device(Protocol):
    """The part of a device that moves arrays to the host and back."""

    def fetch(self, array: Array) -> Array: ...

    def store(self, values: Array, out: Array) -> None: ...


def _leaves(
    owner: Any, prefix: str = "", is_new: bool = False
) -> Iterator[tuple[str, Any, str, bool]]:
    """Each value's name, the object and attribute that hold it, and whether it may be missing."""
    newer = getattr(owner, "SAVED_SINCE", ())
    for attribute in owner._fields if isinstance(owner, tuple) else (*owner.SAVED, *newer):  # type: ignore[attr-defined]
        name = prefix + attribute.lstrip("_")
        value = getattr(owner, attribute)
        is_optional = is_new or attribute in newer
        if isinstance(value, list):
            for index, item in enumerate(value):
                yield from _leaves(item, f"{name}.{index}.", is_optional)
        elif isinstance(value, tuple) or hasattr(value, "SAVED"):
            yield from _leaves(value, f"{name}.", is_optional)
        else:
            yield name, owner, attribute, is_optional


def snapshot(device: _Device, owner: Any) -> Iterator[tuple[str, Array]]:
    """An object's state as named host arrays, one at a time, so that it is never all copied."""
    for name, holder, attribute, _ in _leaves(owner):
        value = getattr(holder, attribute)
        if isinstance(value, bytes):
            yield name, np.frombuffer(value, np.uint8)
        elif isinstance(value, int | float | np.ndarray):  # whatever the device
            yield name, np.asarray(value)
        else:
            yield name, device.fetch(value)


def copies(owner: Any, prefix: str = "") -> dict[str, Array]:
    """Copies, on their own device, of all of an object's state, whose names get a `prefix`."""
    values = ((name, getattr(holder, x)) for name, holder, x, _ in _leaves(owner, prefix))
    return {name: np.array(x) if isinstance(x, int | float) else x.copy() for name, x in values}


def restore(device: _Device, owner: Any, arrays: Mapping[str, Array], prefix: str = "") -> None:
    """Put a saved state back into an object that was built just as the saved one was."""
    for name, holder, attribute, is_optional in _leaves(owner, prefix):
        if is_optional and name not in arrays:
            continue
        value = getattr(holder, attribute)
        saved = arrays[name]
        if isinstance(value, bytes):
            setattr(holder, attribute, saved.tobytes())
        elif isinstance(value, int | float):
            setattr(holder, attribute, saved.item())
        elif isinstance(value, np.ndarray):
            value[...] = saved.reshape(value.shape)
        else:
            device.store(saved.reshape(value.shape), value)
