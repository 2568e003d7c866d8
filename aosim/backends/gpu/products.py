"""Matrix products, shaped so that each is one large call to cuBLAS."""

import cupy
import cupy.cublas
import numpy as np

from aosim.backends.device import Factor
from aosim.support.arrays import Array, from_the_left, require_float32, stacked


class DenseProduct:
    """The factors multiplied out. In a step of the loop, zeros cost less than launches."""

    def __init__(self, *factors: Factor) -> None:
        self._transpose = _dense_transpose(factors[0])
        for factor in factors[1:]:
            self._transpose = self._transpose @ _dense_transpose(factor)

    def apply(self, vectors: Array, out: Array | None = None) -> Array:
        """The product with each of `vectors` [..., column]."""
        shape = *vectors.shape[:-1], self._transpose.shape[1]
        if out is None:
            out = cupy.empty(shape, np.float32)
        require_float32(out, *shape)
        cupy.dot(vectors.reshape(-1, vectors.shape[-1]), self._transpose, out=stacked(out, 1))
        return out

    def add_to(self, vectors: Array, out: Array) -> None:
        """Add the product with each of `vectors` to `out`."""
        require_float32(out, *vectors.shape[:-1], self._transpose.shape[1])
        cupy.cublas.gemm("N", "N", stacked(vectors, 1), self._transpose, stacked(out, 1), beta=1.0)


def _dense_transpose(factor: Factor) -> Array:
    dense = cupy.zeros(factor.shape[::-1], np.float32)
    for rows, columns, values in factor.submatrices:
        where = cupy.asarray(columns)[:, None], cupy.asarray(rows)
        dense[where] = cupy.asarray(np.ascontiguousarray(values.T, np.float32))
    return dense


class BlockProduct:
    """A product whose factors are each one batched call, on their blocks padded to one size.

    For the mirror those are its parity sectors and its rings, which hold a quarter of the whole.
    """

    def __init__(self, *factors: Factor) -> None:
        self._steps = []
        places: Array = np.arange(factors[0].shape[1])
        for shape, parts in factors:
            rows, columns = (max(len(part[axis]) for part in parts) for axis in (0, 1))
            # One more column of zeros stands for the rows that no block has.
            values = np.zeros((len(parts), rows + 1, columns), np.float32)
            taken = np.zeros((len(parts), columns), np.int32)
            made = np.full(shape[0], rows, np.int32)
            for index, part in enumerate(parts):
                values[index, : len(part.rows), : len(part.columns)] = part.values
                taken[index, : len(part.columns)] = places[part.columns]
                made[part.rows] = index * (rows + 1) + np.arange(len(part.rows))
            self._steps.append((cupy.asarray(taken), cupy.asarray(values)))
            places = made
        self._places = cupy.asarray(places)

    def apply(self, vectors: Array, out: Array | None = None) -> Array:
        """The product with each of `vectors` [..., column]."""
        shape = *vectors.shape[:-1], len(self._places)
        if out is None:
            out = cupy.empty(shape, np.float32)
        require_float32(out, *shape)
        columns = vectors.reshape(-1, vectors.shape[-1]).T
        for taken, values in self._steps:
            columns = cupy.matmul(values, cupy.take(columns, taken, axis=0)).reshape(
                -1, columns.shape[1]
            )
        cupy.take(columns.T, self._places, axis=1, out=stacked(out, 1))
        return out

    def add_to(self, vectors: Array, out: Array) -> None:
        """Add the product with each of `vectors` to `out`."""
        out += self.apply(vectors)


def product(*factors: Factor) -> DenseProduct | BlockProduct:
    """The product of some factors on a GPU, for `Device.matrix`."""
    is_whole = all(len(factor.submatrices) == 1 for factor in factors)
    return DenseProduct(*factors) if is_whole else BlockProduct(*factors)


def _each(
    count: int, sizes: tuple[int, int, int], *matrices: tuple[cupy.ndarray, int, int]
) -> None:
    """For `count` of each, out [m, n] = first [m, k] @ second [k, n], where they already lie.

    Each of the three matrices is given by its first element's array, its pitch and its stride.
    """
    rows, columns, depth = sizes
    single = cupy.cuda.runtime.CUDA_R_32F
    first, second, out = ((x.data.ptr, single, pitch, stride) for x, pitch, stride in matrices)
    one = np.ones(1, np.float32)
    zero = np.zeros(1, np.float32)
    handle = cupy.cuda.get_cublas_handle()
    # cuBLAS reads by columns, so it is given the transposed product.
    cupy.cuda.cublas.gemmStridedBatchedEx(
        *(handle, 0, 0, columns, rows, depth, one.ctypes.data, *second, *first, zero.ctypes.data),
        *(*out, count, cupy.cuda.cublas.CUBLAS_COMPUTE_32F, cupy.cuda.cublas.CUBLAS_GEMM_DEFAULT),
    )


@from_the_left.register(cupy.ndarray)
def _from_the_left(images: Array, matrix: Array) -> Array:
    """One strided call. CuPy's own broadcasting takes three more launches, to list the operands."""
    if not (images.size and images.dtype == matrix.dtype == np.float32):
        return matrix @ images
    images = cupy.ascontiguousarray(images)
    matrix = cupy.ascontiguousarray(matrix)
    count, depth, width = images.shape
    rows = len(matrix)
    out = cupy.empty((count, rows, width), np.float32)
    operands = (matrix, depth, 0), (images, width, depth * width), (out, width, rows * width)
    _each(count, (rows, width, depth), *operands)
    return out


def transform(left: Array, images: Array, right: Array, out: Array) -> None:
    """`Device.transform`, in strided products that read and write each sector where it lies."""
    count, _, rows, pitch = images.shape
    depth, width = right.shape[1:]
    kept = left.shape[1]
    require_float32(images, count, 4, rows, pitch)
    require_float32(out, count, 4, kept, width)
    across = cupy.empty((count, 4, rows, width), np.float32)
    for x in range(2):
        operands = (images[0, x], pitch, 2 * rows * pitch), (right[x], width, 0)
        _each(2 * count, (rows, width, depth), *operands, (across[0, x], width, 2 * rows * width))
    for sector in range(4):
        operands = (
            (left[sector // 2], left.shape[2], 0),
            (across[0, sector], width, 4 * rows * width),
        )
        _each(count, (kept, width, rows), *operands, (out[0, sector], width, 4 * kept * width))
