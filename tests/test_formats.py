"""What earlier releases stored must still open. tests/data has an archive per format version.

A release that adds a version writes its archive once, with `python -m tests.test_formats`.
"""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray

import aosim
from aosim.results.types import FORMAT
from aosim.scenario.revisions import as_begun
from tests.support.systems import Stop, dataset, predict, simulate, stop_at, tiny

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


@pytest.fixture(scope="module", params=range(1, FORMAT + 1))
def stored(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    shutil.unpack_archive(DATA / f"format{request.param}.zip", folder)
    return folder


def test_a_result_its_streams_and_its_controller_open(stored):
    for case in aosim.open_result(stored / "result").cases:
        folder = stored / "result" / case.name
        assert np.isfinite(xarray.open_zarr(folder / "streams.zarr").command).all()
        keys = KEYS | {"controller.file": folder / "controller.fits", "record.command": None}
        again = simulate(tiny({k: x for k, x in keys.items() if k != "record"})).cases[0]
        np.testing.assert_allclose(again.contrast, case.contrast, 1e-3)
    assert aosim.open_result(stored / "model").cases[0].pinned_lifetime.max() > 0


def test_a_checkpoint_resumes(stored):
    scenario = tiny(KEYS | SWEEP)
    seen = []
    resumed = simulate(
        scenario, stored / "unfinished", resume=True, progress=lambda *x: seen.append(x)
    )
    assert 2200 < seen[0][0] < 4400  # the first case was finished, and the second under way
    for case, whole in zip(resumed.cases, aosim.open_result(stored / "result").cases, strict=True):
        np.testing.assert_allclose(case.lifetime, whole.lifetime, 1e-3)


def test_a_real_instruments_checkpoint_resumes(stored, tmp_path):
    seen = []
    resumed = simulate(tiny(REAL), stored / "real", resume=True, progress=lambda *x: seen.append(x))
    assert seen[0][0] > 0
    (whole,) = simulate(as_begun(tiny(REAL), resumed.scenario.revision), tmp_path).cases
    np.testing.assert_allclose(resumed.cases[0].contrast, whole.contrast, 1e-3)
    assert any("earlier aosim" in warning for warning in resumed.cases[0].warnings)
    assert np.isfinite(xarray.open_zarr(stored / "real" / "small" / "streams.zarr").counts).all()


def test_work_keeps_the_layers_that_it_read_before_a_correction(tmp_path):
    path = tmp_path / "site.csv"
    path.write_text("J,v,dir\n6,8,60\n2,25,100")
    keys = KEYS | {"atmosphere.profile": path}
    aosim.write_dataset(as_begun(tiny(keys), 1), tmp_path / "set", 1, device="cpu")
    path.write_text("J [E-13 m1/3],v,dir\n6,8,60\n2,25,100")  # which revision 1 read as the above
    with pytest.warns(aosim.AosimWarning, match="goes on with the layers that it saved"):
        store = aosim.write_dataset(tiny(keys), tmp_path / "set", 2, device="cpu", resume=True)
    assert xarray.open_zarr(store).r0.values.tolist() == [0.16, 0.16]


def test_a_data_set_extends(stored):
    before = xarray.open_zarr(stored / "set" / "episodes.zarr").load()
    after = dataset(KEYS | DRAWS, stored / "set", 2, resume=True)
    xarray.testing.assert_equal(after.isel(episode=[0]), before)
    assert np.isfinite(after.command).all()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        simulate(tiny(KEYS | SWEEP), root / "result")
        predict(tiny(KEYS), root / "model")
        dataset(KEYS | DRAWS, root / "set", 1)
        os.environ["AOSIM_CHECKPOINT_SECONDS"] = "0"
        with pytest.raises(Stop):
            simulate(tiny(KEYS | SWEEP), root / "unfinished", threads=1, progress=stop_at(3700))
        with pytest.raises(Stop):
            simulate(tiny(REAL), root / "real", threads=1, progress=stop_at(2500))
        for report in root.rglob("report.html"):
            report.unlink()
        shutil.make_archive(DATA / f"format{FORMAT}", "zip", root)
