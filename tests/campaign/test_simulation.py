import gc

import numpy as np
import pytest

import aosim
from aosim.campaign import planning
from aosim.optics.entrance import Entrance
from aosim.scenario.cases import instrument_of
from tests.support.systems import simulate, tiny

ONE = {"controller.kind": "predictor", "realizations": 2, "duration": 2.5}


def assert_same_maps(case, other):
    for name in ("contrast", "lifetime", "lifetime_error"):
        expected = getattr(other, name)
        np.testing.assert_allclose(getattr(case, name), expected, 0, 1e-3 * np.median(expected))
    assert case.strehl == pytest.approx(other.strehl, rel=1e-6)


@pytest.fixture(scope="module")
def alone():
    return simulate(tiny(ONE)).cases[0]


@pytest.mark.parametrize(("block", "threads"), [(1, 1), (33, 4), (6000, 2)])
def test_block_size_and_threads_do_not_matter(alone, monkeypatch, tmp_path, block, threads):
    monkeypatch.setenv("AOSIM_CACHE", str(tmp_path))
    monkeypatch.setattr(planning, "block_frames", lambda *_: block)
    assert_same_maps(simulate(tiny(ONE), threads=threads).cases[0], alone)


def test_other_cases_do_not_matter(alone, monkeypatch, tmp_path):
    monkeypatch.setenv("AOSIM_CACHE", str(tmp_path))
    sweep = {
        "loop.delay": [1, 1.5],
        "star.magnitude": ["-inf", 5],
        "controller.kind": ["open", "integrator", "predictor"],
    }
    cases = simulate(tiny({"realizations": 2, "duration": 2.5, "sweep": sweep})).cases
    assert cases[-1].name == "delay=1.5_magnitude=5_predictor"
    assert_same_maps(cases[-1], alone)
    np.testing.assert_array_equal(cases[0].open_loop_psd, alone.open_loop_psd)


def test_the_seed_matters(alone):
    other = simulate(tiny(ONE | {"seed": 2})).cases[0]
    assert np.median(abs(other.lifetime - alone.lifetime)) > 0.1 * alone.median_lifetime


def test_progress_counts_every_frame():
    seen = []
    simulate(tiny({"realizations": 2, "sweep.seed": [1, 2]}), progress=lambda *n: seen.append(n))
    assert (seen[0], seen[-1]) == ((0, 4800), (4800, 4800))


def test_spectra_carry_the_variance_and_the_contrast():
    keys = {
        "duration": 30,
        "atmosphere.r0": 200,
        "star.magnitude": "-inf",
        "science.spatial_filter": False,
    }
    case = simulate(tiny(keys)).cases[0]
    hole = instrument_of(case.setup).dark_hole()
    integral = np.trapezoid(case.psd, case.frequency, axis=0)
    assert np.median(integral[hole] / case.variance[hole]) == pytest.approx(1, abs=0.02)
    # In the linear regime a speckle is its mode's variance.
    m, n = case.modes[::2, :2].T
    modal = np.trapezoid(case.residual_psd, case.modal_frequency, axis=0).reshape(-1, 2).mean(1)
    ratio = case.contrast[4 + n, 4 + m] / ((2 * np.pi / 800e-9) ** 2 * modal)
    # The next order has the power of the phase's variance squared, in all pixels together. Welch's
    # windows weigh the 30 s unevenly, which costs one speckle at most the error of its mean.
    error = np.sqrt(case.median_lifetime / 30) + np.log(case.strehl) ** 2 / case.median_contrast
    assert error < 0.05
    assert np.median(ratio) == pytest.approx(1, abs=error)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"telescope.pixels": 20_000, "mirror.actuators": 2000}, "GB of memory"),
        ({"science.sampling": 900}, "GB of memory"),
        ({"duration": "1000 h", "record.phase": 1}, "GB of disk"),
    ],
)
def test_a_run_that_cannot_fit_is_refused_with_the_estimate(tmp_path, changes, message):
    with pytest.raises(aosim.InputError, match=r"needs about [\d,.]+ " + message):
        simulate(tiny(changes), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_realizations_side_by_side_equal_one_at_a_time(alone, monkeypatch):
    monkeypatch.setattr(planning, "_CPU_LOOPS", 1)
    assert_same_maps(simulate(tiny(ONE)).cases[0], alone)


@pytest.mark.parametrize(
    "keys",
    [{}, {"loop.rate": 1000, "second_stage.loop.rate": 2000, "second_stage.mirror.actuators": 6}],
)
def test_a_finished_task_frees_its_memory_without_the_garbage_collector(keys):
    gc.collect()
    before = sum(isinstance(x, Entrance) for x in gc.get_objects())
    gc.disable()
    try:
        simulate(tiny(keys | {"duration": 0.7, "settle": 0.5, "realizations": 1}))
        assert sum(isinstance(x, Entrance) for x in gc.get_objects()) == before
    finally:
        gc.enable()
