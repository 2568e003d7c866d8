import json

import numpy as np
import pytest

import aosim
from aosim.system import shortcuts
from tests.support.controllers import Integrator
from tests.support.systems import Stop, dataset, record, simulate, stop_at, tiny

BRIEF = {"duration": 0.1, "settle": 0.02, "controller.gain": 0.3, "telescope.pupil": "vlt"}
LENSLETS = BRIEF | {"sensor.kind": "shack-hartmann"}
PYRAMID = BRIEF | {"sensor.kind": "pyramid", "sensor.separation": 2}
SPOTLESS = ("lenslet slopes without the spots",)


@pytest.mark.parametrize(
    ("keys", "names"),
    [
        (LENSLETS, SPOTLESS),
        (PYRAMID, ("pyramid slopes without the image",)),
        (PYRAMID | {"sensor.modulation": 0.5}, ()),  # its error is too large
        (LENSLETS | {"exact": True}, ()),
        (LENSLETS | {"sensor.slopes": "normalised"}, ()),
        (LENSLETS | {"sensor.weighting": 3}, ()),
        (LENSLETS | {"record.sensor_image": 50}, ()),
        (BRIEF, ()),
    ],
)
def test_the_summary_names_the_shortcuts_that_were_taken(keys, names, tmp_path):
    assert simulate(tiny(keys), tmp_path).cases[0].approximations == names
    assert json.loads((tmp_path / "summary.json").read_text())["approximations"] == list(names)
    assert aosim.open_result(tmp_path).cases[0].approximations == names


@pytest.mark.parametrize("keys", [LENSLETS, PYRAMID])
def test_every_shortcut_together_keeps_the_answers(keys, tmp_path, monkeypatch):
    monkeypatch.setenv("AOSIM_CACHE", str(tmp_path))
    monkeypatch.setattr(shortcuts, "_LARGE_MATRIX", 0)
    sky = {
        "star.magnitude": "-inf",
        "atmosphere.scintillation": True,
        "atmosphere.profile": "paranal",
    }
    sky |= {"telescope.pixels": 48, "mirror.actuators": 16}  # or calibration refuses the pyramid's
    fast, exact = simulate(tiny(keys | sky | {"sweep.exact": [False, True]})).cases
    assert len(fast.approximations) == 3
    assert 0 < abs(fast.strehl - exact.strehl) < 0.002
    assert fast.median_contrast == pytest.approx(exact.median_contrast, rel=0.02)


@pytest.mark.parametrize("keys", [LENSLETS, PYRAMID])
@pytest.mark.parametrize("noise", [{"sensor.excess_noise": 2}, {"sensor.read_noise": 9}])
def test_a_deviate_for_each_slope_gives_the_noise_of_the_pixels(keys, noise, tmp_path):
    calm = {"controller.kind": "open", "atmosphere.r0": 2, "star.magnitude": 9, "duration": 0.5}
    keys = {x: value for x, value in keys.items() if x != "controller.gain"} | calm | noise
    variances = []
    for exact in False, True:
        streams, _ = record(keys | {"exact": exact, "record.measurement": 1}, tmp_path / str(exact))
        variances.append(np.diff(streams.measurement[0], axis=0).var(axis=0))
    # Each is of 1000 steps of white noise, which fix it to √(3 / 1000).
    error = np.sqrt(2 * 3 / 1000 / len(variances[0]))
    assert abs(np.log(variances[0] / variances[1]).mean()) < 0.02 + 3 * error


def test_a_case_does_not_depend_on_what_another_records(tmp_path):
    both = simulate(tiny(LENSLETS | {"sweep.record.sensor_image": [0, 50]}), tmp_path)
    np.testing.assert_array_equal(
        both.cases[0].contrast, simulate(tiny(LENSLETS)).cases[0].contrast
    )


@pytest.mark.parametrize("is_released", [False, True])
def test_work_goes_on_in_the_form_in_which_it_was_begun(is_released, tmp_path, monkeypatch):
    monkeypatch.setenv("AOSIM_CHECKPOINT_SECONDS", "0")
    keys = LENSLETS | {"duration": 2.5, "exact": is_released}
    with pytest.raises(Stop):
        simulate(tiny(keys), tmp_path, progress=stop_at(3000), threads=1)
    if is_released:  # whose scenarios had no such key
        (saved,) = tmp_path.rglob("scenario.toml")
        saved.write_text(saved.read_text().replace("exact = true\n", ""))
    resumed = simulate(tiny(LENSLETS | {"duration": 2.5}), tmp_path, resume=True).cases[0]
    assert resumed.approximations == (() if is_released else SPOTLESS)
    np.testing.assert_array_equal(resumed.contrast, simulate(tiny(keys)).cases[0].contrast)


def test_a_data_set_names_its_shortcuts(tmp_path):
    dataset(LENSLETS | {"record.command": 9}, tmp_path, 1)
    assert json.loads((tmp_path / "summary.json").read_text())["approximations"] == list(SPOTLESS)


@pytest.mark.filterwarnings("ignore::aosim.AosimWarning")
def test_an_evaluation_gives_a_users_controller_the_same_noise_as_the_others():
    scenario = tiny(LENSLETS | {"star.magnitude": 9, "controller.leak": 0})
    controllers = {"ours": "integrator", "yours": Integrator(0.3)}
    scores = aosim.evaluate(scenario, controllers, 1, device="cpu").scores
    assert scores["yours"][0].contrast == pytest.approx(scores["ours"][0].contrast, rel=1e-3)
