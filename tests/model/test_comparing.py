import dataclasses
import json

import numpy as np
import pytest

import aosim
from aosim.model.comparing import compare_folder
from aosim.results.comparison import compare_case
from tests.support.systems import predict, simulate, tiny


def as_if_measured(model, random, bias=1.0):
    """The model with the scatter of 20 cosines in each speckle, and the same in its twin."""
    scatter = random.chisquare(20, model.lifetime.shape) / 20
    scatter = np.where(
        np.arange(scatter.size).reshape(scatter.shape) < scatter.size / 2,
        scatter,
        scatter[::-1, ::-1],
    )
    lifetime = model.lifetime * scatter * bias
    return dataclasses.replace(model, lifetime=lifetime, lifetime_error=lifetime * 0.1**0.5)


def test_it_finds_a_real_difference_where_it_is_and_no_other():
    model = predict(aosim.load("small")).cases[0]
    random = np.random.default_rng(0)
    trials = [compare_case("", as_if_measured(model, random), model).lifetime for _ in range(200)]
    # 0.27 % of 144 × 200 pixels, within three times the Poisson error.
    assert np.mean([x.share_differing for x in trials]) == pytest.approx(0.0027, abs=0.0009)
    assert np.mean([len(x.zones) for x in trials]) < 18 * 0.0027 + 3 * np.sqrt(18 * 0.0027 / 200)

    y, x = np.indices(model.lifetime.shape) - 8
    wedge = (np.hypot(x, y) >= 6) & (np.degrees(np.arctan2(y, x)) % 180 // 30 == 4)
    found = compare_case("", as_if_measured(model, random, 1 + wedge), model)
    worst = found.lifetime.zones[0]
    assert (worst.separation, worst.angle_deg) == ((6, 12), (120, 150))
    assert worst.ratio == pytest.approx(2, abs=3 * 2 * worst.error)
    assert "6–12 λ/D, 120–150°" in found.findings()[1]
    assert "agrees" in found.findings()[0]


def test_the_folder_gains_one_comparison_until_the_run_is_replaced(tmp_path):
    scenario = tiny({"name": "<!-- end --><b>"})
    run = simulate(scenario, tmp_path).cases[0]
    for mode in None, "(-1, 2)":
        compare_folder(tmp_path, mode, None)
    (entry,) = json.loads((tmp_path / "compare.json").read_text())["cases"]
    model = predict(scenario).cases[0]
    hole = model.contrast > 0
    assert entry["name"] == run.name
    assert entry["contrast_ratio"] == pytest.approx(
        np.median(run.contrast[hole] / model.contrast[hole])
    )
    assert entry["lifetime_ratio"] == pytest.approx(
        np.median(run.lifetime[hole] / model.lifetime[hole])
    )
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert report.count("<h2>Against the model") == report.count("<h2>Speckle (-1, 2)") == 1
    assert "<b>" not in report
    for mode, words in ("9,0", "not a controlled mode"), ("ten", "like --mode 10,14"):
        with pytest.raises(aosim.InputError, match=words):
            compare_folder(tmp_path, mode, None)

    predict(scenario, tmp_path, force=True)
    assert not (tmp_path / "compare.json").exists()
    with pytest.raises(aosim.InputError, match="holds a model"):
        compare_folder(tmp_path, None, None)
