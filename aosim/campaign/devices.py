"""Chooses the device for a run."""

import importlib.util
import re

from aosim.cpu.device import CPU
from aosim.device import Device
from aosim.errors import InputError, warn

_INSTALL = (
    'In aosim\'s folder, run pip install ".[cuda13]", or ".[cuda12]" if nvidia-smi shows CUDA 12'
)


def read_request(request: str) -> str:
    """The name of a device, "auto", "cpu", "gpu" or "gpu:N", from any letter case."""
    match = re.fullmatch(r"auto|cpu|gpu(:\d{1,4})?", str(request).strip().lower())
    if match is None:
        raise InputError(f"device: {request!r} is not a device. Give auto, cpu, gpu or gpu:N.")
    return match[0]


def choose_device(request: str) -> Device:
    """The device that `request` names. "auto" is a GPU if one works, and else the CPU."""
    request = read_request(request)
    if request == "cpu":
        return CPU
    if importlib.util.find_spec("cupy") is None:
        if request == "auto":
            return CPU
        raise InputError(f"device: {request} needs CuPy, which is not installed. {_INSTALL}.")
    try:
        from aosim.gpu.device import Gpu

        return Gpu(int(request.partition(":")[2] or 0))
    except InputError:
        raise
    except Exception as error:  # a missing driver or library fails in many ways
        lines = [line.strip() for line in str(error).splitlines() if line.strip("= ")]
        cause = f"{type(error).__name__}: {' '.join(lines)[:300]}"
    if request != "auto":
        raise InputError(
            f"device: CuPy is installed, but no GPU can be used ({cause}). Check the driver with "
            f"nvidia-smi. {_INSTALL}. Or use --device cpu."
        )
    warn(f"CuPy is installed, but no GPU can be used ({cause}). Running on the CPU.")
    return CPU
