import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

import aosim
from aosim.campaign.measuring import Options, measure_files
from tests.support.series import autoregressive
from tests.support.systems import TINY, command, command_in_a_process, set_options, simulate, tiny


def test_help_imports_nothing_heavy():
    program = "import sys, aosim.cli.main; print({'numpy', 'numba', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
    assert "lifetime" in command_in_a_process("--help").stdout


def test_run_prints_its_table_and_keeps_progress_and_warnings_apart(tmp_path):
    done = command("run", "small", *set_options(TINY | {"name": "[red]x"}), cwd=tmp_path)
    assert done.returncode == 0
    case = aosim.open_result(tmp_path / "runs" / "small").cases[0]
    assert f"{case.median_contrast:.2e}" in done.stdout
    assert "[red]x" in done.stdout
    assert "s left" in done.stderr
    assert "Device: " in done.stderr
    assert "Warning: " in done.stderr
    assert "Warning" not in done.stdout


def test_model_compare_and_subtract(tmp_path):
    options = set_options(TINY | {"record.measurement": 1, "record.intensity": 1})
    run = simulate(tiny({"record": {"measurement": 1, "intensity": 1}}), tmp_path / "run")
    done = command("model", "small", *options, "--method", "monte-carlo", cwd=tmp_path)
    model = aosim.open_result(tmp_path / "runs" / "small-model")
    assert model.method == "monte-carlo"
    assert f"{model.cases[0].median_contrast:.2e}" in done.stdout
    assert "chance gives" in command("compare", "run", "--mode", "2,-1", cwd=tmp_path).stdout
    assert "÷" in command("subtract", "run", "--modes=2", "--window=0.1", cwd=tmp_path).stdout
    for name in "compare", "subtract":
        (entry,) = json.loads((tmp_path / "run" / f"{name}.json").read_text())["cases"]
        assert entry["name"] == run.cases[0].name
    report = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert report.index("Against the model") < report.index("Subtraction from telemetry")


def test_show(tmp_path):
    assert {"demo", "paper", "small"} <= set(command("show").stdout.split())
    shown = json.loads(command("show", "paper", "--json", "--set", "loop.rate=1 kHz").stdout)
    assert shown["loop"] == {"rate": 1000, "delay": 1.5}
    assert shown["sweep"]["star.magnitude"] == ["-inf", 8]
    assert (shown["derived"]["modes"], shown["costs"]["frames"]) == (2400, 2_600_000)
    (tmp_path / "shown.toml").write_text(command("show", "small").stdout)
    assert aosim.load(tmp_path / "shown.toml").telescope == aosim.load("small").telescope


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "smal"], "bundled names: "),
        (["run", "small", "--set", "star.magnitud=3"], "Did you mean star.magnitude"),
        (["run", "small", "--set", "seed"], "KEY=VALUE"),
        (["run", "small", "--device", "tpu"], "device"),
        (["run", "small", "--threads", "0"], "threads"),
        (["compare", "."], "holds no finished result"),
        (["show", "--set", "seed=1"], "needs a scenario"),
        (["lifetime", "cube.npy"], "--rate"),
        (["lifetime", "missing.npy", "--rate", "1"], "missing.npy: cannot be read"),
        (["lifetime", "text.fits", "--rate", "1"], "text.fits: cannot be read"),
        (["lifetime", "cut.fits", "--rate", "1"], "cut.fits: cannot be read"),
        (["lifetime", "flat.fits", "--rate", "1"], "has the shape (4, 4)"),
        (["lifetime", "cube.npy", "--rate", "1"], "no pixel has a finite value"),
        (["import", "text.fits"], "neither TIPTOP"),
    ],
)
def test_a_fault_gives_status_2_one_line_and_no_files(tmp_path, arguments, message):
    np.save(tmp_path / "cube.npy", np.full((50, 2, 2), np.nan))
    (tmp_path / "text.fits").write_text("not a FITS file")
    fits.writeto(tmp_path / "flat.fits", np.ones((4, 4)))
    fits.writeto(tmp_path / "cut.fits", np.ones((500, 4, 4)))
    (tmp_path / "cut.fits").write_bytes((tmp_path / "cut.fits").read_bytes()[:20_000])
    done = command(*arguments, cwd=tmp_path)
    assert done.returncode == 2
    *notices, error = done.stderr.splitlines()
    assert message in error
    # Only a fault in the pixels themselves comes after the work has begun.
    assert [x.split()[0] for x in notices] == ["Rate:", "Analysing"] * message.startswith(
        "no pixel"
    )
    assert not list(tmp_path.glob("runs/*"))


@pytest.mark.parametrize("name", ["cube.npy", "cube.fits", "SCALED.FIT", "cube.fits.gz"])
def test_lifetime_of_a_file_equals_that_of_its_array(tmp_path, name):
    cube = (40_000 + 500 * autoregressive(np.random.default_rng(1), 8, 4000, 15)).astype(np.uint16)
    cube = cube.reshape(-1, 3, 5)
    path = tmp_path / name
    if name.endswith("npy"):
        np.save(path, cube)
    else:
        data = cube if name.isupper() else cube.astype(np.float32)
        fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(data)]).writeto(path)
    if name.endswith("npy"):
        assert (
            command("lifetime", path, "--rate=0.5 kHz", "--out", tmp_path / "out").returncode == 0
        )
    else:
        measure_files([path], Options("0.5 kHz"), tmp_path / "out", False, lambda *_: None)
    expected = aosim.measure_lifetime(cube, 500)
    with fits.open(tmp_path / "out" / "maps.fits") as maps:
        np.testing.assert_allclose(maps["MEAN"].data, cube.mean(0))
        np.testing.assert_allclose(maps["LIFETIME"].data, expected.lifetime)
        np.testing.assert_allclose(maps["LIFETIME_ERR"].data, expected.error)


@pytest.mark.parametrize(
    ("number", "flags"),
    [
        (signal.SIGINT, []),
        (signal.SIGTERM, []),
        (signal.SIGKILL, []),
        (signal.SIGINT, ["--workers=1"]),
    ],
)
def test_an_interrupted_run_never_looks_finished(tmp_path, number, flags):
    options = [
        "run",
        "small",
        "--out",
        str(tmp_path),
        "--device=cpu",
        *flags,
        *set_options(TINY | {"record.strehl": 1}),
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "aosim", *options, "--set", "duration=300"],
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
        # Background jobs ignore it.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert any(line.startswith("Simulating") for line in process.stderr)
        os.killpg(process.pid, number)  # as a terminal does
        assert "Traceback" not in process.communicate(timeout=120)[1]
    assert process.returncode != 0
    assert [path for path in tmp_path.iterdir() if not path.name.startswith(".")] == []
    simulate(tiny(), tmp_path)
    assert not (tmp_path / ".unfinished").exists()
