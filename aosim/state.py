"""Takes the state of a running batch as named arrays, and puts it back.

A class lists in SAVED the attributes that change as it runs. Their names, less any leading
underscore, are those in a checkpoint, so renaming one changes the file format.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from aosim.arrays import Array
from aosim.device import Device


def _leaves(owner: Any, prefix: str = "") -> Iterator[tuple[str, Any, str]]:
    """Each value's name, and the object and attribute that hold it."""
    for attribute in owner._fields if isinstance(owner, tuple) else owner.SAVED:  # type: ignore[attr-defined]
        name, value = prefix + attribute.lstrip("_"), getattr(owner, attribute)
        if isinstance(value, list):
            for index, item in enumerate(value):
                yield from _leaves(item, f"{name}.{index}.")
        elif isinstance(value, tuple) or hasattr(value, "SAVED"):
            yield from _leaves(value, f"{name}.")
        else:
            yield name, owner, attribute


def snapshot(device: Device, owner: Any) -> Iterator[tuple[str, Array]]:
    """An object's state as named host arrays, one at a time, so that a GPU's state is never all on
    the host.
    """
    for name, holder, attribute in _leaves(owner):
        value = getattr(holder, attribute)
        if isinstance(value, bytes):
            yield name, np.frombuffer(value, np.uint8)
        elif isinstance(value, int | float):
            yield name, np.array(value)
        else:
            yield name, device.download(value)()


def restore(device: Device, owner: Any, arrays: Mapping[str, Array]) -> None:
    """Put a saved state back into an object that was built just as the saved one was."""
    for name, holder, attribute in _leaves(owner):
        value, saved = getattr(holder, attribute), arrays[name]
        if isinstance(value, bytes):
            setattr(holder, attribute, saved.tobytes())
        elif isinstance(value, int | float):
            setattr(holder, attribute, saved.item())
        else:
            value[...] = device.upload(saved).reshape(value.shape)
