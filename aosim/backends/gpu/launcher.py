"""Compiles the CUDA kernels, and checks every launch against the kernel's own signature."""

import math
import re
from typing import Any

import cupy
import numpy as np

from aosim.support.machine import package_data

THREADS = 128  # per block; `fold` relies on this number

_MOST_ROWS = 65535  # of blocks, in a grid's y. Any more go along its z.
_SIGNATURE = re.compile(r'extern "C" __global__ void (\w+)\(([^)]*)\)')
_PARAMETER = re.compile(r"\s*(?:const )?(float|double|int|unsigned|long long)(\*?).* (\w+)")
_TYPES: dict[str, Any] = {
    "float": np.float32,
    "double": np.float64,
    "int": np.int32,
    "unsigned": np.uint32,
    "long long": np.int64,
}


class Kernel:
    """A compiled CUDA kernel, which checks its arguments.

    CuPy passes whatever it is given to a raw kernel, so a wrong type would be misread.
    """

    def __init__(self, module: Any, name: str, parameters: str) -> None:
        self._name = name
        self._function = module.get_function(name)
        self._parameters = [
            (label, _TYPES[kind], bool(pointer))
            for text in parameters.split(",")
            for kind, pointer, label in _PARAMETER.findall(text)
        ]

    def __call__(self, columns: int, threads: int, *arguments: Any) -> None:
        """Launch `columns` columns of blocks, each with at least `threads` threads."""
        checked = []
        for (label, kind, is_array), value in zip(self._parameters, arguments, strict=True):
            if is_array and not (
                isinstance(value, cupy.ndarray) and value.dtype == kind and value.flags.c_contiguous
            ):
                raise TypeError(
                    f"{self._name}: {label} must be contiguous {kind.__name__} on the GPU"
                )
            checked.append(value if is_array else kind(value))
        blocks = math.ceil(threads / THREADS)
        sheets = math.ceil(blocks / _MOST_ROWS)
        grid = columns, math.ceil(blocks / max(sheets, 1)), sheets
        self._function(grid, (THREADS,), tuple(checked))


def compile_kernels() -> dict[str, Kernel]:
    """Every kernel, by name, for the current card. CuPy keeps the machine code on disk."""
    kernels = {}
    for path in sorted(package_data("kernels").glob("*.cu")):
        source = path.read_text(encoding="utf-8")
        module = cupy.RawModule(code=source)
        for name, parameters in _SIGNATURE.findall(source):
            kernels[name] = Kernel(module, name, parameters)
    return kernels
