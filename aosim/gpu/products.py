"""Matrix products, shaped so that each is one large call to cuBLAS."""

import cupy
import cupy.cublas
import numpy as np

from aosim.arrays import Array, require_float32, stacked
from aosim.device import Factor


class DenseProduct:
    """The factors multiplied out. On a GPU the zeros cost less than the launches to skip them."""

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


def transform(left: Array, images: Array, right: Array, out: Array) -> None:
    """`Device.transform`, with all images side by side in one product per axis and parity."""
    count, _, rows, _ = images.shape
    depth, width = right.shape[1:]
    require_float32(out, count, 4, left.shape[1], width)
    sectors = images.reshape(count, 2, 2, rows, -1)[..., :depth]
    by_x_parity = cupy.ascontiguousarray(sectors.transpose(2, 0, 1, 3, 4))
    across = cupy.matmul(by_x_parity.reshape(2, -1, depth), right)
    del by_x_parity
    across = cupy.ascontiguousarray(
        across.reshape(2, count, 2, rows, width).transpose(2, 3, 1, 0, 4)
    )
    both = cupy.matmul(left[:, :, :rows], across.reshape(2, rows, -1))
    sectors = both.reshape(2, -1, count, 2, width).transpose(2, 0, 3, 1, 4)
    out.reshape(count, 2, 2, -1, width)[...] = sectors
