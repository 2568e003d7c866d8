"""Chooses the device for a run."""

import importlib.util
import re
from collections.abc import Sequence

from aosim.backends.cpu.device import CPU
from aosim.backends.device import Device
from aosim.campaign.gpu_check import require_agreement
from aosim.errors import InputError, UnusableCard, warn
from aosim.scenario.cases import CaseSpec
from aosim.system import seconds

TOO_SMALL = (
    "The work is too small for a GPU: one core is done sooner than a card's launches are. "
    "--device gpu takes it anyway."
)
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


def for_the_work(
    request: str, cases: Sequence[CaseSpec], loops: int, is_stepped: bool = False
) -> str:
    """The `request`, but "cpu" for "auto" if no card could win with so many `loops` at once.

    The host has to queue each launch, and on a small system one core is done sooner than that.
    """
    if read_request(request) != "auto" or not may_be_gpu(request):
        return request
    on_one_core = sum(loops * sum(seconds.frame_seconds(case)) for case in cases)
    on_the_host = sum(seconds.host_seconds(case.instrument, is_stepped) for case in cases)
    return request if on_one_core > on_the_host else "cpu"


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
