"""A second stage behind the first."""

import copy
import warnings

import numpy as np
import pytest

import aosim
from aosim.env import LoopEnv
from aosim.model.comparing import compare
from aosim.scenario.writing import to_toml
from aosim.system import atmosphere
from aosim.system.preparing import calibration_of, design_controllers
from tests.support.controllers import Integrator
from tests.support.discs import disc
from tests.support.optics import PhaseDot
from tests.support.systems import (
    Stop,
    assert_identical,
    dataset,
    instrument,
    record,
    simulate,
    stop_at,
    tiny,
)

FIRST = {"loop.rate": 1000, "controller.gain": 0.3}
SECOND = {"mirror.actuators": 6, "loop.rate": 3000, "loop.delay": 1, "controller.gain": 0.3}


def two(first=None, second=None):
    return (
        FIRST
        | (first or {})
        | {f"second_stage.{k}": x for k, x in (SECOND | (second or {})).items()}
    )


@pytest.mark.parametrize(
    ("hertz", "shares"),
    [
        (10, (2.31e-2, 1.33e-4, 1.30e-4)),
        (30, (0.216, 1.13e-2, 1.21e-3)),
        (100, (2.49, 1.59, 1.33e-2)),
    ],
)
def test_a_sinusoid_is_rejected_as_the_formulas_say(hertz, shares, tmp_path, monkeypatch):
    def swaying(start, out):
        frames = start + np.arange(len(out))
        out[...] = (
            1e-7 * np.sin(2 * np.pi * hertz * frames / 2760)[:, None, None, None] * np.arange(32)
        )

    monkeypatch.setattr(atmosphere, "build_sky", lambda *_: swaying)
    plain = {"sensor.spatial_filter": False, "mirror.kind": "actuators", "loop.delay": 1.5}
    keys = {"star.magnitude": "-inf", "duration": 0.4, "record": {"open_loop": 1, "residual": 1}}
    streams, _ = record(
        two(plain | keys | {"loop.rate": 1380}, plain | {"loop.rate": 2760}), tmp_path
    )
    amplitude = 1e-7 * np.arange(24).repeat(24)[disc(24)[0].ravel()].std()
    first, both = (
        abs(np.fft.rfft(streams[x][0, -276:, 0]) / 138 / amplitude) ** 2
        for x in ("open_loop", "residual")
    )
    found = first[hertz // 10], both[hertz // 10], both[138 - hertz // 10]
    assert found == pytest.approx(shares, rel=0.03)


def test_the_first_stage_runs_as_it_does_alone(tmp_path):
    first = {"sensor.kind": "shack-hartmann", "record.phase": 7, "duration": 0.25}
    second = {"loop.rate": 1000, "controller.kind": "open", "controller.gain": None}
    alone, behind = (
        record(x, tmp_path / str(i))[0].phase
        for i, x in enumerate((FIRST | first, two(first, second)))
    )
    np.testing.assert_allclose(behind, alone, 0, 1e-4 * float(alone.std()))


def test_what_is_left_out_has_its_default_or_is_the_first_stages(tmp_path):
    scenario = tiny({"star.magnitude": 3, "loop.rate": 500, "second_stage.mirror.actuators": 4})
    second = scenario.second_stage
    assert (second.star.magnitude, second.loop.rate, second.loop.delay) == (3, 500, 1.5)
    assert (scenario.science.radius, scenario.mirror.actuators) == (2, 8)
    (tmp_path / "saved.toml").write_text(to_toml(scenario))
    assert aosim.load(tmp_path / "saved.toml").second_stage == second
    assert aosim.load("saxo-plus", {"second_stage": None}).second_stage is None
    assert aosim.load("paper", {"second_stage": {}}).second_stage.mirror.actuators == 48
    assert not tiny(two(second={"sensor.kind": "zernike"})).science.spatial_filter


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ({}, {"loop.rate": 2500}, r"second_stage\.loop\.rate: is 2\.5 times.*2000 Hz"),
        ({}, {"loop.rate": 500}, r"second_stage\.loop\.rate"),
        ({}, {"controller.gain": 2}, r"second_stage\.controller\.gain: 2 is unstable"),
        ({}, {"sensor.kind": "pyramd"}, r"second_stage\.sensor\.kind.*pyramid"),
        ({}, {"sensor.kin": 1}, r"Did you mean second_stage\.sensor\.kind"),
        ({}, {"science.radius": 1}, "second_stage.science"),
        (
            {},
            {"mirror.shift": [0.1, 0]},
            r"second_stage\.mirror\.shift.*second_stage\.mirror\.kind",
        ),
        ({"controller.kind": "custom"}, {}, "only be the last stage's"),
        ({"controller.gain": 2}, {}, r": controller\.gain"),
    ],
)
def test_what_cannot_run_is_refused_by_name(first, second, words):
    with pytest.raises(aosim.InputError, match=words):
        tiny(two(first, second))


