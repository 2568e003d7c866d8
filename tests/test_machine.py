"""Other people's machines: their limits, their names and their settings."""

import os
import resource
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
from astropy import units
from astropy.io import fits

import aosim
from aosim.campaign import cluster
from aosim.model import prediction
from aosim.support import machine
from tests.support.systems import (
    TINY,
    Stop,
    command,
    command_in_a_process,
    predict,
    set_options,
    simulate,
    stop_at,
    tiny,
)
from tests.support.wavefronts import lopsided_mask

SECOND_VERSION = {
    "own": "0::/slurm/job/step",
    "slurm/job/memory.max": "3000000000",
    "slurm/job/memory.current": "1500000000",
    "slurm/job/memory.stat": "anon 1000000000\nactive_file 200000000\ninactive_file 300000000",
    "slurm/job/step/memory.max": "max",
    "slurm/job/step/cpu.max": "max 100000",
    "slurm/cpu.max": "250000 100000",
}
FIRST_VERSION = {
    "own": "5:memory:/job/step\n4:cpu,cpuacct:/job\n3:pids:/",
    "memory/job/memory.limit_in_bytes": "3000000000",
    "memory/job/memory.usage_in_bytes": "1000000000",
    "cpu/cpu.cfs_quota_us": "-1",
    "cpu/cpu.cfs_period_us": "100000",
    "cpu/job/cpu.cfs_quota_us": "300000",
    "cpu/job/cpu.cfs_period_us": "100000",
}


@pytest.mark.parametrize("files", [FIRST_VERSION, SECOND_VERSION])
def test_the_limits_of_nested_cgroups_apply(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    assert (machine.cores(), machine.free_memory()) == (3, 2e9)
    with pytest.raises(aosim.InputError, match=r"2\.0 GB is free.*--mem"):
        simulate(aosim.load("paper", {"telescope.pixels": 1024}))


def test_a_limit_of_address_space_is_named(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))

    options = "--device=cpu", "--set=telescope.pixels=700"
    done = command_in_a_process("run", "paper", *options, cwd=tmp_path, preexec_fn=limit)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "ulimit -v" in done.stderr


def test_running_out_of_memory_is_one_line():
    program = """
import sys, aosim, aosim.cli.main
aosim.load = lambda *_: bytearray(1 << 60)
sys.argv[1:] = "show", "small"
aosim.cli.main.main()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "out of memory" in done.stderr


def test_the_model_takes_the_threads_that_fit(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 64)
    monkeypatch.setattr(machine, "free_memory", lambda: int(8e9))
    assert 32 < prediction.fitting_threads(tiny(), "closed-form", 64) < 64
    assert predict(tiny()).cases[0].median_contrast > 0


def test_workers_start_only_if_they_have_a_task_and_fit(monkeypatch):
    def connect(device, threads, workers, scheduler):
        raise Stop(workers)

    monkeypatch.setattr(cluster, "connect", connect)
    with pytest.raises(Stop, match=r"^2$"):
        simulate(tiny({"realizations": 8}), workers=500)
    monkeypatch.setattr(machine, "free_memory", lambda: int(3e9))
    with pytest.raises(aosim.InputError, match=r"no more than --workers [3-7]\b"):
        simulate(tiny({"realizations": 400}), workers=50)


def test_a_users_matplotlib_settings_change_nothing(tmp_path, real_figures):
    from aosim.support.figures import Curve, Plot, plot_figure

    axis = aosim.sensitivity.legendre_high_pass([1, 2, 3], 1, 1)
    plots = [Plot("λ/D", "y", [Curve("a_b", axis, axis, 0)])]
    with matplotlib.rc_context({"text.usetex": True, "savefig.facecolor": "k", "font.size": 40}):
        drawn = plot_figure(plots)
        assert matplotlib.rcParams["font.size"] == 40
    assert drawn == plot_figure(plots)


def test_results_outlive_a_report_that_cannot_be_drawn(tmp_path):
    broken = os.environ | {"MPLBACKEND": "no such thing"}
    done = command_in_a_process(
        "run", "small", "--device=cpu", *set_options(TINY), cwd=tmp_path, env=broken
    )
    assert done.returncode == 0
    assert "report could not be drawn" in done.stderr
    assert "Report:" not in done.stdout
    assert aosim.open_result(tmp_path / "runs" / "small").cases[0].strehl > 0.5


def test_odd_names_stay_out_of_terminals_and_folders(tmp_path):
    options = set_options(TINY | {"sweep.name": r'["a\u001b[2Jb\u009b", "NUL", "com1.5"]'})
    for done in (command(x, "small", *options, cwd=tmp_path) for x in ("show", "model")):
        assert done.returncode == 0
        assert not {"\x1b", "\x9b"} & set(done.stdout + done.stderr)
    result = aosim.open_result(tmp_path / "runs" / "small-model")
    assert [case.name for case in result.cases] == ["a_2Jb", "_NUL", "_com1.5"]


def test_files_whose_names_are_not_utf8_run_and_resume(tmp_path, monkeypatch, real_figures):
    home = tmp_path / os.fsdecode(b"caf\xe9")
    home.mkdir()
    fits.writeto(home / "pupil.fits", lopsided_mask(40))
    path = home / os.fsdecode(b"\xe9t\xe9.toml")
    path.write_text('telescope.pupil = "pupil.fits"\nrecord.strehl = 9\nstar.magnitude = 5')
    scenario = aosim.load(path, TINY | {"duration": 1.5})
    monkeypatch.setenv("AOSIM_CHECKPOINT_SECONDS", "0")
    with pytest.raises(Stop):
        simulate(scenario, home / "out", threads=1, progress=stop_at(2500))
    simulate(scenario, home / "out", resume=True)
    assert aosim.open_result(home / "out").scenario.telescope == scenario.telescope
    assert (home / "out" / "report.html").read_text(encoding="utf-8")


def test_every_hdu_has_its_unit(tmp_path):
    simulate(tiny({"controller.kind": "wiener"}), tmp_path)
    found = {}
    for path in tmp_path.rglob("*.fits"):
        with fits.open(path) as file:
            found |= {x.name: units.Unit(x.header["BUNIT"], format="fits") for x in file}
    assert (found["PSD"], found["CONTRAST"], found["IMAGINARY"]) == (1 / units.Hz, "", "")


def test_streams_are_on_the_disk_before_a_checkpoint_counts_them(tmp_path, monkeypatch):
    synced = set()
    unsynced = []

    def sync(descriptor):
        if "loops-" in Path(f"/proc/self/fd/{descriptor}").readlink().name:
            files = [x for x in tmp_path.glob("**/*.zarr/**/*") if x.is_file()]
            unsynced.append([x for x in files if x.stat().st_ino not in synced])
        synced.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", sync)
    monkeypatch.setenv("AOSIM_CHECKPOINT_SECONDS", "0")
    simulate(tiny({"record.command": 1, "duration": 1.5}), tmp_path, threads=1)
    assert unsynced
    assert not any(unsynced)


@pytest.mark.parametrize(
    ("line", "extra"),
    [("CUDA Version: 12.4", "cuda12"), ("KMD Version: 610.1  CUDA UMD Version: 13.3", "cuda13")],
)
def test_the_makefile_finds_the_drivers_cuda(line, extra, tmp_path):
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '| NVIDIA-SMI  {line} |'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    line = ["make", "--dry-run", "test", f"VENV={tmp_path}/venv"]
    printed = subprocess.check_output(line, cwd=Path(__file__).parents[1], env=environment)
    assert f"[test,{extra}]" in printed.decode()
