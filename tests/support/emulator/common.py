"""What the parts of the emulator share."""

import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn

Handlers = dict[str, Callable[..., Any]]


@dataclasses.dataclass
class Counters:
    """What the program has asked of the device so far."""

    kernel_launches: int = 0
    library_calls: int = 0  # cuBLAS and cuFFT, which launch kernels of their own.
    host_to_device_count: int = 0
    host_to_device_bytes: int = 0
    device_to_host_count: int = 0
    device_to_host_bytes: int = 0

    def reset(self) -> None:
        """Set every counter to zero."""
        vars(self).update(vars(Counters()))


counters = Counters()


def unsupported(name: str, *_arguments: Any, **_keywords: Any) -> NoReturn:
    raise NotImplementedError(f"cupy_on_cpu does not support {name}")
