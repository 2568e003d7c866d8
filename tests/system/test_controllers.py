import shutil

import numpy as np
import pytest

import aosim
from aosim.model.comparing import compare
from aosim.system.preparing import design_controllers
from tests.support.systems import instrument, predict, record, simulate, tiny

SWEEP = {
    "controller.kind": ["predictor", "wiener"],
    "controller.objective": ["exposure", "contrast"],
}
KEYS = {"duration": 8.2, "controller.training": 5}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    return simulate(tiny(KEYS | {"sweep": SWEEP}), out), out


def test_each_objective_wins_at_its_own_measure_and_the_report_ranks_them(run):
    predictor, exposure, contrast = cases = run[0].cases
    times = [case.median_contrast**2 * case.median_lifetime for case in cases]
    assert contrast.median_contrast < exposure.median_contrast < predictor.median_contrast
    assert times[1] < times[2] < times[0] / 6
    assert min(exposure.strehl, contrast.strehl) > predictor.strehl - 0.05
    table = (run[1] / "report.html").read_text(encoding="utf-8").partition("Controllers ranked")[2]
    assert table.index("wiener, for contrast") < table.index("<td>predictor</td>")
    reopened = {case.name: case for case in aosim.open_result(run[1]).cases}
    np.testing.assert_array_equal(reopened[exposure.name].coefficients, exposure.coefficients)


def test_the_model_predicts_the_wiener_controller(run):
    for comparison in compare(run[0])[1:]:
        # The model leaves out that noise on a disc lies in only π / 4 of the waves' directions.
        assert np.pi / 4 * 0.95 < comparison.contrast.median < 1.05
        assert comparison.lifetime.median == pytest.approx(1, abs=0.2)


def test_a_saved_controller_runs_as_it_did_and_its_result_outlives_it(run, tmp_path):
    for case in run[0].cases[:2]:
        shutil.copy(run[1] / case.name / "controller.fits", tmp_path / "kept.fits")
        (tmp_path / "again.toml").write_text('controller.file = "kept.fits"')
        keys = {"telescope": dict(case.setup.telescope), "mirror.actuators": 8, "star.magnitude": 5}
        scenario = aosim.load(tmp_path / "again.toml", keys | {"duration": 8.2, "settle": 0.2})
        again = simulate(scenario, tmp_path / case.name).cases[0]
        np.testing.assert_array_equal(again.contrast, case.contrast)
        modelled = predict(scenario).cases[0]
        np.testing.assert_array_equal(modelled.gains[1::2], case.gains[1::2])
        np.testing.assert_array_equal(modelled.coefficients[:, 1::2], case.coefficients[:, 1::2])
    (tmp_path / "kept.fits").unlink()
    assert aosim.open_result(tmp_path / case.name).scenario.controller.kind == "wiener"


@pytest.mark.parametrize("kind", ["predictor", "wiener"])
def test_the_model_of_a_saved_controller_is_the_model_that_designed_it(kind, tmp_path):
    keys = {"mirror.actuators": 4}
    (designed,) = predict(tiny(keys | {"controller.kind": kind}), tmp_path).cases
    (again,) = predict(tiny(keys | {"controller.file": tmp_path / "small/controller.fits"})).cases
    np.testing.assert_allclose(again.contrast, designed.contrast, 1e-9)


def test_what_a_controller_cannot_do_is_refused(run):
    predictor, wiener = (str(run[1] / case.name / "controller.fits") for case in run[0].cases[:2])
    for keys, message in [
        ({"controller.file": wiener, "mirror.actuators": 6}, "8 actuators across"),
        ({"controller.file": wiener, "controller.kind": "predictor"}, 'holds the kind "wiener"'),
        ({"controller.file": str(run[1] / "summary.json")}, "cannot be read"),
        ({"controller.file": predictor, "loop.delay": 6}, "controller.file: .*unstable"),
        ({"controller.file": wiener, "sensor.gain": 3}, "sensor.gain: .*unstable"),
        ({"sensor.gain": 1.5, "star.magnitude": "-inf"}, "sensor.gain: .*unstable"),
        ({"controller.kind": "wiener", "sensor.spatial_filter": True}, "Turn it off"),
    ]:
        for action in simulate, predict:
            with pytest.raises(aosim.InputError, match=message):
                action(tiny(keys))
    with pytest.raises(aosim.InputError, match="which way the wind blows"):
        predict(tiny({"controller.kind": "wiener"}), method="monte-carlo")


def test_the_design_never_sees_the_run():
    keys = {"controller.kind": "wiener", "mirror.actuators": 4}
    other = {"duration": 9, "realizations": 3, "atmosphere.changes": [{"time": 0.1, "turn": 90}]}
    (one,), (two,) = (design_controllers([instrument(x)], 1) for x in (keys, keys | other))
    np.testing.assert_array_equal(one.coefficients, two.coefficients)


def test_counting_photons_gives_the_least_total_time_and_tolerance_pays_in_a_wrong_wind(tmp_path):
    keys = {"controller.kind": "wiener", "controller.objective": "exposure", "mirror.actuators": 6}
    sweep = {"controller.photon_noise": [False, True]}
    totals = []
    for case in predict(tiny(keys | {"sweep": sweep, "science.throughput": 0.02})).cases:
        peak = 1.778e9 / 100 * (np.pi / 4) ** 2 * 1.5**2 * 0.02
        totals.append(np.median(case.variance * case.lifetime + case.contrast / peak))
    assert totals[1] < totals[0]

    sky = {"atmosphere.layers": [{"speed": 25, "direction": 0}], "star.magnitude": 2}
    designed = predict(
        tiny(keys | sky | {"sweep.controller.direction_tolerance": [0, 20]}), tmp_path
    )
    files = [tmp_path / case.name / "controller.fits" for case in designed.cases]
    turned = {"atmosphere.layers": [{"speed": 25, "direction": 30}], "sweep.controller.file": files}
    exact, tolerant = predict(tiny(sky | turned | {"mirror.actuators": 6})).cases
    assert designed.cases[0].median_contrast < designed.cases[1].median_contrast
    assert tolerant.median_contrast < exact.median_contrast


def test_a_leak_forgets_that_share_of_the_request_in_each_frame(tmp_path):
    keys = {"controller": {"gain": 0.4, "leak": 0.1}, "sensor.spatial_filter": False}
    streams, _ = record(keys | {"record": {"command": 1, "measurement": 1}}, tmp_path)
    command = streams.command[0].values
    seen = streams.measurement[0].values
    np.testing.assert_allclose(command[2:], 0.9 * command[1:-1] + 0.4 * seen[:-2], 0, 1e-12)
    with pytest.raises(aosim.InputError, match="needs a number"):
        tiny({"controller.leak": 0.1})
