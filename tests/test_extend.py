"""Users' own sensors and coronagraphs."""

import json
import pickle
from types import SimpleNamespace

import hcipy
import numpy as np
import pytest
import xarray

import aosim
from aosim.backends.cpu.device import CPU
from aosim.campaign.subtracting import subtract_folder
from aosim.extend import HcipyCoronagraph, HcipySensor
from aosim.optics.sensors.pyramid import Pyramid
from aosim.scenario.cases import instrument_of
from tests.support.optics import MeanRemover, PhaseDot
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
from tests.support.wavefronts import bumpy_phase, mismatch

MILD = {"atmosphere.r0": 0.6, "duration": 0.3, "controller.gain": 0.3}
GRID = hcipy.make_pupil_grid(24, 1.5)


def test_a_coronagraph_that_subtracts_the_mean_is_the_perfect_one(tmp_path):
    scenario = tiny({"science.planets": [{"x": 1.5, "y": -2, "contrast": 1e-3}]})
    own, perfect = (
        simulate(scenario, tmp_path / name, coronagraph=given).cases[0]
        for name, given in (("own", lambda fields: MeanRemover()(fields)), ("perfect", None))
    )
    # The built-in planet is a smooth disc's Airy pattern, which this grid follows to 1 %.
    np.testing.assert_allclose(own.contrast, perfect.contrast, 1e-4, 0.01 * 1e-3)
    curves = [
        json.loads((tmp_path / x / "summary.json").read_text())["cases"][0]["sensitivity"]
        for x in ("own", "perfect")
    ]
    np.testing.assert_allclose(*(x["photon_limit"] for x in curves), 0.01)
    plain, expected = (simulate(tiny(), coronagraph=x).cases[0] for x in (MeanRemover(), None))
    np.testing.assert_allclose(plain.contrast, expected.contrast, 1e-4)
    np.testing.assert_allclose(plain.lifetime, expected.lifetime, 1e-3)
    assert pickle.loads(pickle.dumps(own)).setup.science.coronagraph == "custom"


def test_a_sensor_written_here_closes_the_loop_as_the_ideal_one_does():
    keys = MILD | {"mirror.kind": "actuators", "star.magnitude": "-inf"}
    ideal, still_open = (simulate(tiny(keys | x)).cases[0] for x in ({}, {"controller.gain": 0}))
    own = simulate(tiny(keys), sensor=PhaseDot()).cases[0]
    variance = -np.log(ideal.strehl)
    assert -np.log(still_open.strehl) > 10 * variance
    # It sees the fitting error on a finer grid than the mirror's, so only its square adds to it.
    assert -np.log(own.strehl) == pytest.approx(variance, abs=variance**1.5)


def test_passing_a_sensor_is_like_choosing_it_in_the_file_and_its_photons_are_counted(tmp_path):
    scenario = tiny(MILD)
    passed = simulate(scenario, sensor=PhaseDot())
    keys = MILD | {"sensor.kind": "custom", "record.sensor_image": 1}
    streams, chosen = record(keys, tmp_path, sensor=PhaseDot())
    assert (passed.scenario.mirror.kind, scenario.mirror.kind) == ("actuators", "fourier")
    np.testing.assert_array_equal(passed.cases[0].contrast, chosen.cases[0].contrast)
    mask = instrument_of(scenario).pupil.mask()[None]
    photons = 1.778e7 * np.pi / 4 * 1.5**2 / 2000 * PhaseDot().images(mask).sum() / mask.sum()
    found = streams.sensor_image[0, 300:].sum(("sensor_y", "sensor_x")).mean()
    assert found == pytest.approx(photons, rel=1 - chosen.cases[0].strehl)


def test_they_see_the_pupil_and_the_residual_in_a_loop_and_a_data_set(tmp_path):
    seen = []
    keys = MILD | {"telescope.pupil": "vlt", "telescope.pixels": 22}
    own = {"sensor": PhaseDot(), "coronagraph": lambda x: seen.append(x) or 0.5 * x}
    loop = aosim.Loop(tiny(keys), **own)
    frame = loop.reset(1)
    for _ in range(20):
        frame = loop.step(0.3 * frame.measurement, incremental=True)
    image = frame.intensity
    mask = instrument_of(loop.setup).pupil.mask()
    np.testing.assert_allclose(seen[-1], [mask * np.exp(2j * np.pi * frame.phase / 8e-7)], 0, 1e-5)
    assert image[4, 4] == pytest.approx(frame.strehl / 4, rel=1e-5)
    episode = dataset(keys | {"record.intensity": 20}, tmp_path, 1, **own)
    np.testing.assert_allclose(episode.intensity[0, 1], image, 0, 1e-4 * image.max())


def test_an_edited_sensor_is_calibrated_anew_and_cannot_resume_old_work(tmp_path, monkeypatch):
    scenario = tiny(MILD | {"duration": 1})
    sensor = PhaseDot()
    whole = simulate(scenario, tmp_path / "whole", sensor=sensor).cases[0]
    monkeypatch.setenv("AOSIM_CHECKPOINT_SECONDS", "0")
    with pytest.raises(Stop):
        simulate(scenario, tmp_path / "out", sensor=sensor, threads=1, progress=stop_at(1500))
    with monkeypatch.context() as patch:  # its class changes, and a pickle of it would not
        images = PhaseDot.images
        patch.setattr(PhaseDot, "images", lambda self, fields: images(self, fields.conj()))
        flipped = simulate(scenario, sensor=sensor).cases[0]
        with pytest.raises(aosim.InputError, match="changed in what your own sensor"):
            simulate(scenario, tmp_path / "out", sensor=sensor, resume=True)
    assert flipped.strehl > 0.9 * whole.strehl  # with the old calibration it would run away
    simulate(scenario, tmp_path / "out", sensor=PhaseDot(), resume=True)
    assert_identical(tmp_path / "out", tmp_path / "whole")


