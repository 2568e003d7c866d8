"""Array allocation for the vectorised kernels."""

import ctypes
import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # or its like on a GPU

_CACHE_LINE = 64


def round_up(count: int, multiple: int = 16) -> int:
    """The next multiple from `count` on; by default, of the float32 values in a cache line."""
    return (count + multiple - 1) // multiple * multiple


def empty(*shape: int) -> Array:
    """Uninitialised float32 that starts on a cache line, so that no vector load straddles two."""
    size = 4 * math.prod(shape)
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % _CACHE_LINE
    return np.ndarray(shape, np.float32, memory, start)


def zeros(*shape: int) -> Array:
    """A float32 array of zeros that starts on a cache line."""
    array = empty(*shape)
    array.fill(0)
    return array


def padded(values: Array) -> Array:
    """An aligned float32 copy whose last axis is filled with zeros to whole cache lines."""
    array = zeros(*values.shape[:-1], round_up(values.shape[-1]))
    array[..., : values.shape[-1]] = values
    return array


def require_float32(array: Array, *shape: int) -> None:
    """Guard a kernel that does its own pointer arithmetic."""
    if array.shape != shape or array.dtype != np.float32 or not array.flags.c_contiguous:
        raise ValueError(f"need contiguous float32 {shape}, not {array.dtype} {array.shape}")


def stacked(array: Array, kept: int) -> Array:
    """A view with all axes but the last `kept` merged into one."""
    if not array.flags.c_contiguous:  # reshaping would copy, and what is written would be lost
        raise ValueError("need a contiguous array")
    return array.reshape(-1, *array.shape[array.ndim - kept :])


@functools.singledispatch
def from_the_left(images: Array, matrix: Array) -> Array:
    """The product matrix @ image for each of `images` [image, y, x]. A GPU has its own form."""
    return matrix @ images
