import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aosim.cpu.device import CPU
from aosim.device import Factor, Submatrix


@given(st.integers(3, 90), st.integers(1, 70), st.integers(1, 40))
def test_product_equals_the_dense_one_whatever_the_batch(height, width, count):
    random = np.random.default_rng([height, width, count])
    dense, parts = np.zeros((height, width)), []
    for rows in np.array_split(random.permutation(height), 3)[:2]:  # the third stays empty
        columns = random.permutation(width)[: 1 + width // 2]
        values = np.triu(random.normal(size=(len(rows), len(columns))))
        dense[np.ix_(rows, columns)] = values
        parts.append(Submatrix(rows, columns, values))
    matrix = CPU.matrix(Factor(dense.shape, parts))
    vectors = random.normal(size=(count, width)).astype(np.float32)
    product = matrix.apply(vectors, np.full((count, height), np.nan, np.float32))
    np.testing.assert_allclose(product, vectors @ dense.T, atol=1e-5)
    np.testing.assert_array_equal(matrix.apply(vectors[-1:]), product[-1:])


def test_arrays_that_the_kernel_would_misread_are_refused():
    matrix = CPU.matrix(Factor((4, 4), [Submatrix(np.arange(4), np.arange(4), np.eye(4))]))
    for vectors in (np.ones((2, 4)), np.ones((2, 5), "f4"), np.ones((2, 8), "f4")[:, ::2]):
        with pytest.raises(ValueError, match="contiguous float32"):
            matrix.apply(vectors)
