from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import aosim
from aosim.support import cache
from aosim.system.preparing import design_controllers
from tests.support.systems import instrument

VALUES = np.arange(5000.0)


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("AOSIM_CACHE", str(tmp_path))


def fetch(builds, inputs=1):
    def build():
        builds.append(inputs)
        return {"values": VALUES * inputs}

    np.testing.assert_array_equal(cache.cached("test", inputs, build)["values"], VALUES * inputs)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:9000] + b"\x07" + b[9001:]],
    ids=["emptied", "cut", "flipped"],
)
def test_a_damaged_entry_is_rebuilt_once(tmp_path, damage):
    builds = []
    fetch(builds)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    fetch(builds)
    fetch(builds)
    assert len(builds) == 2


def test_stale_entries_are_not_used(tmp_path, monkeypatch):
    builds = []
    fetch(builds, 1)
    fetch(builds, 2)
    one, other = tmp_path.iterdir()
    one_bytes = one.read_bytes()
    one.write_bytes(other.read_bytes())
    other.write_bytes(one_bytes)
    fetch(builds, 1)
    monkeypatch.setattr(cache, "_code_version", lambda: "next release")
    fetch(builds, 1)
    assert builds == [1, 2, 1, 1]


def test_concurrent_runs_share_it(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: fetch([]), range(32)))
    assert len(list(tmp_path.iterdir())) == 1


def test_old_entries_are_pruned_and_other_files_kept(tmp_path, monkeypatch):
    (tmp_path / "mine.npz").write_bytes(bytes(200_000))
    monkeypatch.setattr(cache, "_MOST_BYTES", 100_000)
    for inputs in range(5):
        fetch([], inputs)
    assert len(list(tmp_path.glob("aosim-*"))) in (2, 3)
    assert (tmp_path / "mine.npz").exists()


def test_an_unwritable_cache_only_warns(tmp_path, monkeypatch):
    (tmp_path / "file").write_text("")
    monkeypatch.setenv("AOSIM_CACHE", str(tmp_path / "file"))
    with pytest.warns(aosim.AosimWarning, match="AOSIM_CACHE"):
        fetch([])


def test_a_design_is_never_served_to_another_system():
    def gains(changes):
        return design_controllers([instrument(changes)], 1)[0].gains

    base = gains({})
    for changes in (
        {"seed": 2},
        {"telescope.diameter": 2},
        {"telescope.obscuration": 0.2},
        {"telescope.pixels": 25},
        {"atmosphere.zenith_angle": 30},
        {"atmosphere.outer_scale": 10},
        {"atmosphere.layers": [{"speed": 5}]},
        {"star.zero_point": 1e9},
        {"sensor.wavelength": "600 nm"},
        {"sensor.spatial_filter": False},
        {"loop.rate": 1500},
        {"loop.delay": 2},
        {"controller.training": 1.5},
    ):
        assert not np.array_equal(gains(changes), base), changes
