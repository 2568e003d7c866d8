import json
import re

import numpy as np
import pytest

import aosim
from tests.support.systems import predict, simulate, tiny


def test_it_writes_the_files_of_a_run_and_opens_again(tmp_path):
    scenario = tiny({"model.modes": [[-1, -2]], "sweep.star.magnitude": [-np.inf, 5]})
    result = predict(scenario, tmp_path)
    opened = aosim.open_result(tmp_path)
    names = {path.name for path in tmp_path.rglob("*.*")}
    assert names == {"scenario.toml", "summary.json", "report.html", "maps.fits", "spectra.fits"}
    assert (opened.method, opened.scenario.model.modes) == ("closed-form", ((-1, -2),))
    for case, twin in zip(result.cases, opened.cases, strict=True):
        for name in ("contrast", "lifetime", "pinned_lifetime", "psd", "coefficients", "strehl"):
            np.testing.assert_array_equal(getattr(case, name), getattr(twin, name))
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["cases"][0]["strehl"] is None
    with pytest.raises(aosim.InputError, match="finished result"):
        predict(scenario, tmp_path)


def test_a_few_modes_or_a_finer_image_change_no_mode():
    keys = {"controller.kind": "predictor"}
    whole, few, fine = (
        predict(tiny(keys | more), threads=threads).cases[0]
        for more, threads in (
            ({}, 2),
            ({"model.modes": [[3, -1]]}, 1),
            ({"science.sampling": 2}, 2),
        )
    )
    assert np.isfinite(few.contrast).sum() == 2
    assert few.median_lifetime == pytest.approx(whole.lifetime[3, 7], rel=1e-9)
    np.testing.assert_allclose(fine.lifetime[::2, ::2], whole.lifetime, 1e-9)
    assert (np.delete(fine.contrast.ravel(), 17 * 17 // 2) > 0).all()


def test_beyond_the_mirrors_reach_the_loop_is_open():
    keys = {"science.radius": 6, "science.spatial_filter": False}
    closed, still_open = (
        predict(tiny(keys | {"controller.kind": x})).cases[0] for x in ("integrator", "open")
    )
    np.testing.assert_array_equal(closed.contrast[:2], still_open.contrast[:2])
    assert (closed.contrast[2, 2:-2] < 0.5 * still_open.contrast[2, 2:-2]).all()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"controller.kind": "open"}, "linear in the phase"),
        ({"science.spatial_filter": False}, "scatters no light"),
        ({"science.radius": 6}, "no speckles beyond"),
        ({"science.sampling": 2}, "nearest mode"),
        ({"science.coronagraph": "none"}, "Airy pattern"),
        ({"controller.kind": "open", "atmosphere.outer_scale": np.inf}, "lower limits"),
        ({"record.phase": 1}, r"\[record\] has no effect"),
        ({"model.spatial_correlation": True}, "no effect on the closed form"),
    ],
)
def test_it_says_what_it_assumed(keys, words):
    with pytest.warns(aosim.AosimWarning) as caught:
        aosim.predict(tiny(keys | {"mirror.actuators": 4}))
    assert any(re.search(words, str(warning.message)) for warning in caught)


def test_a_plain_scenario_needs_no_assumption_and_a_run_names_the_keys_it_ignores():
    assert not predict(tiny()).cases[0].warnings
    with pytest.warns(aosim.AosimWarning) as caught:
        aosim.simulate(tiny({"model.modes": [[1, 1]]}), device="cpu")
    assert "[model] has no effect" in str(caught[0].message)


def test_faults_are_named():
    with pytest.raises(aosim.InputError, match="Did you mean monte-carlo"):
        predict(tiny(), method="montecarlo")
    with pytest.raises(aosim.InputError, match=r"controller\.gain.*unstable"):
        predict(tiny({"controller.kind": "predictor", "controller.gain": 50}))
    with pytest.raises(aosim.InputError, match="of memory"):
        predict(tiny({"duration": 1e8}), method="monte-carlo")


def test_the_sensitivity_in_the_summary_follows_from_the_maps(tmp_path):
    keys = {"sensitivity": {"exposure": "2 h", "planet_contrast": 1e-6}, "science.radius": 6}
    case = simulate(tiny(keys), tmp_path).cases[0]
    entry = json.loads((tmp_path / "summary.json").read_text())["cases"][0]
    found = entry["sensitivity"]
    peak = entry["star_peak_photons_s"]
    y, x = np.indices(case.contrast.shape) - 6
    pixels = np.hypot(x, y).round() == 3
    variance = (case.contrast / peak + case.variance * case.lifetime)[pixels]
    # The coronagraph takes under 1 % of a planet there.
    assert found["contrast_5_sigma"][2] == pytest.approx(
        np.median(5 * np.sqrt(variance / 7200)), rel=0.01
    )
    assert found["photon_limit"][2] == pytest.approx(
        np.median(5 * np.sqrt(case.contrast[pixels] / peak / 7200)), rel=0.01
    )
    assert found["time_to_detect_s"][2] == pytest.approx(np.median(25 * variance / 1e-12), rel=0.02)
    assert "Time to 5σ" in (tmp_path / "report.html").read_text(encoding="utf-8")
