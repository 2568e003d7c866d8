"""A loop that fails must say so, with the time and the cause."""

import json
import re

import numpy as np
import pytest
import xarray
from astropy.io import fits

import aosim
from aosim.campaign import planning
from aosim.model.comparing import compare
from tests.support.systems import (
    TINY,
    Stop,
    assert_identical,
    command,
    dataset,
    record,
    set_options,
    simulate,
    stop_at,
    tiny,
)

PYRAMID = {"sensor": {"kind": "pyramid", "modulation": 0}, "controller.gain": 0.4, "settle": 0.05}
LENSLETS = {"sensor": {"kind": "shack-hartmann", "read_noise": 1}, "controller.gain": 0.4}
FAINT_SWEEP = LENSLETS | {"sweep.star.magnitude": [5, 14], "record.command": 10}


def lock_warnings(case):
    return [x for x in case.warnings if "lock" in x]


def test_a_loss_in_mid_run_is_dated():
    storm = [{"time": 0.3, "r0": 0.16}, {"time": 0.31, "r0": 0.008}]
    (case,) = simulate(tiny(PYRAMID | {"atmosphere.changes": storm})).cases
    (warning,) = lock_warnings(case)
    assert 0.3 <= float(re.search(r"lost lock at ([\d.]+) s", warning)[1]) < 0.35
    assert "saturation" in warning
    assert not lock_warnings(simulate(tiny(PYRAMID)).cases[0])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (LENSLETS | {"star.magnitude": 9.5}, "noise"),
        ({"mirror": {"kind": "actuators", "stroke": "20 nm"}, "atmosphere.r0": 0.1}, "stroke"),
    ],
)
def test_the_likeliest_cause_is_named(keys, cause):
    (warning,) = lock_warnings(simulate(tiny(keys)).cases[0])
    assert cause in warning
    assert "saturat" not in warning


def test_piston_between_petals_is_that_of_the_recorded_phase(tmp_path):
    y, x = np.indices((96, 96)) - 47.5
    fits.writeto(
        tmp_path / "pupil.fits", 1.0 * ((np.hypot(x, y) < 48) & (abs(x) > 12) & (abs(y) > 12))
    )
    keys = PYRAMID | {"telescope.pupil": tmp_path / "pupil.fits", "atmosphere.r0": 0.05}
    streams, result = record(keys | {"record.phase": 1}, tmp_path / "out")
    weighted = (streams.phase[0, 100:] * streams.pupil).values.reshape(-1, 2, 12, 2, 12)
    pistons = weighted.sum(axis=(2, 4)) / (float(streams.pupil.sum()) / 4)
    (case,) = aosim.open_result(tmp_path / "out").cases
    assert case.petal_rms == pytest.approx(pistons.var(axis=(1, 2)).mean() ** 0.5, 0.02)
    assert case.petal_rms == result.cases[0].petal_rms
    assert any("petals" in warning for warning in case.warnings)
    assert simulate(tiny()).cases[0].petal_rms == 0


def test_sparse_modulation_is_refused_or_warned_of():
    keys = {"sensor": {"kind": "pyramid", "modulation": 6}}
    with pytest.raises(aosim.InputError, match=r"sensor\.modulation_points"):
        aosim.load("small", keys | {"sensor.modulation_points": 12})
    with pytest.warns(aosim.AosimWarning, match=r"sensor\.modulation_points"):
        aosim.load("small", keys | {"sensor.modulation_points": 16})


def test_the_other_cases_outlive_one_that_diverges(tmp_path, monkeypatch):
    with pytest.raises(aosim.SimulationError, match=r"magnitude=14 diverged.*noise") as caught:
        simulate(tiny(FAINT_SWEEP), tmp_path / "whole")
    result = aosim.open_result(tmp_path / "whole")
    summary = tmp_path / "whole" / "summary.json"
    (alone,) = simulate(tiny(LENSLETS)).cases
    np.testing.assert_allclose(result.cases[0].contrast, alone.contrast, 1e-3)
    assert [x.name for x in caught.value.result.cases] == ["magnitude=5"]
    assert [x["name"] for x in json.loads(summary.read_text())["failed_cases"]] == ["magnitude=14"]
    assert result.failed_cases[0].reason in str(caught.value)
    assert "magnitude=14" in (tmp_path / "whole" / "report.html").read_text(encoding="utf-8")
    assert np.isfinite(xarray.open_zarr(tmp_path / "whole/magnitude=5/streams.zarr").command).all()
    assert not (tmp_path / "whole" / "magnitude=14").exists()
    with pytest.warns(aosim.AosimWarning):
        assert [x.model.name for x in compare(result)] == ["magnitude=5"]

    monkeypatch.setenv("AOSIM_CHECKPOINT_SECONDS", "0")
    with pytest.raises(Stop):
        simulate(tiny(FAINT_SWEEP | {}), tmp_path / "broken", threads=1, progress=stop_at(2200))
    with pytest.raises(aosim.SimulationError, match="diverged"):
        simulate(tiny(FAINT_SWEEP), tmp_path / "broken", resume=True)
    assert_identical(tmp_path / "whole", tmp_path / "broken")


