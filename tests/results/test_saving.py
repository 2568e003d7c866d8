import dataclasses
import json
import re

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import aosim
from aosim.report.run_page import run_report
from tests.support.systems import simulate, tiny

CHANGES = {
    "name": "<script>$\\frac$ & [bold]",
    "science": {"radius": 6, "sampling": 2},
    "sweep": {"controller.kind": ["open", "predictor"], "star.magnitude": ["-inf"]},
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    return simulate(tiny(CHANGES), out), out


def assert_same_cases(result, other):
    for case, twin in zip(result.cases, other.cases, strict=True):
        for field in dataclasses.fields(case):
            if field.name != "setup":
                np.testing.assert_equal(getattr(case, field.name), getattr(twin, field.name))


def test_the_summary_is_strict_json_with_dark_hole_medians(saved):
    _, out = saved
    summary = json.loads((out / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["format"], summary["device"]) == (1, "cpu")
    case = summary["cases"][1]
    assert case["settings"] == {"controller.kind": "predictor", "star.magnitude": "-inf"}
    for name, key in (("CONTRAST", "median_contrast"), ("LIFETIME", "median_lifetime_s")):
        hole = fits.getdata(out / case["name"] / "maps.fits", name)[4:-4, 4:-4].ravel()
        assert case[key] == np.median(np.delete(hole, len(hole) // 2))


def test_maps_are_finite_and_have_a_wcs_in_lambda_over_d(saved):
    result, out = saved
    with fits.open(out / result.cases[1].name / "maps.fits") as units:
        for unit in units[1:]:
            assert unit.data.shape == (25, 25)
            assert np.isfinite(unit.data).all()
            np.testing.assert_allclose(WCS(unit.header).pixel_to_world_values(12, 0), (0, -6))


def test_a_result_opens_as_it_was_returned(saved):
    assert_same_cases(saved[0], aosim.open_result(saved[1]))


@pytest.mark.filterwarnings("ignore::aosim.AosimWarning")
def test_the_saved_scenario_gives_the_same_result(saved):
    assert_same_cases(saved[0], simulate(aosim.load(saved[1] / "scenario.toml")))


def test_the_report_is_self_contained_and_keeps_text_as_text(saved, real_figures):
    page = run_report(saved[0])
    assert "<script>" not in page
    assert "&lt;script&gt;$\\frac$ &amp; [bold]" in page
    assert {link[:15] for link in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:image/png;"}
    assert "too short" in page


def test_a_name_that_looks_like_a_formula_can_title_a_plot(tmp_path, real_figures):
    simulate(tiny({"name": CHANGES["name"]}), tmp_path)
    assert (tmp_path / "script_frac_bold" / "maps.fits").exists()


@pytest.mark.parametrize(
    ("summary", "message"),
    [(None, "no finished result"), ('{"format": 2}', "Upgrade aosim"), ("{", "damaged")],
)
def test_what_cannot_be_opened_is_named(tmp_path, summary, message):
    if summary:
        (tmp_path / "summary.json").write_text(summary)
    with pytest.raises(aosim.InputError, match=message):
        aosim.open_result(tmp_path)
