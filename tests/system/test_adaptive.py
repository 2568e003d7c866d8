"""The adaptive controller, and the Wiener controller beyond the ideal system."""

import numpy as np
import pytest

import aosim
from aosim.backends.cpu.device import CPU
from aosim.optics.aperture import circular_mask
from aosim.optics.folded_pupil import FoldedPupil
from aosim.report.run_page import run_report
from aosim.scenario.cases import instrument_of
from aosim.support.seeds import Stream
from aosim.system.atmosphere import build_atmosphere
from tests.support.systems import (
    Stop,
    assert_identical,
    frames_of,
    predict,
    run_on,
    simulate,
    stop_at,
    tiny,
)

QUICK = {"kind": "adaptive", "taps": 32, "memory": 0.5, "update_interval": 0.125}
ONE_WIND = {"atmosphere.layers": [{"speed": 15, "direction": 30, "height": 8000}]}
LEARNING = ONE_WIND | {"duration": 1.5, "settle": 0.7, "sensor.spatial_filter": False}
PYRAMID = {"sensor.kind": "pyramid", "sensor.modulation": 1, "atmosphere.r0": 0.25}
LENSLETS = {"sensor.kind": "shack-hartmann", "atmosphere.r0": 0.25}


def case(keys, **options):
    return simulate(tiny(LEARNING | keys), **options).cases[0]


def lag_error(found):
    """The residual's variance in the mirror's modes, which is all that a controller can change."""
    return np.trapezoid(found.residual_psd.sum(axis=1), found.modal_frequency)


def has_fallen_back(found):
    return any("fell back to the integrator" in x for x in found.warnings)


@pytest.mark.parametrize("delay", [0.8, 3.3])
def test_it_learns_most_of_what_a_design_for_the_true_sky_knows(delay):
    keys = {"loop.delay": delay, "duration": 2, "settle": 1.2}
    integrator, wiener, adaptive = (
        case(keys | {"controller": x}).median_contrast
        for x in ({}, {"kind": "wiener", "taps": 32}, QUICK | {"memory": 1})
    )
    assert integrator > 2 * wiener
    assert integrator / adaptive > 0.7 * integrator / wiener


def test_it_follows_a_wind_that_turns_and_a_fixed_design_does_not():
    turn = {"atmosphere.changes": [{"time": 0.3}, {"time": 0.35, "turn": 90}]}
    keys = turn | {"duration": 2, "settle": 1.4}
    fixed, adaptive = (case(keys | {"controller": x}) for x in ({"kind": "wiener"}, QUICK))
    assert adaptive.median_contrast < fixed.median_contrast / 2


def test_the_exposure_objective_trades_contrast_for_lifetime():
    deep, quick = (
        case({"star.magnitude": 7, "controller": QUICK | {"objective": x}})
        for x in ("contrast", "exposure")
    )
    assert quick.median_contrast > deep.median_contrast
    assert quick.median_lifetime < deep.median_lifetime


@pytest.mark.parametrize(
    "keys",
    [
        {"sensor.gain": 0.7},
        {"sensor.gain": 1.3},
        LENSLETS | {"mirror.shift": [0.1, 0]},
        PYRAMID,
        {"mirror.kind": "actuators", "mirror.stroke": "0.7 um"},
    ],
    ids=["low gain", "high gain", "shifted", "pyramid", "at the stroke's limit"],
)
def test_it_beats_its_own_integrator_on_an_imperfect_system(keys):
    integrator, adaptive = (case(keys | {"controller": x}) for x in ({"gain": 0.4}, QUICK))
    assert not has_fallen_back(adaptive)
    assert lag_error(adaptive) < lag_error(integrator)


def test_where_it_cannot_hold_it_falls_back_and_says_so():
    keys = {"sensor.gain": 2.6, "star.magnitude": 0, "duration": 3, "settle": 2.4}
    integrator, adaptive = (case(keys | {"controller": x | {"gain": 0.15}}) for x in ({}, QUICK))
    assert has_fallen_back(adaptive)
    assert lag_error(adaptive) < 1.1 * lag_error(integrator)