def test_the_command_prints_the_others_and_exits_with_1(tmp_path):
    keys = TINY | {"sensor.kind": "shack-hartmann", "sensor.read_noise": 1, "controller.gain": 0.4}
    options = set_options(keys | {"sweep.star.magnitude": [5, 14]})
    done = command("run", "small", "--device=cpu", *options, cwd=tmp_path)
    assert done.returncode == 1
    assert re.search(r"mag 5 .*e-0.*\n.*magnitude=14 +failed", done.stdout)
    assert done.stderr.splitlines()[-1].startswith("Error: The loop of case magnitude=14")


def test_a_data_set_lists_the_episodes_that_lost_lock(tmp_path):
    keys = PYRAMID | {"randomize.atmosphere.r0": {"choice": [0.01, 0.2]}, "record.strehl": 100}
    dataset(keys | {"duration": 0.2}, tmp_path, 2)
    episodes = dataset(keys | {"duration": 0.2}, tmp_path, 6, resume=True)
    listed = json.loads((tmp_path / "summary.json").read_text())["troubled_episodes"]
    assert list(map(int, listed)) == np.flatnonzero(episodes.r0 < 0.1).tolist() != []


def test_the_case_that_outlives_the_first_keeps_its_own_star():
    with pytest.raises(aosim.SimulationError) as caught:
        simulate(tiny(LENSLETS | {"sweep.star.magnitude": [14, 5]}))
    (alone,) = simulate(tiny(LENSLETS)).cases
    np.testing.assert_allclose(caught.value.result.cases[0].contrast, alone.contrast, 1e-3)


RUNAWAY = {
    "telescope.diameter": 1,
    "mirror.actuators": 6,
    "mirror": {"kind": "actuators", "shift": [0.552, 0]},
    "atmosphere.r0": 0.25,
    "star.magnitude": 4,
    "controller.gain": 0.4,
    "settle": 0.05,
}


@pytest.mark.parametrize("duration", [0.15, 1])
def test_a_runaway_is_caught_with_the_ideal_sensor_too(duration):
    keys = RUNAWAY | {"duration": duration}
    (warning,) = lock_warnings(simulate(tiny(keys)).cases[0])
    assert "shift or rotation" in warning


def test_a_faint_star_that_works_is_left_in_peace():
    keys = {
        "telescope.diameter": 1.6,
        "sensor": {"kind": "shack-hartmann", "wavelength": "700 nm", "slopes": "normalised"},
        "science.wavelength": "1650 nm",
        "loop.rate": 300,
        "star.magnitude": 13.5,
        "controller.training": 6,
        "duration": 4,
        "settle": 1,
    }
    (case,) = simulate(tiny(keys)).cases
    assert 0.3 < case.strehl < np.exp(-2 * (700 / 1650) ** 2)  # over 2 rad² at the sensor
    assert not lock_warnings(case)


@pytest.mark.parametrize("together", [1, 3])
def test_a_data_set_publishes_its_good_episodes_and_marks_the_others(
    together, tmp_path, monkeypatch
):
    monkeypatch.setattr(planning, "alone", lambda case, kind: planning.Batch([case], together, 50))
    keys = {"duration": 0.25, "record.command": 5, "controller.gain": 0.4}
    keys |= {
        "randomize.sensor.gain": {"choice": [1, 2]},
        "randomize.loop.delay": {"choice": [1, 3]},
    }
    dataset(keys, tmp_path, 4)
    episodes = dataset(keys, tmp_path, 9, resume=True)
    is_unstable = ((episodes.sensor_gain == 2) & (episodes.delay == 3)).values
    assert 0 < is_unstable.sum() < 9
    np.testing.assert_array_equal(episodes.troubled, is_unstable)
    assert np.isnan(episodes.command[is_unstable]).all()
    assert np.isfinite(episodes.command[~is_unstable]).all()
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["diverged_episodes"] == np.flatnonzero(is_unstable).tolist()
