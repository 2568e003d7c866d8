import threading

import numpy as np
import pytest

from aosim.backends.cpu.device import CPU
from aosim.backends.device import dense
from aosim.support.cores import Cores, split


def parts_of(count):
    found = []
    split(found.append, count)
    return sorted(found, key=lambda part: part.start)


@pytest.mark.parametrize(("cores", "count"), [(1, 5), (2, 5), (16, 100), (64, 3), (4, 0)])
def test_work_is_split_evenly_between_the_idle_cores(cores, count):
    with Cores(cores).one():
        parts = parts_of(count)
        assert parts == parts_of(count)  # the cores came back
    assert [x for part in parts for x in part] == list(range(count))
    assert len(parts) == max(1, min(cores, count))
    assert np.ptp([len(part) for part in parts]) <= 1
    assert parts_of(count) == [range(count)]


def test_a_core_that_another_thread_holds_is_left_to_it():
    cores = Cores(3)
    with cores.one(), cores.one():
        assert len(parts_of(10)) == 2


def test_the_parts_run_at_once_and_a_helpers_error_is_raised():
    both = threading.Barrier(2, timeout=60)

    def work(part):
        both.wait()
        if part.start:
            raise ValueError("the helper's")

    with Cores(2).one():
        with pytest.raises(ValueError, match="the helper's"):
            split(work, 2)
        assert len(parts_of(2)) == 2


@pytest.mark.parametrize("at_once", [1, 3])
def test_work_ahead_comes_in_order_and_no_further_ahead_than_asked(at_once):
    taken = []
    items = (taken.append(x) or x for x in range(20))
    for index, result in enumerate(Cores(2).ahead(lambda x: x * x, items, at_once)):
        assert result == index**2
        assert len(taken) == min(20, index + 1 + at_once)
    assert index == 19


def test_a_large_product_has_the_same_bits_on_any_cores():
    random = np.random.default_rng(0)
    values, vectors = (random.normal(size=(rows, 2000)).astype("f4") for rows in (1100, 2))
    matrix = CPU.matrix(dense(values))
    with Cores(3).one():
        product = matrix.apply(vectors, np.full((2, 1100), np.nan, "f4"))
    np.testing.assert_array_equal(product, matrix.apply(vectors))
    np.testing.assert_allclose(product, vectors @ values.T.astype(float), atol=1e-3)
