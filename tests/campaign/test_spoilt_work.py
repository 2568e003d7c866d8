"""Work that is resumed must not publish what was lost or changed in the meantime."""

import shutil

import numpy as np
import pytest
import xarray

import aosim
from tests.support.systems import Stop, dataset, predict, simulate, stop_at, tiny

TWO_STAGES = {"second_stage.mirror.actuators": 4, "second_stage.controller.gain": 0.2}


@pytest.mark.parametrize(
    "spoil", [lambda x: x.unlink(), lambda x: x.write_bytes(b"cut")], ids=["lost", "cut"]
)
@pytest.mark.parametrize("stop", [1000, 4000])
@pytest.mark.parametrize("is_set", [False, True])
def test_a_damaged_chunk_is_made_again(spoil, stop, is_set, tmp_path, monkeypatch):
    monkeypatch.setenv("AOSIM_CHECKPOINT_SECONDS", "0")
    monkeypatch.setattr("aosim.campaign.planning._CPU_LOOPS", 1)
    keys = {"record.command": 1, "controller.gain": 0.4, "duration": 1.5}

    def work(out, **options):
        if is_set:
            return aosim.write_dataset(tiny(keys), out, 2, device="cpu", threads=1, **options)
        return aosim.simulate(
            tiny(keys | {"realizations": 2}), out, device="cpu", threads=1, **options
        )

    with pytest.raises(Stop):
        work(tmp_path / "broken", progress=stop_at(stop + 600))
    spoil(next((tmp_path / "broken").rglob("command/c/0/0/0")))
    with pytest.warns(aosim.AosimWarning) as told:
        work(tmp_path / "broken", resume=True)
        work(tmp_path / "whole")
    assert any("is damaged" in str(x.message) for x in told)
    found, expected = (
        xarray.open_zarr(next((tmp_path / x).rglob("*.zarr"))) for x in ("broken", "whole")
    )
    xarray.testing.assert_identical(found, expected)


def test_a_first_stages_controller_is_saved_and_work_keeps_it(tmp_path, monkeypatch):
    monkeypatch.setenv("AOSIM_CHECKPOINT_SECONDS", "0")
    for magnitude in 0, 13:
        trained = simulate(
            tiny(TWO_STAGES | {"star.magnitude": magnitude}), tmp_path / str(magnitude)
        )
    file = tmp_path / "first.fits"
    keys = TWO_STAGES | {"controller.file": file, "record.strehl": 10, "star.magnitude": 13}
    shutil.copy(tmp_path / "13/small/first_controller.fits", file)
    whole = dataset(keys, tmp_path / "whole", 2)
    dataset(keys, tmp_path / "extended", 1)
    np.testing.assert_array_equal(
        simulate(tiny(keys), tmp_path / "run")[0].contrast, trained[0].contrast
    )
    with pytest.raises(Stop):
        simulate(tiny(keys), tmp_path / "broken", threads=1, progress=stop_at(1100))

    shutil.copy(tmp_path / "0/small/first_controller.fits", file)
    xarray.testing.assert_identical(dataset(keys, tmp_path / "extended", 2, resume=True), whole)
    resumed = simulate(tiny(keys), tmp_path / "broken", resume=True)
    np.testing.assert_array_equal(resumed[0].contrast, trained[0].contrast)


def test_a_second_stage_looks_at_the_firsts_star():
    scenario = tiny(TWO_STAGES | {"sweep.sensor.offset": [[0, 0], [8, 0]]})
    assert [x.setup.second_stage.sensor.offset for x in scenario.cases] == [(0, 0), (8, 0)]
    assert not scenario.warnings
    own = tiny(TWO_STAGES | {"sensor.offset": [8, 0], "second_stage.sensor.offset": [0, 0]})
    assert own.second_stage.sensor.offset == (0, 0)


def test_a_second_stages_integrator_runs_once_for_all_objectives(tmp_path):
    sweep = {
        "second_stage.controller.kind": ["integrator", "wiener"],
        "second_stage.controller.objective": ["contrast", "exposure"],
    }
    scenario = tiny({"second_stage.mirror.actuators": 4, "sweep": sweep, "duration": 0.3})
    names = [case.name for case in simulate(scenario, tmp_path).cases]
    assert [case.name for case in aosim.open_result(tmp_path).cases] == names
    assert len(names) == 3


def test_a_swept_wavelength_of_r0_is_saved_with_each_r0(tmp_path):
    keys = {"atmosphere.profile": "paranal", "sweep.atmosphere.r0_wavelength": [5e-7, 1e-6]}
    predict(tiny(keys), tmp_path)
    for scenario in aosim.open_result(tmp_path).scenario, aosim.load(tmp_path / "scenario.toml"):
        r0 = [case.setup.atmosphere.r0 for case in scenario.cases]
        assert r0 == pytest.approx([0.1438, 0.1438 * 2**1.2])


def test_a_drawn_r0_leaves_no_stale_seeing_and_a_frame_says_what_it_lacks():
    loop = aosim.Loop(tiny({"atmosphere.seeing": 1, "randomize.atmosphere.r0": {"choice": [0.2]}}))
    frame = loop.reset(1)
    assert (loop.setup.atmosphere.r0, loop.setup.atmosphere.seeing) == (0.2, None)
    assert not hasattr(frame, "slopes")
