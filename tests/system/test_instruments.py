"""Real instruments in the whole loop."""

import numpy as np
import pytest
import xarray
from astropy.io import fits

import aosim
from aosim.campaign.subtracting import subtract_folder
from aosim.scenario.cases import instrument_of
from tests.support.systems import (
    Stop,
    assert_identical,
    dataset,
    predict,
    record,
    simulate,
    stop_at,
    tiny,
)
from tests.support.wavefronts import lopsided_mask
from validation.instruments import error_budget

PYRAMID = {"sensor": {"kind": "pyramid", "modulation": 1}, "duration": 0.3}
REAL = PYRAMID | {
    "mirror.stroke": "0.5 um",
    "science.coronagraph": "lyot",
    "aberrations": {"static": "20 nm", "drifting": "9 nm", "drift_time": 0.1},
}


@pytest.fixture
def pupil(tmp_path):
    fits.writeto(tmp_path / "pupil.fits", lopsided_mask(60))
    return {"telescope.pupil": tmp_path / "pupil.fits"}


@pytest.mark.parametrize("kind", ["pyramid", "shack-hartmann"])
def test_a_real_sensors_loop_leaves_its_error_budget_under_both_controllers(kind, tmp_path):
    """In turbulence that is weak enough for the sensor to be linear."""
    keys = {"sensor.kind": kind, "atmosphere.r0": 1.6, "star.magnitude": 1, "record.phase": 2}
    keys |= {"sweep.controller.kind": ["integrator", "predictor"], "controller.training": 3}
    for case in simulate(tiny(keys | {"duration": 2.2}), tmp_path).cases:
        streams = xarray.open_zarr(tmp_path / case.name / "streams.zarr")
        variance = streams.phase.values[0, 200:, streams.pupil.values].var(axis=0)
        scatter = aosim.measure_lifetime(variance[:, None], 1000)
        # The budget's 48 spaced segments sample the same scatter for about as long as the run.
        error = np.sqrt(2 * scatter.variance * scatter.lifetime / 2).item()
        budget = error_budget(case, 48)
        assert min(budget["Aliasing"], budget["Lag"] + budget["Noise"]) > 3 * error
        # The budget also has the turbulence that is too fine for the grid, and so for the stream.
        on_the_grid = sum(budget.values()) - instrument_of(case.setup).unresolved_variance()[0]
        assert variance.mean() == pytest.approx(on_the_grid, abs=3 * error)


def test_other_cases_threads_and_a_resume_change_nothing(pupil, tmp_path, monkeypatch):
    keys = pupil | REAL | {"detector.exposure": "5 ms", "record.sensor_image": 50, "duration": 1}
    scenario = tiny(keys | {"sweep.star.magnitude": [4, 6]})
    both = simulate(scenario, tmp_path / "whole", threads=2)
    alone = simulate(tiny(keys | {"star.magnitude": 6}), tmp_path / "alone", threads=1)
    np.testing.assert_allclose(alone.cases[0].lifetime, both.cases[1].lifetime, 1e-3)
    one, other = (
        xarray.open_zarr(tmp_path / x / "streams.zarr").counts
        for x in ("alone/small", "whole/magnitude=6")
    )
    assert (one != other).mean() < 1e-3

    monkeypatch.setenv("AOSIM_CHECKPOINT_SECONDS", "0")
    with pytest.raises(Stop):
        simulate(scenario, tmp_path / "broken", threads=1, progress=stop_at(3000))
    original = pupil["telescope.pupil"].read_bytes()
    fits.writeto(pupil["telescope.pupil"], lopsided_mask(60)[::-1], overwrite=True)
    with pytest.raises(aosim.InputError, match="contents of its pupil"):
        simulate(scenario, tmp_path / "broken", resume=True)
    pupil["telescope.pupil"].write_bytes(original)
    simulate(scenario, tmp_path / "broken", resume=True)
    assert_identical(tmp_path / "whole", tmp_path / "broken")

    pupil["telescope.pupil"].unlink()
    assert aosim.open_result(tmp_path / "whole").cases[1].strehl == both.cases[1].strehl


def test_a_stepped_loop_and_a_data_set_have_the_same_instrument(tmp_path):
    keys = REAL | {
        "mirror.stroke": "inf",
        "controller.gain": 0.3,
        "record": {"sensor_image": 1, "intensity": 1, "command": 1},
    }
    episode = dataset(keys, tmp_path, 1).isel(episode=0)
    loop = aosim.Loop(tiny(keys))
    frame = loop.reset(1)
    for _ in range(40):
        frame = loop.step(0.3 * frame.measurement, incremental=True)
    for name in "sensor_image", "intensity", "command":
        expected = episode[name][40].values
        np.testing.assert_allclose(getattr(frame, name), expected, 0, 1e-4 * expected.max())
    assert episode.modes.shape == (loop.modes, 24, 24)


@pytest.mark.parametrize("filtered", [False, True])
def test_only_the_camera_sees_the_aberrations(filtered, tmp_path):
    keys = {
        "atmosphere.r0": 1e5,
        "star.magnitude": "-inf",
        "aberrations.static": "30 nm",
        "controller.gain": 0.3,
    }
    streams, result = record(
        keys | {"science.spatial_filter": filtered, "record.command": 100}, tmp_path
    )
    assert abs(streams.command).max() < 1e-11
    variance = (2 * np.pi * 30 / 800) ** 2
    assert result.cases[0].strehl == pytest.approx(np.exp(-variance), abs=variance**2)
    assert result.cases[0].median_contrast > 1e-5


def test_the_model_says_what_it_assumed_and_subtraction_what_it_needs(pupil, tmp_path):
    (case,) = predict(tiny(pupil | REAL), tmp_path / "model").cases
    for word in (
        "circular pupil",
        "ideal sensor",
        "Fourier mode",
        "perfect coronagraph",
        "no aberrations",
    ):
        assert any(word in warning for warning in case.warnings)
    simulate(tiny(PYRAMID), tmp_path / "run")
    with pytest.raises(aosim.InputError, match="real sensor"):
        subtract_folder(tmp_path / "run", 1, 0.01, "cpu", None)
    saved = {"controller.file": tmp_path / "run" / "small" / "controller.fits"}
    again = simulate(tiny(PYRAMID | saved)).cases[0]
    assert again.strehl == pytest.approx(aosim.open_result(tmp_path / "run").cases[0].strehl)
    with pytest.raises(aosim.InputError, match='mirror of the kind "actuators"'):
        tiny(saved)
