"""Runs the real CuPy, and our CUDA kernels, on the CPU. See docs/gpu.md for its limits.

Call `install()` before importing CuPy.
"""

import functools
import importlib.metadata
import sys

from tests.support.emulator.bridge import replace_functions, replace_module
from tests.support.emulator.common import counters, unsupported
from tests.support.emulator.compiler import compile_module
from tests.support.emulator.cublas import cublas_members
from tests.support.emulator.cufft import cufft_members
from tests.support.emulator.runtime import EmulatedDevice

__all__ = ["CUPY_VERSION", "counters", "install"]

CUPY_VERSION = "14.2.0"  # Private interfaces are replaced, and they change.


@functools.cache
def install() -> None:
    """Import CuPy with the CPU as its only device. Later calls do nothing."""
    if "cupy" in sys.modules:
        raise RuntimeError("install() must be called before importing cupy")
    version = importlib.metadata.version("cupy-cuda13x")
    if version != CUPY_VERSION:
        raise RuntimeError(f"The emulator needs CuPy {CUPY_VERSION}, found {version}")
    from cupy_backends.cuda import libs
    from cupy_backends.cuda.api import driver, runtime

    device = EmulatedDevice(runtime, driver)
    replace_functions(runtime, device.runtime_handlers())
    replace_functions(driver, device.driver_handlers())
    replace_module(f"{libs.__name__}.cublas", "cuBLAS", cublas_members(device))
    for name in ("cuRAND", "cuSOLVER", "cuSPARSE"):
        replace_module(f"{libs.__name__}.{name.lower()}", name, {})
    replace_module("cupyx.cusolver", "cuSOLVER", {})
    replace_module("cupy.cuda.thrust", "Thrust", {})
    import cupy

    cupy.cuda.compiler._compile_module_with_cache = compile_module
    replace_module("cupy.cuda.cufft", "cuFFT", cufft_members(device))
    # CUB and these generators exist only as GPU binaries, whose launches fail silently.
    cupy._core.set_reduction_accelerators([])
    cupy._core.set_routine_accelerators([])
    for name in ("default_rng", "XORWOW", "MRG32k3a", "Philox4x3210"):
        setattr(cupy.random, name, functools.partial(unsupported, f"cupy.random.{name}"))
