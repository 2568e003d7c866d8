"""Makes a kernel write one value too many, to show that AddressSanitizer would notice."""

import cupy

from aosim.backends.gpu.launcher import compile_kernels

if __name__ == "__main__":
    cupy.cuda.set_allocator(None)
    compile_kernels()["add_power"](1, 5, cupy.empty(10, "f4"), 5, cupy.empty(4, "f8"))
