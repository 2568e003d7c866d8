"""What a real card needs, beyond the right numbers."""

import copy

import numpy as np
import pytest

import aosim
from aosim.backends.device import TRANSFER_BYTES
from aosim.campaign import gpu_check
from aosim.campaign.devices import choose_device
from aosim.env import LoopEnv
from tests.support.systems import dataset, simulate, tiny


def test_a_checkpoint_and_a_replay_buffer_pin_no_more_memory(gpu, tmp_path, monkeypatch):
    pool = gpu.xp.get_default_pinned_memory_pool()
    sizes = []

    def allocate(size):
        sizes.append(size)
        return pool.malloc(size)

    gpu.xp.cuda.set_pinned_memory_allocator(allocate)
    try:
        values = np.arange(3 * TRANSFER_BYTES // 8 + 5.0)
        np.testing.assert_array_equal(gpu.fetch(gpu.upload(values)[::-1]), values[::-1])
        assert not sizes
        monkeypatch.setenv("AOSIM_CHECKPOINT_SECONDS", "0")
        simulate(tiny({"duration": 0.4, "science.sampling": 4}), tmp_path, device="gpu")
        assert [x for x in sizes if x > 1 << 21] == [TRANSFER_BYTES]
    finally:
        gpu.xp.cuda.set_pinned_memory_allocator(pool.malloc)
    kept = LoopEnv(tiny(), device="gpu").reset(seed=1)[0]
    assert (kept if kept.base is None else kept.base).flags.owndata


def test_plans_outlast_a_reset_and_not_a_job(gpu, tmp_path):
    loop = aosim.Loop(tiny(), device="gpu")
    loop.reset(1)
    with gpu.select():
        plans = gpu.xp.fft.config.get_plan_cache()
    before = {id(node.plan): node.plan for _, node in plans}
    loop.reset(1)
    assert {id(node.plan) for _, node in plans} == set(before)
    assert before
    left = []
    keys = {"duration": 0.21, "record.command": 9}
    dataset(keys, tmp_path, 1, device="gpu", progress=lambda *_: left.append(plans.get_curr_size()))
    assert plans.get_curr_size() == 0 < max(left)


@pytest.mark.parametrize(("has_context", "visited"), [(0, [1]), (7, [1, 0])])
def test_another_card_is_not_opened(gpu, monkeypatch, has_context, visited):
    second = copy.copy(gpu)
    seen = []
    second._card = gpu.xp.cuda.Device(1)
    monkeypatch.setattr(gpu.xp.cuda.runtime, "setDevice", seen.append)
    monkeypatch.setattr(gpu.xp.cuda.driver, "ctxGetCurrent", lambda: has_context)
    with second.select():
        pass
    assert seen == visited


@pytest.mark.parametrize(("major", "cure"), [(6, r"\[cuda12\]"), (3, "newer card")])
def test_an_old_card_is_told_so(gpu, monkeypatch, major, cure):
    facts = {"name": b"Old", "major": major, "minor": 1}
    monkeypatch.setattr(gpu.xp.cuda.runtime, "getDeviceProperties", lambda _: facts)
    monkeypatch.setattr(gpu.xp.cuda.runtime, "runtimeGetVersion", lambda: 13000)
    with pytest.raises(aosim.InputError, match=f"too old.*{cure}") as caught:
        choose_device("gpu")
    assert "[cuda13]" not in str(caught.value)


def test_a_card_that_computes_wrongly_is_found_out_once(gpu, tmp_path, monkeypatch):
    def wrong(self, spectrum, power):
        right(self, spectrum * np.float32(1.01), power)

    right = type(gpu).add_power
    monkeypatch.setenv("AOSIM_CACHE", str(tmp_path))
    monkeypatch.setattr(type(gpu), "add_power", wrong)
    with pytest.warns(aosim.AosimWarning, match="differ from the CPU's.*Running on the CPU"):
        assert choose_device("auto").kind == "cpu"
    monkeypatch.setattr(gpu_check, "_difference", None)  # the verdict is remembered
    with pytest.raises(aosim.InputError, match="differ from the CPU's"):
        choose_device("gpu")


def test_the_first_check_uses_every_kernel_and_leaves_room_for_rounding(gpu, monkeypatch):
    kind = type(gpu._kernels["fold"])
    used = set()
    launch = kind.__call__
    monkeypatch.setattr(kind, "__call__", lambda x, *rest: (used.add(x._name), launch(x, *rest)))
    assert max(gpu_check._difference(gpu, x) for x in gpu_check._SYSTEMS.values()) < 2e-4
    assert used == set(gpu._kernels)
