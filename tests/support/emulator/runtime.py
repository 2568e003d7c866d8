"""The CUDA runtime and driver, on host memory."""

import ctypes
import dataclasses
import functools
import itertools
import math
import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tests.support.emulator.common import Handlers, counters, unsupported
from tests.support.emulator.compiler import MANGLED, cache_directory, launcher_symbol

MEMORY_BYTES = 8 << 30
SHARED_BYTES = 48 << 10
OPT_IN_SHARED_BYTES = 64 << 10
BLOCK_LIMITS = (1024, 1024, 64)
GRID_LIMITS = (2**31 - 1, 65535, 65535)
# CUDA's status codes.
INVALID_VALUE = 1
OUT_OF_MEMORY = 2
INVALID_DEVICE = 101
INVALID_HANDLE = 400
NOT_FOUND = 500


class _Launch(ctypes.Structure):
    _fields_ = (("sizes", ctypes.c_uint * 7), ("arguments", ctypes.c_void_p))


@dataclasses.dataclass
class _Kernel:
    name: str
    launch: Callable[..., bytes | None]
    shared_limit: int = SHARED_BYTES


class EmulatedDevice:
    """One device with the limits of compute capability 7.5; all work is immediate."""

    def __init__(self, runtime: Any, driver: Any) -> None:
        self.runtime = runtime
        self.driver = driver
        self.libc = ctypes.CDLL(None)
        self.allocations: dict[int, int] = {}  # Address to size.
        self.pinned: dict[int, int] = {}
        self.objects: dict[int, Any] = {}  # Handle to module, kernel or event time.
        self.handles = itertools.count(16)  # Small values name the default streams.

    def register(self, value: Any = None) -> int:
        handle = next(self.handles)
        self.objects[handle] = value
        return handle

    def check(self, condition: object, status: int) -> None:
        if not condition:
            raise self.runtime.CUDARuntimeError(status)

    def driver_error(self, status: int, detail: str) -> Exception:
        kind = self.driver.CUDADriverError
        name = {INVALID_VALUE: "INVALID_VALUE", NOT_FOUND: "NOT_FOUND"}[status]
        # Skips __init__, which would ask the real driver for the message.
        error: Exception = kind.__new__(kind, f"CUDA_ERROR_{name}: {detail}")
        vars(error)["status"] = status
        return error

    def free_bytes(self) -> int:
        return MEMORY_BYTES - sum(self.allocations.values())

    def allocate(self, table: dict[int, int], size: int, _flags: int = 0) -> int:
        pointer = ctypes.c_void_p()
        self.check(
            size <= self.free_bytes()
            and not self.libc.posix_memalign(ctypes.byref(pointer), 512, ctypes.c_size_t(size)),
            OUT_OF_MEMORY,
        )
        ctypes.memset(pointer, 0xFF, size)  # NaN, so that uninitialised reads show.
        table[address := pointer.value or 0] = size
        return address

    def free(self, table: dict[int, int], address: int) -> None:
        if table.pop(address, None) is not None:
            self.libc.free(ctypes.c_void_p(address))

    def memory_type(self, address: int, size: int = 1) -> int:
        """Return 2 for device memory, 1 for pinned and 0 for other host memory."""
        for kind, table in ((2, self.allocations), (1, self.pinned)):
            for start, length in table.copy().items():  # Garbage collection edits it.
                if start <= address <= start + length - size:
                    return kind
        return 0

    def copy(self, target: int, source: int, size: int, kind: int, _stream: int = 0) -> None:
        if kind == self.runtime.memcpyDefault:  # Kinds 0 to 3 count up in binary.
            kind = 2 * (self.memory_type(source) == 2) + (self.memory_type(target) == 2)
        if kind == self.runtime.memcpyHostToDevice:
            counters.host_to_device_count += 1
            counters.host_to_device_bytes += size
        elif kind == self.runtime.memcpyDeviceToHost:
            counters.device_to_host_count += 1
            counters.device_to_host_bytes += size
        ctypes.memmove(target, source, size)

    def view(self, address: int, dtype: Any, shape: Sequence[int], steps: Sequence[int]) -> Any:
        """Wrap device memory in a NumPy array; `steps` are strides in elements."""
        item = np.dtype(dtype).itemsize
        size = item * (1 + sum((n - 1) * step for n, step in zip(shape, steps, strict=True)))
        if self.memory_type(address, size) != 2:
            raise ValueError("a library operand does not lie within device memory")
        memory = (ctypes.c_char * size).from_address(address)
        return np.ndarray(shape, dtype, memory, strides=[step * item for step in steps])

    def load_module(self, image: bytes) -> int:
        if not image.startswith(bytes(cache_directory())):
            unsupported("loading PTX or cubin")
        # PyDLL keeps the GIL during a launch: the scheduler is not reentrant.
        return self.register(ctypes.PyDLL(os.fsdecode(image)))

    def find_symbol(self, module: int, name: str) -> int:
        if not hasattr(self.objects[module], name):
            raise self.driver_error(NOT_FOUND, f"no symbol {name} in the module")
        return ctypes.cast(self.objects[module][name], ctypes.c_void_p).value or 0

    def find_kernel(self, module: int, name: str) -> int:
        if not name.endswith(MANGLED):
            self.find_symbol(module, name)  # As on a GPU, a plain name needs extern "C".
        launcher = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.POINTER(_Launch))
        slot = ctypes.c_void_p.from_address(self.find_symbol(module, launcher_symbol(name)))
        return self.register(_Kernel(name.removesuffix(MANGLED), launcher(slot.value or 0)))

    def get_kernel_attribute(self, attribute: int, kernel: int) -> int:
        if attribute == self.driver.CU_FUNC_ATTRIBUTE_MAX_THREADS_PER_BLOCK:
            return 1024
        if attribute == self.driver.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES:
            return int(self.objects[kernel].shared_limit)
        return unsupported("kernel attributes that depend on the GPU's compiler")

    def set_kernel_attribute(self, kernel: int, attribute: int, value: int) -> None:
        if attribute != self.driver.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES:
            unsupported(f"setting kernel attribute {attribute}")
        if value > OPT_IN_SHARED_BYTES:
            raise self.driver_error(INVALID_VALUE, f"{value} bytes of shared memory")
        self.objects[kernel].shared_limit = value

    def launch(self, handle: int, *values: int) -> None:
        kernel = self.objects[handle]
        *sizes, shared_bytes, _stream, arguments, _extra = values
        limits = zip(sizes, GRID_LIMITS + BLOCK_LIMITS, strict=True)
        if (
            not all(0 < size <= limit for size, limit in limits)
            or math.prod(sizes[3:]) > 1024
            or shared_bytes > kernel.shared_limit
        ):
            detail = f"grid {sizes[:3]}, block {sizes[3:]}, {shared_bytes} shared bytes"
            raise self.driver_error(INVALID_VALUE, f"{kernel.name} launched with {detail}")
        counters.kernel_launches += 1
        failure = kernel.launch(_Launch((*sizes, shared_bytes), arguments))
        if failure:
            raise RuntimeError(f"kernel {kernel.name}: {failure.decode()}")

    def runtime_handlers(self) -> Handlers:
        runtime = self.runtime
        objects = self.objects
        partial = functools.partial
        named = {
            "MultiProcessorCount": 1,
            "WarpSize": 32,
            "MaxThreadsPerBlock": 1024,
            "MaxSharedMemoryPerBlock": SHARED_BYTES,
            "MaxSharedMemoryPerBlockOptin": OPT_IN_SHARED_BYTES,
            **{f"MaxBlockDim{a}": n for a, n in zip("XYZ", BLOCK_LIMITS, strict=True)},
            **{f"MaxGridDim{a}": n for a, n in zip("XYZ", GRID_LIMITS, strict=True)},
        }
        attributes = {getattr(runtime, f"cudaDevAttr{k}"): v for k, v in named.items()}
        attributes |= {75: 7, 76: 5}  # Compute capability; CuPy exports no names for it.
        properties = {
            "name": b"cupy_on_cpu",
            "major": 7,
            "minor": 5,
            "totalGlobalMem": MEMORY_BYTES,
            "multiProcessorCount": 1,
            "warpSize": 32,
            "maxThreadsPerBlock": 1024,
            "sharedMemPerBlock": SHARED_BYTES,
            "sharedMemPerBlockOptin": OPT_IN_SHARED_BYTES,
        }

        def get_properties(device: int) -> dict[str, Any]:
            self.check(device == 0, INVALID_DEVICE)
            return dict(properties)

        def get_attribute(attribute: int, _device: int) -> int:
            self.check(attribute in attributes, INVALID_VALUE)
            return attributes[attribute]

        def elapsed_time(start: int, end: int) -> float:
            self.check(objects[start] and objects[end], INVALID_HANDLE)
            return float(1000 * (objects[end] - objects[start]))

        def record(event: int, _stream: int) -> None:
            objects[event] = time.perf_counter()

        def fill(address: int, value: int, size: int, _stream: int = 0) -> None:
            ctypes.memset(address, value, size)

        # Work is done by the time it is queued, so there is never anything to wait for.
        immediate = """_ensure_context deviceSynchronize streamSynchronize streamWaitEvent
            streamQuery streamIsCapturing eventSynchronize eventQuery"""
        creators = """streamCreate streamCreateWithFlags streamCreateWithPriority
            eventCreate eventCreateWithFlags"""
        return {
            **dict.fromkeys(immediate.split(), lambda *_: 0),
            **dict.fromkeys(creators.split(), lambda *_: self.register()),
            **dict.fromkeys(("streamDestroy", "eventDestroy"), objects.pop),
            **dict.fromkeys(("driverGetVersion", "runtimeGetVersion"), lambda: 13000),
            **dict.fromkeys(("memcpy", "memcpyAsync"), self.copy),
            **dict.fromkeys(("memset", "memsetAsync"), fill),
            "getDeviceCount": lambda: 1,
            "getDevice": lambda: 0,
            "setDevice": lambda device: self.check(device == 0, INVALID_DEVICE),
            "getDeviceProperties": get_properties,
            "deviceGetAttribute": get_attribute,
            "memGetInfo": lambda: (self.free_bytes(), MEMORY_BYTES),
            "malloc": partial(self.allocate, self.allocations),
            "free": partial(self.free, self.allocations),
            "hostAlloc": partial(self.allocate, self.pinned),
            "freeHost": partial(self.free, self.pinned),
            "pointerGetMemoryType": self.memory_type,
            "pointerGetAttributes": lambda address: runtime.PointerAttributes(
                0, address, address, self.memory_type(address)
            ),
            "eventRecord": record,
            "eventElapsedTime": elapsed_time,
        }

    def driver_handlers(self) -> Handlers:
        return {
            "moduleLoadData": self.load_module,
            "moduleUnload": self.objects.pop,
            "moduleGetFunction": self.find_kernel,
            "moduleGetGlobal": self.find_symbol,
            "funcGetAttribute": self.get_kernel_attribute,
            "funcSetAttribute": self.set_kernel_attribute,
            "launchKernel": self.launch,
        }
