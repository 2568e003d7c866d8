import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aosim.backends.cpu import panels
from aosim.backends.cpu.device import CPU
from aosim.backends.cpu.panels import PairMixing, PanelProduct
from aosim.backends.device import Factor, Submatrix
from aosim.support.cores import Cores


@given(st.integers(3, 90), st.integers(1, 70), st.integers(1, 40))
def test_product_equals_the_dense_one_whatever_the_batch(height, width, count):
    random = np.random.default_rng([height, width, count])
    dense = np.zeros((height, width))
    parts = []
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


def mixing_and_matrix(random, size):
    order = random.permutation(size)
    partners = np.arange(size)
    first = order[: size // 3]
    second = order[size // 3 : 2 * (size // 3)]
    partners[first] = second
    partners[second] = first
    own, other = random.normal(size=(2, size))
    return PairMixing(partners, own, other), np.diag(own) + other[:, None] * np.eye(size)[partners]


def twins_and_matrix(random, height, width):
    """A factor whose first two or three submatrices share their values."""
    count = random.integers(2, 4)
    values = np.triu(random.normal(size=(height // 4, width // 2)))
    rows = random.permutation(height)[: 4 * len(values)].reshape(4, -1)
    dense = np.zeros((height, width))
    parts = []
    for index, own in enumerate(rows):
        shared = values if index < count else values[::-1].copy()
        parts.append(Submatrix(own, random.permutation(width)[: width // 2], shared))
        dense[np.ix_(own, parts[-1].columns)] = shared
    return Factor(dense.shape, parts), dense


@pytest.mark.parametrize("is_large", [False, True])
@given(st.lists(st.integers(4, 130), min_size=3, max_size=3), st.integers(1, 40))
def test_a_chain_with_mixing_and_shared_values_equals_the_dense_one(is_large, sizes, count):
    random = np.random.default_rng([*sizes, count])
    (before, a), (after, d) = (mixing_and_matrix(random, size) for size in sizes[::2])
    (first, b), (second, c) = (twins_and_matrix(random, sizes[x + 1], sizes[x]) for x in (0, 1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(panels, "_LARGE_BYTES", 0 if is_large else np.inf)
        there = PanelProduct(first, second, before=before, after=after)
    vectors = random.normal(size=(count, sizes[0])).astype(np.float32)
    with Cores(3).one():
        product = there.apply(vectors)
    expected = vectors @ (d @ c @ b @ a).T
    np.testing.assert_allclose(product, expected, atol=1e-5 * abs(expected).max())
    np.testing.assert_array_equal(there.apply(vectors[-1:]), product[-1:])


def test_a_mixings_transpose_is_its_matrixs():
    mixing, matrix = mixing_and_matrix(np.random.default_rng(0), 20)
    identity = Factor((20, 20), [Submatrix(np.arange(20), np.arange(20), np.eye(20))])
    product = PanelProduct(identity, after=mixing.transposed()).apply(np.eye(20, dtype="f4"))
    np.testing.assert_allclose(product, matrix, atol=1e-6)


def test_arrays_that_the_kernel_would_misread_are_refused():
    matrix = CPU.matrix(Factor((4, 4), [Submatrix(np.arange(4), np.arange(4), np.eye(4))]))
    for vectors in (np.ones((2, 4)), np.ones((2, 5), "f4"), np.ones((2, 8), "f4")[:, ::2]):
        with pytest.raises(ValueError, match="contiguous float32"):
            matrix.apply(vectors)
