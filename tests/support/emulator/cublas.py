"""NumPy in place of cuBLAS."""

import ctypes
import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from tests.support.emulator.common import Handlers, counters, unsupported
from tests.support.emulator.runtime import EmulatedDevice


def cublas_members(device: EmulatedDevice) -> dict[str, Any]:
    """Arguments are named and ordered as in the BLAS; matrices are column-major."""
    dtypes = {0: np.float32, 1: np.float64, 2: np.float16, 4: np.complex64, 5: np.complex128}

    def scalar(address: int, dtype: Any) -> Any:
        dtype = np.promote_types(dtype, np.float32)
        return np.frombuffer((ctypes.c_char * dtype.itemsize).from_address(address), dtype)

    def matrix(address: int, dtype: Any, operation: int, rows: int, columns: int, lead: int) -> Any:
        steps = (lead, 1) if operation else (1, lead)
        array = device.view(address, dtype, (rows, columns), steps)
        return array.conj() if operation == 2 else array

    def multiply(alpha: int, a: Any, b: Any, beta: int, c: Any) -> None:
        scale = scalar(alpha, c.dtype)
        keep = scalar(beta, c.dtype)
        with np.errstate(all="ignore"):
            # With beta zero, c may hold NaN and must not be read.
            c[...] = scale * (a @ b) + (keep * c if keep[0] else 0)

    def gemm(dtype: Any, _handle: int, *arguments: int) -> None:
        operation_a, operation_b, m, n, k, alpha, a, lead_a, b, lead_b, beta, c, lead_c = arguments
        left = matrix(a, dtype, operation_a, m, k, lead_a)
        right = matrix(b, dtype, operation_b, k, n, lead_b)
        multiply(alpha, left, right, beta, matrix(c, dtype, 0, m, n, lead_c))

    def gemm_extended(*arguments: int) -> None:
        *head, a, type_a, lead_a, b, type_b, lead_b, beta, c, type_c, lead_c = arguments[:17]
        if not (type_a == type_b == type_c and type_c in dtypes):
            unsupported("cuBLAS products of mixed or unusual types")
        gemm(dtypes[type_c], *head, a, lead_a, b, lead_b, beta, c, lead_c)

    def gemm_strided(*arguments: int) -> None:
        _, operation_a, operation_b, m, n, k, alpha = arguments[:7]
        operands, beta, count = [arguments[x : x + 4] for x in (7, 11, 16)], *arguments[15:21:5]
        if len({kind for _, kind, _, _ in operands}) > 1:
            unsupported("cuBLAS products of mixed types")
        shapes = ((operation_a, m, k), (operation_b, k, n), (0, m, n))
        stacks = []
        for (address, kind, lead, stride), (operation, *shape) in zip(
            operands, shapes, strict=True
        ):
            steps = (stride, lead, 1) if operation else (stride, 1, lead)
            stack = device.view(address, dtypes[kind], (count, *shape), steps)
            stacks.append(stack.conj() if operation == 2 else stack)
        multiply(alpha, *stacks[:2], beta, stacks[2])

    def gemm_batched(dtype: Any, *arguments: int) -> None:
        *head, a, lead_a, b, lead_b, beta, c, lead_c, count = arguments
        tables = (device.view(table, np.uintp, (count,), (1,)).tolist() for table in (a, b, c))
        for a, b, c in zip(*tables, strict=True):
            gemm(dtype, *head, a, lead_a, b, lead_b, beta, c, lead_c)

    def gemv(dtype: Any, _handle: int, operation: int, m: int, n: int, *arguments: int) -> None:
        alpha, a, lead, x, step_x, beta, y, step_y = arguments
        rows, columns = (n, m) if operation else (m, n)
        left = matrix(a, dtype, operation, rows, columns, lead)
        right = device.view(x, dtype, (columns,), (step_x,))
        multiply(alpha, left, right, beta, device.view(y, dtype, (rows,), (step_y,)))

    def dot(product: Any, dtype: Any, _handle: int, n: int, *arguments: int) -> None:
        x, step_x, y, step_y, result = arguments
        left = device.view(x, dtype, (n,), (step_x,))
        right = device.view(y, dtype, (n,), (step_y,))
        value = np.array(product(left, right))
        if device.memory_type(result) == 2:
            scalar(result, dtype)[0] = value
        else:
            device.copy(result, value.ctypes.data, value.nbytes, device.runtime.memcpyDeviceToHost)

    def counted(routine: Callable[..., None], *arguments: int) -> None:
        counters.library_calls += 1
        routine(*arguments)

    partial = functools.partial
    routines: Handlers = {"gemmEx": gemm_extended, "gemmStridedBatchedEx": gemm_strided}
    for letter, dtype in zip("sdcz", "fdFD", strict=True):
        routines[f"{letter}gemm"] = partial(gemm, dtype)
        routines[f"{letter}gemmBatched"] = partial(gemm_batched, dtype)
        routines[f"{letter}gemv"] = partial(gemv, dtype)
        routines[f"{letter}dot{'u' if letter in 'cz' else ''}"] = partial(dot, np.dot, dtype)
        routines[f"{letter}dotc"] = partial(dot, np.vdot, dtype)
    constants = """OP_N=0 OP_T=1 OP_C=2 POINTER_MODE_HOST=0 POINTER_MODE_DEVICE=1
        GEMM_DEFAULT=-1 GEMM_DEFAULT_TENSOR_OP=99 COMPUTE_16F=64 COMPUTE_32F=68
        COMPUTE_32F_PEDANTIC=69 COMPUTE_32F_FAST_TF32=77 COMPUTE_64F=70"""
    return {
        **{name: partial(counted, routine) for name, routine in routines.items()},
        **{f"CUBLAS_{k}": int(v) for k, v in re.findall(r"(\w+)=(\S+)", constants)},
        # One address space and no queue, so these settings make no difference.
        **dict.fromkeys(("destroy", "setStream", "setPointerMode", "getPointerMode"), lambda *_: 0),
        "create": lambda: 1,
    }
