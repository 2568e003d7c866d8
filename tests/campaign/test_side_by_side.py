import threading

import pytest

from aosim.campaign import side_by_side, tasks
from tests.support.systems import assert_identical, simulate, tiny

SEVERAL = {"realizations": 3, "sweep.loop.delay": [1, 2], "record.command": 3, "duration": 0.3}


@pytest.mark.parametrize(
    ("cores", "free", "together", "threads"),
    [(16, 64e9, 10, 2), (64, 256e9, 10, 7), (64, 5e9, 3, 22), (2, 24e9, 2, 1), (1, 24e9, 1, 1)],
)
def test_ten_tasks_fill_the_cores_as_far_as_memory_allows(cores, free, together, threads):
    needed = side_by_side.memory.PROGRAM_BYTES + 1e9
    assert side_by_side.tasks_at_once(10, cores, needed, free) == together
    assert side_by_side.threads_of(0, 10, together, cores) == threads


def test_the_last_round_shares_out_the_cores_that_are_left():
    assert [side_by_side.threads_of(x, 18, 16, 16) for x in (0, 15, 16, 17)] == [1, 1, 8, 8]


@pytest.mark.parametrize("cores", [2, 16, 64])
def test_tasks_run_together_by_default_with_the_same_bits(cores, tmp_path, monkeypatch):
    simulate(tiny(SEVERAL), tmp_path / "serial", threads=1)
    monkeypatch.setattr("aosim.support.machine.cores", lambda: cores)
    run = tasks.TaskRunner.run
    both = threading.Barrier(2, timeout=60)

    def meeting(*arguments):
        both.wait()  # which breaks unless another task is running
        return run(*arguments)

    monkeypatch.setattr(tasks.TaskRunner, "run", meeting)
    simulate(tiny(SEVERAL), tmp_path / "together")
    assert_identical(tmp_path / "serial", tmp_path / "together")
