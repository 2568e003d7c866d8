"""Warnings are all saved, each is told once, the gravest come first, and none is false."""

import json
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure

import aosim
from aosim.support import figures
from tests.support.systems import TINY, command, dataset, predict, set_options, simulate, tiny

HIGH = {"atmosphere.scintillation": True, "atmosphere.layers": [{"speed": 15, "height": 10e3}]}


def saved(folder):
    return json.loads((folder / "summary.json").read_text())


def test_every_warning_is_saved_with_its_result(tmp_path):
    keys = {"settle": 0, "science.charge": 4, "dataset.design": "each"}
    result = simulate(tiny(keys), tmp_path / "run")
    opened = aosim.open_result(tmp_path / "run")
    assert "still closing" in opened.cases[0].warnings[0]
    assert [x.split()[0] for x in opened.warnings] == ["science.charge", "[dataset]"]
    report = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert report.count("still closing") == 1
    assert report.index("still closing") < report.index("science.charge has no effect")
    assert opened._repr_html_().count("has no effect") == len(result.warnings)

    predict(tiny(keys), tmp_path / "model")
    dataset(keys | {"record.strehl": 100}, tmp_path / "set", 1)
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        aosim.evaluate(
            tiny(keys), {"one": "integrator"}, {1, 2}, tmp_path / "contest", device="cpu"
        )
    for name in "model", "set", "contest":
        assert any("science.charge" in x for x in saved(tmp_path / name)["warnings"]), name


def test_equal_warnings_are_told_once_and_the_gravest_first(tmp_path):
    keys = TINY | {"settle": 0.01, "science.charge": 4, "sweep.star.magnitude": [3, 4, 5, 6]}
    told = command("run", "small", "--device=cpu", *set_options(keys), cwd=tmp_path).stderr
    assert told.count("still closing") == told.count("too short") == 1
    assert told.index("still closing") < told.index("science.charge")


@pytest.mark.parametrize(
    ("keys", "is_strong"),
    [
        ({"atmosphere.r0": 0.2}, False),
        ({"atmosphere.r0": 0.2, "atmosphere.changes": [{"time": 0.05, "r0": 0.06}]}, True),
        ({"atmosphere.r0": 0.2, "atmosphere.changes": [{"time": 500, "r0": 0.06}]}, False),
        ({"atmosphere.r0": 0.2, "randomize.atmosphere.r0": {"uniform": [0.06, 0.2]}}, True),
        ({"atmosphere.r0": 0.2, "randomize.atmosphere.zenith_angle": {"uniform": [0, 70]}}, True),
        ({"atmosphere.r0": 0.14, "science.bandwidth": 1}, True),
    ],
    ids=str,
)
def test_a_check_holds_for_the_worst_of_the_changes_draws_and_colours(keys, is_strong):
    assert any("scintillation index" in x for x in tiny(HIGH | keys).warnings) == is_strong


def test_drawn_heights_are_heights_and_drawn_stars_must_have_photons():
    flat = HIGH | {"atmosphere.layers": [{"speed": 15}]}
    assert any("nothing comes" in x for x in tiny(flat).warnings)
    assert not tiny(flat | {"randomize.atmosphere.layers.height": {"uniform": [0, 3e3]}}).warnings
    with pytest.raises(aosim.InputError, match=r"randomize\.star\.magnitude.*no photons"):
        tiny({"detector.exposure": "5 ms", "randomize.star.magnitude": {"choice": ["-inf", 5]}})


def test_the_blue_end_of_a_band_flickers_first():
    keys = {"science.radius": 6, "science.spatial_filter": False, "duration": 0.25}
    cases = simulate(tiny(keys | {"sweep.science.bandwidth": [0, 0.4]})).cases
    assert [any("flicker" in x for x in case.warnings) for case in cases] == [False, True]


def test_a_ramp_of_r0_is_named_and_a_longer_record_is_not_advised():
    keys = {"sensor.kind": "pyramid", "atmosphere.changes": [{"time": 0.6, "r0": 0.06}]}
    told = " ".join(simulate(tiny(keys)).cases[0].warnings)
    assert "the sky changes while it is analysed" in told
    assert "longer record" not in told
    assert "lock" not in told


def test_long_labels_stay_apart_in_a_legend():
    labels = [f"a label that is far longer than a legend's line, number {x}" for x in range(8)]
    curves = [figures.Curve(x, np.ones(2), np.ones(2), i) for i, x in enumerate(labels)]
    (legend,) = figures._fill(Figure(), [figures.Plot("x", "y", curves)], 1).legends
    assert [" ".join(text.get_text().split()) for text in legend.get_texts()] == labels
