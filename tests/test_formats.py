"""What earlier releases stored must still open. tests/data has an archive from each.

format1.zip is from 6a063d6. `tests/support/stored_work.py` writes that of any later release.
"""

import json
import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray

import aosim
from aosim.scenario.revisions import REVISION
from tests.support import stored_work
from tests.support.systems import simulate, tiny

DATA = Path(__file__).parent / "data"
KEYS = {
    "telescope.pixels": 10,
    "mirror.actuators": 2,
    "duration": 1.1,
    "settle": 0.2,
    "record": {"command": 40},
}
SWEEP = {"sweep.controller.kind": ["wiener", "predictor"], "controller.taps": 4}
REAL = {
    "sensor": {"kind": "pyramid", "modulation": 0},
    "mirror.actuators": 4,
    "mirror.stroke": "1 um",
    "science": {"coronagraph": "lyot", "mask_radius": 1, "radius": 1},
    "detector.exposure": "50 ms",
    "duration": 1.6,
    "telescope.pixels": 10,
}
DRAWS = {"randomize.atmosphere.r0": {"uniform": [0.1, 0.2]}}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    shutil.unpack_archive(DATA / "format1.zip", folder)
    return folder


@pytest.fixture(scope="module")
def second_release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    shutil.unpack_archive(DATA / "8ccc212.zip", folder)
    return folder


def test_a_result_its_streams_and_its_controller_open(stored):
    for case in aosim.open_result(stored / "result").cases:
        folder = stored / "result" / case.name
        assert np.isfinite(xarray.open_zarr(folder / "streams.zarr").command).all()
        keys = KEYS | {"controller.file": folder / "controller.fits", "record.command": None}
        again = simulate(tiny({k: x for k, x in keys.items() if k != "record"})).cases[0]
        np.testing.assert_allclose(again.contrast, case.contrast, 1e-3)
    assert aosim.open_result(stored / "model").cases[0].pinned_lifetime.max() > 0


def test_unfinished_work_that_a_correction_touches_starts_again(stored):
    for folder, keys in ("unfinished", KEYS | SWEEP), ("real", REAL):
        with pytest.warns(aosim.AosimWarning, match="earlier aosim, and starts again.*Strehl"):
            resumed = aosim.simulate(tiny(keys), stored / folder, device="cpu", resume=True)
        whole = simulate(tiny(keys), stored / f"{folder}-anew")
        for case, expected in zip(resumed.cases, whole.cases, strict=True):
            np.testing.assert_array_equal(case.contrast, expected.contrast)
    assert np.isfinite(xarray.open_zarr(stored / "real" / "small" / "streams.zarr").counts).all()


def test_a_finished_result_is_kept_and_its_corrections_are_named(stored):
    before = aosim.open_result(stored / "result")
    with pytest.warns(aosim.AosimWarning, match="made by an earlier aosim.*Strehl"):
        after = aosim.simulate(tiny(KEYS | SWEEP), stored / "result", device="cpu", resume=True)
    assert after.cases[0].strehl == before.cases[0].strehl


def test_work_keeps_the_layers_that_it_read_before_a_correction(tmp_path):
    path = tmp_path / "site.csv"
    path.write_text("J,v,dir\n6,8,60\n2,25,100")
    keys = KEYS | {"atmosphere.profile": path}
    aosim.write_dataset(tiny(keys), tmp_path / "set", 1, device="cpu")
    summary = tmp_path / "set" / "summary.json"
    facts = json.loads(summary.read_text())
    as_first_released = {name: x for name, x in facts.items() if "revision" not in name}
    summary.write_text(json.dumps(as_first_released))
    path.write_text("J [E-13 m1/3],v,dir\n6,8,60\n2,25,100")  # which revision 1 read as the above
    with pytest.warns(aosim.AosimWarning, match="goes on with the layers that it saved"):
        store = aosim.write_dataset(tiny(keys), tmp_path / "set", 2, device="cpu", resume=True)
    assert xarray.open_zarr(store).r0.values.tolist() == [0.16, 0.16]


