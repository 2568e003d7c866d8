import errno
import subprocess
import sys
from pathlib import Path

import pytest
import xarray

import aosim
from aosim.results import archives
from aosim.scenario.writing import to_toml
from tests.support.controllers import Integrator
from tests.support.systems import Stop, assert_identical, dataset, simulate, stop_at, tiny

RUN = {
    "duration": 4.5,
    "realizations": 3,
    "loop.delay": 1.2,
    "mirror.dither": "1 nm",
    "atmosphere.outer_scale": "inf",
    "sweep.controller.kind": ["integrator", "predictor"],
    "record": {"pseudo_open_loop": 7, "intensity": 300, "average_intensity": True},
}
SET = {"duration": 2, "record.command": 1, "randomize.atmosphere.r0": {"uniform": [0.1, 0.2]}}


@pytest.fixture(autouse=True)
def frequent_checkpoints(monkeypatch):
    monkeypatch.setenv("AOSIM_CHECKPOINT_SECONDS", "0")


def die(tmp_path, keys, signal, pattern, count, *arguments):
    """Returns the frame that it said it resumed from."""
    (tmp_path / "small.toml").write_text(to_toml(tiny(keys)))
    options = [tmp_path / "small.toml", "--out", tmp_path / "out", "--resume", "--device", "cpu"]
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "tests.support.dying",
            signal,
            pattern,
            str(count),
            *arguments,
            *options,
        ],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode in (-9, 130, 143), done.stderr
    assert "Traceback" not in done.stderr
    return int(done.stderr.partition(", from ")[2].partition("\n")[0].replace(",", "") or 0)


def test_a_run_killed_again_and_again_ends_as_an_unbroken_one(tmp_path):
    starts = []
    for point in [
        ("SIGKILL", r"loops-0-0\.npz", 2),
        ("SIGINT", r"pseudo_open_loop/c/1/2/0", 1),
        ("SIGKILL", r"totals-0\.npz", 1),
        ("SIGTERM", r"loops-0-2\.npz", 2),
        ("SIGKILL", r"out/report\.html", 1),
    ]:
        starts.append(die(tmp_path, RUN, *point, "run", "--threads=1"))  # so, in this order
        with pytest.raises(aosim.InputError, match="no finished result"):
            aosim.open_result(tmp_path / "out")
    assert starts == sorted(starts)
    assert len(set(starts)) >= 4
    simulate(tiny(RUN), tmp_path / "out", resume=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("AOSIM_CHECKPOINT_SECONDS")
        simulate(tiny(RUN), tmp_path / "unbroken")
    assert_identical(tmp_path / "out", tmp_path / "unbroken")


def test_a_killed_data_set_and_its_killed_extension_end_as_an_unbroken_one(tmp_path):
    whole = dataset(SET, tmp_path / "unbroken", 4).load()
    die(tmp_path, SET, "SIGKILL", r"command/c/1/11/0", 1, "dataset", "--episodes=3")
    assert not (tmp_path / "out" / "episodes.zarr").exists()
    xarray.testing.assert_identical(
        dataset(SET, tmp_path / "out", 2, resume=True), whole.isel(episode=[0, 1])
    )
    die(tmp_path, SET, "SIGKILL", r"out/episodes\.zarr/command/c/3", 1, "dataset", "--episodes=4")
    so_far = xarray.open_zarr(tmp_path / "out" / "episodes.zarr")
    xarray.testing.assert_identical(so_far, whole.isel(episode=[0, 1]))
    xarray.testing.assert_identical(dataset(SET, tmp_path / "out", 4, resume=True), whole)
    assert not list((tmp_path / "out").rglob("*.partial"))


def test_a_full_disk_and_a_damaged_checkpoint(tmp_path, monkeypatch):
    scenario = tiny({"duration": 6})
    write = archives.np.lib.format.write_array
    calls = []

    def fill_up(*arguments, **options):
        calls.append(None)
        if len(calls) > 80:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(archives.np.lib.format, "write_array", fill_up)
        with pytest.raises(aosim.SimulationError, match=r"No space left.*--resume"):
            simulate(scenario, tmp_path / "out")
    with pytest.raises(Stop) as stopped:
        simulate(scenario, tmp_path / "out", resume=True, progress=stop_at(0))
    assert stopped.value.args[0] > 0
    (checkpoint,) = (tmp_path / "out").rglob("loops-*.npz")
    data = bytearray(checkpoint.read_bytes())
    data[len(data) // 2] ^= 1
    checkpoint.write_bytes(data)
    with pytest.warns(aosim.AosimWarning) as caught:
        aosim.simulate(scenario, tmp_path / "out", resume=True, device="cpu")
    assert "is damaged" in str(caught[0].message)
    simulate(scenario, tmp_path / "unbroken")
    assert_identical(tmp_path / "out", tmp_path / "unbroken")


def test_a_users_controller_resumes_and_nothing_else_does(tmp_path):
    scenario = tiny({"duration": 2.5})
    out = tmp_path / "out"
    with pytest.raises(Stop):
        simulate(scenario, out, controller=Integrator(0.4), threads=1, progress=stop_at(4000))
    for other, options, message in [
        (scenario, {}, "unfinished work.*--resume"),
        (
            tiny({"duration": 2.5, "star.magnitude": 4}),
            {"resume": True},
            r"changed in star\.magnitude\.",
        ),
        (scenario, {"resume": True, "controller": Integrator(0.5)}, "another controller"),
    ]:
        with pytest.raises(aosim.InputError, match=message):
            simulate(other, out, **{"controller": Integrator(0.4)} | options)
    with pytest.raises(aosim.InputError, match="begun by aosim run"):
        dataset(SET, out, 1, resume=True)
    seen = []
    simulate(
        scenario, out, controller=Integrator(0.4), resume=True, progress=lambda *x: seen.append(x)
    )
    assert seen[0][0] > 0
    assert seen[-1] == (5000, 5000)
    simulate(scenario, tmp_path / "unbroken", controller=Integrator(0.4), resume=True)
    assert_identical(out, tmp_path / "unbroken")
    # A finished run is returned as it is, unless the scenario is another.
    assert simulate(
        scenario, out, controller=Integrator(0.4), resume=True, progress=stop_at(0)
    ).cases
    with pytest.raises(aosim.InputError, match="changed in"):
        simulate(scenario, out, resume=True)