def test_a_saved_result_opens_without_the_object_and_cannot_be_rerun(tmp_path):
    keys = {"record": {"measurement": 1, "intensity": 1}}
    result = simulate(tiny(keys), tmp_path, coronagraph=MeanRemover())
    assert aosim.open_result(tmp_path).cases[0].strehl == result.cases[0].strehl
    assert "custom coronagraph" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert xarray.open_zarr(tmp_path / "small" / "streams.zarr").intensity.shape[2:] == (9, 9)
    for action in (
        lambda: simulate(aosim.load(tmp_path / "scenario.toml"), tmp_path / "again"),
        lambda: aosim.Loop(result.scenario),
        lambda: subtract_folder(tmp_path, 1, 0.1, "cpu", None),
    ):
        with pytest.raises(aosim.InputError, match=r"your own object.*coronagraph="):
            action()


def test_a_sweep_sets_it_beside_the_built_in_kinds():
    sweep = {"sweep.science.coronagraph": ["none", "custom"]}
    none, own = simulate(tiny(sweep), coronagraph=lambda fields: fields / 2).cases
    np.testing.assert_allclose(4 * own.contrast, none.contrast, 1e-4)
    with pytest.raises(aosim.InputError, match="leaves no case"):
        simulate(tiny({"sweep.science.coronagraph": ["none", "lyot"]}), coronagraph=MeanRemover())


def sensing(images):
    return {"sensor": SimpleNamespace(images=images)}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"coronagraph": lambda x: x[:, 1:]}, r"coronagraph: returned the shape \(3, 23, 24\)"),
        ({"coronagraph": lambda x: x * np.nan}, "coronagraph: returned NaN"),
        ({"coronagraph": lambda x: None}, "no array of numbers"),
        ({"coronagraph": lambda x: abs(x) ** 2}, "not linear"),
        ({"coronagraph": lambda x: x - x.mean()}, "not linear in each field"),
        ({"coronagraph": MeanRemover}, "will not do"),
        ({"coronagraph": hcipy.Apodizer(1)}, "HcipyCoronagraph"),
        (
            {"coronagraph": HcipyCoronagraph(hcipy.Apodizer(1), hcipy.make_pupil_grid(12))},
            "12 by 12",
        ),
        ({"sensor": lambda x: x}, r"method images\(fields\)"),
        (sensing(lambda x: abs(x[0])), r"sensor: returned the shape \(24, 24\)"),
        (sensing(lambda x: abs(x[:, 1:])), r"\[image, side, side\]"),
        (sensing(lambda x: x), "complex or negative"),
        (sensing(lambda x: np.full(x.shape, np.inf)), "NaN or infinity"),
        (sensing(lambda x: abs(x) ** 2), "senses nothing"),
    ],
)
def test_a_faulty_object_is_named_before_anything_is_written(given, message, tmp_path):
    with pytest.raises(aosim.InputError, match=message):
        simulate(tiny(), tmp_path / "out", **given)
    assert not (tmp_path / "out").exists()


def test_a_sensor_that_makes_light_is_doubted():
    with pytest.warns(aosim.AosimWarning, match="576 times the light"):
        aosim.Loop(tiny(), **sensing(lambda x: abs(np.fft.fft2(x)) ** 2))


def test_hcipys_coronagraphs_take_one_line():
    aperture = hcipy.Field(instrument().pupil.mask().ravel().astype(float), GRID)
    own = HcipyCoronagraph(hcipy.PerfectCoronagraph(aperture, 4))
    found = aosim.Loop(tiny(), coronagraph=own).reset(1).intensity
    assert mismatch(found, aosim.Loop(tiny({"science.order": 4})).reset(1).intensity) < 1e-5
    focal = hcipy.make_focal_grid(8, 3, spatial_resolution=8e-7 / 1.5)
    lyot = hcipy.LyotCoronagraph(GRID, 1 - hcipy.make_circular_aperture(3e-6)(focal))
    with pytest.raises(aosim.InputError, match="depends on the wavelength"):
        aosim.Loop(tiny(), coronagraph=HcipyCoronagraph(lyot, GRID))
    calm = aosim.Loop(tiny({"atmosphere.r0": 1e6}), coronagraph=HcipyCoronagraph(lyot, GRID, 8e-7))
    assert calm.reset(1).intensity[4, 4] < 0.01


def test_hcipys_modulated_pyramid_gives_our_own_pyramids_light():
    detector = hcipy.make_pupil_grid(60, 1.5 * 2.5)
    mask = instrument().pupil.mask()
    pyramid = hcipy.PyramidWavefrontSensorOptics(GRID, detector, 1.5 * 1.25, 1.5, 8e-7, 12, 12)
    pyramid.spatial_filter.apodization = pyramid.focal_grid.ones()  # ours is square
    field = (mask * np.exp(1j * bumpy_phase(24, 0.5)))[None]
    modulated = hcipy.ModulatedPyramidWavefrontSensorOptics(pyramid, 8e-7 / 1.5, 16)
    found = HcipySensor(modulated, GRID, 8e-7, binning=2).images(field)[0] / mask.sum()
    expected = Pyramid(CPU, mask, 12, 1.25, 1, 16).images(field.astype(np.complex64))[0]
    # hcipy's light wraps round 12 pupils, which costs (π / 12)² / 6 = 1 % of the farthest field.
    assert mismatch(found[::-1, ::-1], expected) < 0.01
