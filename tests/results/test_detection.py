"""The 5σ limit counts all that a scenario states, and says what it assumes."""

import json

import numpy as np
import pytest
from astropy.io import fits

import aosim
from aosim.analysis.drift import smooth_averaging
from aosim.model.comparing import compare
from aosim.results.plots import ring_medians
from aosim.system.starlight import starlight
from tests.support.systems import instrument, predict, simulate, tiny

LYOT = {"science.coronagraph": "lyot", "science.mask_radius": 1.5, "science.spatial_filter": False}
DRIFT = LYOT | {"aberrations": {"static": "30 nm", "drifting": "10 nm", "drift_time": 0.01}}


@pytest.mark.parametrize("ratio", [1e-9, 0.3, 1, 20])
def test_a_smooth_process_averages_as_its_autocorrelation_says(ratio):
    times = (np.arange(2000) + 0.5) * ratio / 2000
    expected = np.exp(-((times[:, None] - times) ** 2)).mean()
    assert smooth_averaging(np.array(ratio)) == pytest.approx(expected, rel=1e-5)


def test_the_drifts_variance_is_that_of_a_run_and_counts_once():
    keys = DRIFT | {"atmosphere.r0": 1e5, "controller.kind": "open", "duration": 20, "settle": 0}
    keys |= {"star.magnitude": "-inf", "sensitivity.exposure": 100}
    (case,) = simulate(tiny(keys)).cases
    light = starlight(instrument(keys))
    # 256 draws leave 9 % in a pixel, and some 30 pixels are independent.
    for level in 0, 5, 8:
        expected = light.drift.variance_of_mean(case.exposure[level])
        assert np.median(case.variance_of_mean[level] / expected) == pytest.approx(1, abs=0.1)
    _, limits = ring_medians(case, 5 * light.drift.variance_of_mean(100) ** 0.5 / light.throughput)
    np.testing.assert_allclose(case.sensitivity["contrast_5_sigma"], limits, 0.15)


@pytest.mark.parametrize("work", [simulate, predict])
def test_a_drift_that_outlasts_the_run_sets_the_limit(work, tmp_path):
    keys = DRIFT | {"sensitivity": {"exposure": "2 h", "separation": 3}}
    slow = {"aberrations": keys["aberrations"] | {"drift_time": 1200}}
    (steady,) = work(tiny(keys | {"aberrations": {"static": "30 nm"}})).cases
    (case,) = work(tiny(keys | slow), tmp_path).cases
    light = starlight(instrument(keys | slow))
    _, alone = ring_medians(case, 5 * light.drift.variance_of_mean(7200) ** 0.5 / light.throughput)
    limit = case.detection["contrast_5_sigma"]
    assert limit == pytest.approx(alone[2], rel=0.02)
    assert limit > 10 * steady.detection["contrast_5_sigma"]

    planet = {"sensitivity": keys["sensitivity"] | {"planet_contrast": limit}}
    (again,) = work(tiny(keys | slow | planet)).cases
    assert again.detection["time_to_detect_s"] == pytest.approx(7200, rel=0.05)

    assumed = "a drift of 10 nm in 20 min"
    saved = json.loads((tmp_path / "summary.json").read_text())["cases"][0]["detection"]
    assert saved["separation"] == 3
    assert assumed in saved["assumes"]
    assert assumed in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "nothing drifts" in steady.detection["assumes"]


def test_a_separation_beyond_the_image_is_refused():
    with pytest.raises(aosim.InputError, match=r"sensitivity\.separation.*within 4"):
        tiny({"sensitivity.separation": 5})


@pytest.mark.filterwarnings("ignore::aosim.AosimWarning")
def test_a_grey_filter_dims_the_budget_and_the_model_as_it_does_the_run(tmp_path):
    fits.writeto(tmp_path / "grey.fits", np.full((48, 48), 0.5))
    clear, grey = (simulate(tiny(x)) for x in ({}, {"science.apodizer": tmp_path / "grey.fits"}))
    for term in "lag", "noise":
        np.testing.assert_allclose(4 * np.array(grey[0].budget[term]), clear[0].budget[term], 1e-3)
    ratios = [compare(result)[0].contrast.median for result in (clear, grey)]
    assert ratios[1] == pytest.approx(ratios[0], rel=1e-3)