def test_it_is_designed_and_calibrated_on_what_the_first_stage_leaves():
    second = {
        "sensor.kind": "pyramid",
        "sensor.modulation": 0,
        "controller.gain": None,
        "star.magnitude": 10,
    }
    stages = [
        instrument(
            two({"atmosphere.r0": 0.1, "controller.gain": x}, second | {"mirror.actuators": 3})
        )
        for x in (0.5, 0)
    ]
    behind, alone = (calibration_of(x, None, 1).optical_gains for x in stages)
    gains = [design_controllers([x], 1)[0].gains for x in stages]
    assert behind.mean() > 1.5 * alone.mean()
    assert gains[0][:2].mean() < 0.7 * gains[1][:2].mean()


def test_the_user_is_the_second_stages_controller():
    ours = simulate(tiny(two()))
    own = simulate(tiny(two(second={"controller.gain": None})), controller=Integrator(0.3))
    np.testing.assert_allclose(own.cases[0].contrast, ours.cases[0].contrast, 1e-3)
    assert own.cases[0].setup.second_stage.controller.kind == "custom"

    loop = aosim.Loop(tiny(two()))
    frame = loop.reset(1)
    assert (loop.modes, loop.setup.mirror.actuators) == (48, 8)
    for _ in range(200):
        frame = loop.step(np.zeros(48))
    assert frame.strehl > 0.3  # which the first stage reaches by itself
    twin = copy.deepcopy(loop)
    for _ in range(140):
        frames = [x.step(np.zeros(48)) for x in (loop, twin)]
    np.testing.assert_array_equal(*(x.measurement for x in frames))
    assert LoopEnv(tiny(two())).action_space.shape == (48,)


def test_your_own_sensor_can_be_the_second_stages():
    second = {"sensor.kind": "custom", "controller.gain": 0.2}
    (case,) = simulate(
        tiny(two({"duration": 0.25, "atmosphere.r0": 0.4, "mirror.kind": "actuators"}, second)),
        sensor=PhaseDot(),
    ).cases
    assert case.strehl > 0.85
    assert case.setup.sensor.kind == "ideal"


def test_it_resumes_to_the_same_bits_and_records_at_the_faster_rate(tmp_path, monkeypatch):
    monkeypatch.setenv("AOSIM_CHECKPOINT_SECONDS", "0")
    first = {
        "sensor.kind": "pyramid",
        "mirror.response_time": 5e-4,
        "atmosphere.scintillation": True,
    }
    scenario = tiny(two(first | {"duration": 0.5003, "record.command": 1}))
    simulate(scenario, tmp_path / "whole", threads=1)
    with pytest.raises(Stop):
        simulate(scenario, tmp_path / "parts", threads=1, progress=stop_at(600))
    simulate(scenario, tmp_path / "parts", threads=1, resume=True)
    assert_identical(tmp_path / "whole", tmp_path / "parts")
    assert aosim.open_result(tmp_path / "parts").cases[0].gains.shape == (48,)
    drawn = {
        "duration": 0.3,
        "record.command": 1,
        "randomize": {"star.magnitude": {"uniform": [2, 6]}},
    }
    assert dataset(two(drawn), tmp_path / "set", 2).command.shape == (2, 900, 48)


def test_a_first_stage_that_loses_lock_is_named():
    first = {"sensor.kind": "shack-hartmann", "star.magnitude": 9.3, "sensor.read_noise": 3}
    (case,) = simulate(tiny(two(first, {"star.magnitude": 5}))).cases
    assert any("in the first stage" in x for x in case.warnings)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"loop.rate": 2000, "mirror.response_time": 3e-4}),
        pytest.param(
            {"controller.gain": None, "atmosphere.scintillation": True},
            {"sensor.wavelength": 1.2e-6},
            marks=pytest.mark.long,
        ),
    ],
)
def test_the_model_covers_it(first, second):
    keys = two(
        first | {"star.magnitude": 6, "controller.training": 4, "science.wavelength": "1650 nm"},
        second | {"mirror.actuators": 12},
    )
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        (found,) = compare(simulate(aosim.load("small", keys)))
    assert found.contrast.median == pytest.approx(1, abs=0.1)
    assert found.lifetime.median == pytest.approx(1, abs=0.15)
    assert found.simulated.contrast.shape == (13, 13)
    total = sum(np.array(x) for name, x in found.simulated.budget.items() if name != "separation")
    ring = np.hypot(*(np.indices((13, 13)) - 6)).round() == 4
    assert total[3] == pytest.approx(found.simulated.contrast[ring].mean(), rel=0.5)
