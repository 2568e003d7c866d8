"""Chooses the device for a run."""

import importlib.util
import re

from aosim.backends.cpu.device import CPU
from aosim.backends.device import Device
from aosim.campaign.gpu_check import require_agreement
from aosim.errors import InputError, UnusableCard, warn

_INSTALL = (
    'In aosim\'s folder, run pip install ".[cuda13]", or ".[cuda12]" if nvidia-smi shows CUDA 12'
)


def read_request(request: str) -> str:
    """The name of a device, "auto", "cpu", "gpu" or "gpu:N", from any letter case."""
    match = re.fullmatch(r"auto|cpu|gpu(:\d{1,4})?", str(request).strip().lower())
    if match is None:
        raise InputError(f"device: {request!r} is not a device. Give auto, cpu, gpu or gpu:N.")
    return match[0]


def may_be_gpu(request: str) -> bool:
    """Whether `request` could lead to a GPU, without opening one."""
    return read_request(request) != "cpu" and importlib.util.find_spec("cupy") is not None


def choose_device(request: str) -> Device:
    """The device that `request` names. "auto" is a GPU if one works, and else the CPU."""
    request = read_request(request)
    if not may_be_gpu(request):
        if request in ("auto", "cpu"):
            return CPU
        raise InputError(f"device: {request} needs CuPy, which is not installed. {_INSTALL}.")
    try:
        from aosim.backends.gpu.device import Gpu

        gpu = Gpu(int(request.partition(":")[2] or 0))
        require_agreement(gpu, gpu.identity)
        return gpu
    except InputError:
        raise
    except UnusableCard as error:
        cause = f"The GPU cannot be used: {error}."
        cure = ""
    except Exception as error:  # a missing driver or library fails in many ways
        lines = " ".join(line.strip() for line in str(error).splitlines() if line.strip("= "))
        cause = (
            f"CuPy is installed, but no GPU can be used ({type(error).__name__}: {lines[:300]})."
        )
        cure = f" Check the driver with nvidia-smi. {_INSTALL}."
    if request != "auto":
        raise InputError(f"device: {cause}{cure} Or use --device cpu.")
    warn(f"{cause} Running on the CPU.")
    return CPU