def test_a_data_set_keeps_its_episodes_and_extends_with_todays_physics(stored):
    before = xarray.open_zarr(stored / "set" / "episodes.zarr").load()
    with pytest.warns(aosim.AosimWarning, match="first 1 episodes were made by an earlier aosim"):
        store = aosim.write_dataset(
            tiny(KEYS | DRAWS), stored / "set", 2, device="cpu", resume=True
        )
    after = xarray.open_zarr(store)
    assert after.revision.values.tolist() == [1, REVISION]
    xarray.testing.assert_equal(after.drop_vars(["revision", "troubled"]).isel(episode=[0]), before)
    assert np.isfinite(after.command).all()


def resumed(work, *arguments, **options):
    """What some unfinished work gives, once it has been seen to go on from its checkpoint."""
    seen = []
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        found = work(
            *arguments, device="cpu", resume=True, progress=lambda *x: seen.append(x), **options
        )
    assert seen[0][0] > 1000
    return found


def test_two_stages_resume_from_the_second_releases_checkpoint(second_release):
    scenario = stored_work.load(stored_work.TWO_STAGES)
    (case,) = resumed(aosim.simulate, scenario, second_release / "unfinished-run").cases
    opened = aosim.open_result(second_release / "result")
    unpickled = pickle.loads((second_release / "result.pickle").read_bytes())
    for result in opened, unpickled:
        np.testing.assert_allclose(case.contrast, result.cases[0].contrast, 1e-3)
        assert result.cases[0].setup.second_stage.loop.rate == 2000
        assert result.cases[0].transfer_functions()[0].shape[1] == 8
        assert len(result.to_dataframe()) == 1


def test_the_second_releases_data_sets_resume_and_extend(second_release):
    scenario = stored_work.load(stored_work.DRAWN)
    one = resumed(aosim.write_dataset, scenario, second_release / "unfinished-set", 2)
    other = resumed(aosim.write_dataset, scenario, second_release / "set", 2)
    one, other = (xarray.open_zarr(store).command.values for store in (one, other))
    np.testing.assert_allclose(one, other, 0, 1e-4 * abs(other).max())


def test_the_second_releases_evaluations_resume_and_open(second_release):
    contest = stored_work.load(stored_work.CONTEST), stored_work.CONTROLLERS, 2
    found = resumed(aosim.evaluate, *contest, second_release / "unfinished-evaluation")
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        opened = aosim.evaluate(*contest, second_release / "evaluation", device="cpu", resume=True)
    unpickled = pickle.loads((second_release / "evaluation.pickle").read_bytes())
    assert opened.gains == unpickled.gains == pytest.approx(found.gains, rel=1e-3)


@pytest.mark.filterwarnings("ignore::aosim.AosimWarning")
def test_the_second_releases_pickled_loops_go_on(second_release):
    loop, frame = pickle.loads((second_release / "loop.pickle").read_bytes())
    twin, twins_frame = stored_work.stepped_loop()
    assert frame.index == stored_work.STEPS
    found, expected = (x.step(0.3 * frame.measurement).command for x in (loop, twin))
    np.testing.assert_allclose(frame.phase, twins_frame.phase, 0, 1e-4 * abs(frame.phase).max())
    np.testing.assert_allclose(found, expected, 0, 1e-4 * abs(expected).max())

    environment = pickle.loads((second_release / "environment.pickle").read_bytes())
    twin = stored_work.stepped_environment()
    for _ in range(3):
        found, expected = (x.step([0.001] * 8)[0] for x in (environment, twin))
    np.testing.assert_allclose(found, expected, 0, 1e-4 * abs(expected).max())


@pytest.mark.filterwarnings("ignore::aosim.AosimWarning")
def test_the_first_releases_pickled_loops_run():
    pickled = pickle.loads((DATA / "6a063d6-loops.pickle").read_bytes())
    for name in "loop", "lenslets":
        loop = pickled[name]
        frame = loop.reset(1)
        for _ in range(40):
            frame = loop.step(0.3 * frame.measurement, incremental=True)
        assert (frame.residual**2).sum() < (frame.open_loop**2).sum() / 4
    for name in "environment", "vector":
        environment = pickled[name]
        environment.reset(seed=1)
        observation = environment.step(np.zeros(environment.action_space.shape))[0]
        assert environment.observation_space.contains(observation)
