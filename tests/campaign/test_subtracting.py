import json
import shutil
import warnings

import numpy as np
import pytest
from astropy.io import fits

import aosim
from aosim.analysis.subtraction import Subtraction
from aosim.campaign.subtracting import subtract_folder
from tests.support.series import autoregressive
from tests.support.systems import simulate, tiny

KEYS = {
    "duration": 4.2,
    "science.planets": [{"x": 3, "y": -2, "contrast": 2e-5}],
    "record": {"measurement": 1, "intensity": 1},
}


def subtract(folder, modes=3, window=0.25):
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        return subtract_folder(folder, modes, window, "cpu", None)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    sweep = {"star.magnitude": [-np.inf, 5], "sensor.spatial_filter": [True, False]}
    simulate(tiny(KEYS | {"sweep": sweep}), folder)
    return folder


def test_without_noise_the_speckles_go_and_the_planet_stays(run):
    outcomes = subtract(run)
    entries = json.loads((run / "subtract.json").read_text())["cases"]
    for entry in entries[:2]:
        assert entry["variance_ratio"] > 100
        assert entry["gamma"] < 0.1
        assert entry["planets"][0]["recovered_contrast"] == pytest.approx(2e-5, rel=0.01)
    for entry, outcome in zip(entries[2:], outcomes[2:], strict=True):
        (planet,) = entry["planets"]
        assert entry["variance_ratio"] > 1
        assert planet["recovered_contrast"] == pytest.approx(2e-5, abs=3 * planet["error"])
        # The noise's own halo, which is brighter than the speckles, is taken out to first order.
        assert abs(entry["mean_after"]) < 0.2 * entry["mean_before"]
        saved = fits.getdata(run / entry["name"] / "subtracted.fits", "MEAN_AFTER")
        np.testing.assert_array_equal(saved, outcome.maps.mean_after)
    assert "Subtraction from telemetry" in (run / "report.html").read_text(encoding="utf-8")


def test_streamed_statistics_equal_a_plain_subtraction():
    random = np.random.default_rng(1)
    recorded = 5 + autoregressive(random, 8, 6000, 6)
    rebuilt = recorded + 0.1 * autoregressive(random, 3, 6000, 6)
    work = Subtraction(6, window=200, modes=4, block_frames=77)
    work.add(lambda span: recorded[span], lambda span: rebuilt[span], range(6000), lambda _: None)
    found, _ = work.finish(rate=1000)

    time = np.linspace(-1, 1, 200)
    fitted = []
    for series in recorded, rebuilt:
        coefficients = (np.polynomial.legendre.legfit(time, x, 3) for x in np.split(series, 30))
        fitted.append(
            np.concatenate([np.polynomial.legendre.legval(time, x).T for x in coefficients])
        )
    after = recorded - fitted[1]
    np.testing.assert_allclose(found.mean_after, after.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(found.variance_after, after.var(axis=0), 1e-4)
    np.testing.assert_allclose(found.gamma, (fitted[0] - fitted[1]).std(0) / fitted[0].std(0), 1e-9)
    # The truth is 8 / (0.01 × 3); each of the six estimates of either power errs by about 25 %.
    assert np.mean(np.log(found.variance_ratio)) == pytest.approx(
        np.log(8 / 0.03), abs=3 * 0.25 * (2 / 6) ** 0.5
    )


def test_what_is_missing_or_will_not_do_is_named(run, tmp_path):
    simulate(tiny({"record": {"intensity": 1, "measurement": 2}}), tmp_path / "bare")
    with pytest.raises(
        aosim.InputError, match=r"every frame of measurement\. .*record\.measurement=1"
    ):
        subtract(tmp_path / "bare")
    for options, words in [
        ({"modes": 0}, "--modes 0"),
        ({"modes": 30, "window": "10 ms"}, "20 frames"),
        ({"window": 3}, "does not fit twice"),
        ({"window": "long"}, "--window"),
    ]:
        with pytest.raises(aosim.InputError, match=words):
            subtract(run, **options)
    shutil.copytree(run, tmp_path / "copy")
    for store in (tmp_path / "copy").glob("*/streams.zarr/intensity/c"):
        shutil.rmtree(store)
    with pytest.raises(aosim.InputError, match=r"intensity: is damaged .*missing"):
        subtract(tmp_path / "copy")