def test_it_needs_nothing_but_its_own_telemetry():
    """It does as well on a sky that the scenario's keys, and so any design, know nothing of."""
    keys = LEARNING | {"controller": QUICK}
    true_sky = tiny(keys)
    pupil = FoldedPupil(CPU, circular_mask(24, 0))
    render = build_atmosphere(instrument_of(true_sky), pupil, Stream.TURBULENCE, range(1))
    paths = frames_of(render, 0, 3000, 24)
    misinformed = tiny(
        keys | {"atmosphere.r0": 1, "atmosphere.layers": [{"speed": 3, "direction": 200}]}
    )
    told, not_told = (run_on(x, paths)[2].intensity.mean for x in (true_sky, misinformed))
    np.testing.assert_array_equal(not_told, told)


def test_it_is_a_second_stage_too():
    first = {"loop.rate": 1000, "controller.gain": 0.2, "second_stage.loop.rate": 2000}
    second = first | {
        "second_stage.mirror.actuators": 8,
        "second_stage.sensor.spatial_filter": False,
    }
    integrator, adaptive = (
        case(second | {"second_stage.controller": x}) for x in ({"gain": 0.4}, QUICK)
    )
    assert adaptive.median_contrast < integrator.median_contrast


@pytest.mark.parametrize("keys", [{}, {"sensor.gain": 0.9}], ids=["whole blocks", "in steps"])
def test_it_resumes_to_the_same_bits_and_reports_its_progress(keys, tmp_path, monkeypatch):
    scenario = tiny(LEARNING | keys | {"controller": QUICK, "duration": 1})
    whole = simulate(scenario, tmp_path / "whole", threads=1)
    monkeypatch.setenv("AOSIM_CHECKPOINT_SECONDS", "0")
    with pytest.raises(Stop):
        simulate(scenario, tmp_path / "broken", threads=1, progress=stop_at(1100))
    assert list((tmp_path / "broken").rglob("loops-*.npz"))
    simulate(scenario, tmp_path / "broken", resume=True)
    assert_identical(tmp_path / "whole", tmp_path / "broken")
    found = aosim.open_result(tmp_path / "broken").cases[0]
    before = (found.history_time > 0.1) & (found.history_time < 0.2)
    assert found.history_contrast[-16:].mean() < found.history_contrast[before].mean() / 2
    assert "Contrast through time" in run_report(whole)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"controller.memory": 0.01}, "controller.memory"),
        ({"controller.update_interval": 0.001}, "controller.update_interval"),
        ({"sensor.spatial_filter": True}, "sensor.spatial_filter"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(keys, words):
    with pytest.raises(aosim.InputError, match=words):
        tiny({"controller.kind": "adaptive"} | keys)


def test_the_wiener_controller_runs_with_a_pyramid_and_can_be_saved(tmp_path):
    keys = PYRAMID | {"duration": 0.6, "settle": 0.3}
    integrator = case(keys)
    wiener = case(keys | {"controller.kind": "wiener"}, out=tmp_path)
    assert lag_error(wiener) < lag_error(integrator)
    saved = {"controller.file": tmp_path / wiener.name / "controller.fits"}
    np.testing.assert_array_equal(case(keys | saved).contrast, wiener.contrast)


@pytest.mark.parametrize("run", [simulate, predict])
def test_the_dark_side_is_the_one_that_was_asked_for(run, tmp_path):
    keys = LEARNING | {"atmosphere.scintillation": True, "star.magnitude": 2, "settle": 0.3}
    keys |= {"controller.kind": "wiener"}
    (plain,) = run(tiny(keys)).cases
    run(tiny(keys | {"sweep.controller.dark_side": [0, 180]}), tmp_path)
    axis = instrument_of(plain.setup).science.separations()
    for found, sign in zip(aosim.open_result(tmp_path).cases, (1, -1), strict=True):
        side = sign * axis > 0
        assert np.median(found.contrast[:, side]) < np.median(plain.contrast[:, side]) / 3
        # The mirror's phase cancels an amplitude on one side, and doubles it on the other.
        assert np.median(found.contrast[:, side[::-1]]) > 2 * np.median(plain.contrast[:, side])
        dark = found.dark_half
        bright = found.bright_half
        assert dark["median_contrast"] < found.median_contrast < bright["median_contrast"]
        assert min(dark["sensitivity"]["contrast_5_sigma"]) > 0
    assert plain.dark_half is None
