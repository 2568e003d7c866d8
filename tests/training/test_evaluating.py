import json

import numpy as np
import pytest

import aosim
from tests.support.controllers import Integrator
from tests.support.systems import TINY, Stop, command, dataset, set_options, simulate, stop_at, tiny

pytestmark = pytest.mark.filterwarnings("ignore::aosim.AosimWarning")

DRAWS = {
    "atmosphere.layers": [{"speed": 12}],
    "randomize.atmosphere.layers.direction": {"uniform": [0, 360]},
    "randomize.star.magnitude": {"uniform": [3, 6]},
    "duration": 0.4,
}


def evaluate(controllers, episodes=3, out=None, keys=None, **options):
    return aosim.evaluate(
        tiny(DRAWS | (keys or {})), controllers, episodes, out, device="cpu", **options
    )


def test_a_users_integrator_scores_as_ours_does():
    both = {"ours": "Integrator", "mine": Integrator(0.4), "slow": Integrator(0.1)}
    found = evaluate(both, keys={"controller.gain": 0.4})
    assert found.gains["mine"] == pytest.approx(1, abs=1e-3)
    ratios = np.log(found.costs["ours"] / found.costs["slow"])
    assert found.gains["slow"] == pytest.approx(np.exp(ratios.mean())) and ratios.max() < 0
    error = found.gains["slow"] * ratios.std(ddof=1) / 3**0.5
    assert found.gain_errors["slow"] == pytest.approx(error)
    assert [np.any(x.request) for x in found.controllers["mine"]] == [True] * 3
    assert both["mine"].request == 0


def test_the_cost_is_that_of_a_run_of_the_same_episode():
    scenario = tiny({"controller.gain": 0.4})
    (case,) = simulate(scenario).cases
    found = aosim.evaluate(scenario, {"a": "integrator"}, 1, device="cpu")
    hole = np.ones((9, 9), bool)
    hole[4, 4] = False
    assert found.costs["a"] == pytest.approx(np.median((case.variance * case.lifetime)[hole]))


def test_a_design_for_each_sky_beats_the_nominal_one_and_a_saved_one_is_the_nominal(tmp_path):
    (case,) = simulate(tiny(DRAWS | {"controller.kind": "wiener"}), tmp_path).cases
    every = {"designed": "wiener", "saved": tmp_path / case.name / "controller.fits"}
    nominal, each = (evaluate(every, [4, 2], design=x) for x in ("nominal", "each"))
    assert nominal.episodes == (4, 2)
    assert nominal.gains["saved"] == pytest.approx(1)
    assert each.gains["saved"] < 0.5


class Runaway:
    def step(self, frame):
        return np.full(len(frame.command), 1e-9 * 1.1 ** min(frame.index, 200))


def test_a_controller_that_diverges_gains_nothing_and_is_named(tmp_path):
    with pytest.warns(aosim.AosimWarning, match="bad.* had trouble in 2 of 2"):
        found = evaluate({"ours": "integrator", "<b>bad": Runaway()}, 2, tmp_path)
    assert found.gains == {"ours": 1, "<b>bad": 0}
    assert "<b>bad" not in (tmp_path / "report.html").read_text()


def test_it_resumes_and_runs_on_workers_to_the_same_scores(tmp_path):
    both = {"ours": "predictor", "mine": Integrator(0.4)}
    whole = evaluate(both, 2, threads=1)
    with pytest.raises(Stop):
        evaluate(both, 2, tmp_path, progress=stop_at(2000))
    with pytest.raises(aosim.InputError, match="other controllers"):
        evaluate(both | {"mine": Integrator(0.3)}, 2, tmp_path, resume=True)
    seen = []
    resumed = evaluate(
        both, 2, tmp_path, resume=True, workers=1, progress=lambda x, _: seen.append(x)
    )
    assert resumed.scores == whole.scores == evaluate(both, 2, tmp_path, resume=True).scores
    assert seen[0] >= 800


def test_the_command_writes_the_gains_and_a_report(tmp_path):
    names = "--controller", "open", "--controller", "integrator"
    options = "--episodes", "3,5", "--out", tmp_path, "--device", "cpu"
    done = command("evaluate", "small", *names, *options, *set_options(TINY))
    assert done.returncode == 0, done.stderr
    saved = json.loads((tmp_path / "evaluation.json").read_text())
    assert (saved["format"], saved["episodes"]) == (1, [3, 5])
    assert saved["gains"]["integrator"] > 100
    assert "2 of 2" in done.stdout and "2 of 2" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("controllers", "options", "words"),
    [
        ({}, {}, "needs a name for each"),
        ({"a": "integrater"}, {}, "Did you mean integrator"),
        ({"a": object()}, {}, r"step\(frame\)"),
        ({"a": "open"}, {"episodes": [1, 1]}, "none twice"),
        ({"a": "open"}, {"design": "every"}, "design"),
    ],
)
def test_faults_are_named(controllers, options, words):
    with pytest.raises(aosim.InputError, match=words):
        evaluate(controllers, **options)


def test_a_drawn_instrument_is_the_one_that_runs_and_is_recorded(tmp_path):
    draws = {
        "loop.delay": {"choice": [2.5]},
        "sensor.gain": {"choice": [0.8]},
        "mirror.shift": {"choice": [0.1]},
        "mirror.rotation": {"choice": [1]},
    }
    fixed = {
        "loop.delay": 2.5,
        "sensor.gain": 0.8,
        "mirror.shift": [0.1, 0.1],
        "mirror.rotation": 1,
    }
    keys = {
        "mirror.kind": "actuators",
        "controller.gain": 0.3,
        "record.command": 1,
        "duration": 0.25,
    }
    drawn, given = (
        dataset(keys | x, tmp_path / str(i), 1) for i, x in enumerate(({"randomize": draws}, fixed))
    )
    np.testing.assert_array_equal(drawn.command, given.command)
    assert (drawn.delay.values[0], drawn.sensor_gain.values[0]) == (2.5, 0.8)
    assert drawn.mirror_shift.values.tolist() == [[0.1, 0.1]]


def test_a_data_set_can_be_made_under_your_own_controller(tmp_path):
    keys = DRAWS | {"record.command": 1, "duration": 0.25}
    mine = dataset(keys, tmp_path / "mine", 2, controller=Integrator(0.4))
    ours = dataset(keys | {"controller.gain": 0.4}, tmp_path / "ours", 2)
    np.testing.assert_allclose(mine.command, ours.command, 0, 1e-4 * float(abs(ours.command).max()))
    loop = aosim.Loop(tiny(keys))
    frame = loop.reset(episode=1)
    for _ in range(30):
        frame = loop.step(0.4 * frame.measurement, incremental=True)
    np.testing.assert_allclose(frame.command, ours.command[1, 30], 0, 1e-10)


class FromSlopes(Integrator):
    def step(self, frame):
        assert frame.sensor_image.ndim == 2
        np.testing.assert_allclose(frame.reconstructor @ frame.slopes, frame.measurement, 0, 1e-11)
        self.frames = frame.index + 1
        return super().step(frame)


def test_your_controller_sees_the_sensors_frame_and_is_handed_back():
    keys = {"sensor.kind": "shack-hartmann", "duration": 0.22}
    (case,) = simulate(tiny(keys), controller=FromSlopes(0.3)).cases
    assert [x.frames >= 440 for x in case.controllers] == [True]
