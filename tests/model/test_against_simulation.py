from pathlib import Path

import numpy as np
import pytest

import aosim
from aosim.model import binning, modelling
from aosim.model.comparing import compare
from aosim.scenario.cases import instrument_of
from tests.support.systems import predict, record, simulate, tiny

# Weak turbulence keeps the field linear. With no filter and one gain, each mode is a scalar loop.
LINEAR = {
    "telescope.pixels": 48,
    "atmosphere.r0": 100,
    "star.magnitude": -np.inf,
    "sensor.spatial_filter": False,
    "science.spatial_filter": False,
    "loop.rate": 500,
    "duration": 41,
    "settle": 1,
}


@pytest.mark.parametrize(
    "keys",
    [
        {"controller.kind": "open", "atmosphere.outer_scale": 4},
        {"controller.gain": 0.5, "telescope.obscuration": 0.25, "loop.delay": 0.8},
        {
            "controller.kind": "open",
            "atmosphere.outer_scale": 4,
            "science.coronagraph": "none",
            "atmosphere.r0": 1e4,
        },
        {
            "controller.gain": 0.5,
            "sensor.gain": 0.8,
            "atmosphere.layers": [
                {"speed": 8, "decorrelation_time": 0.15},
                {"decorrelation_time": 0.25},
            ],
        },
        {
            "controller.gain": 0.5,
            "atmosphere.layers": [{"speed": 8}],
            "telescope.vibrations": [
                {"frequency": 40, "rms": "0.2 mas", "direction": 30, "width": 8}
            ],
            "mirror.dither": "0.01 nm",
        },
    ],
    ids=["open", "closed", "pinned", "boiling", "shaken"],
)
def test_the_screens_field_has_the_closed_forms_statistics(keys):
    scenario = tiny(LINEAR | keys)
    run = simulate(scenario).cases[0]
    model = predict(scenario).cases[0]
    hole = instrument_of(run.setup).dark_hole()
    name = "variance" if "science.coronagraph" in keys else "contrast"
    # Even if every pixel erred together; in open loop the low orders leak into all of them.
    error = np.sqrt(np.mean(2 * model.lifetime[hole]) / 40)
    # A median, because the pinning vanishes on a null of the Airy pattern, which the grid moves.
    assert np.median(getattr(run, name)[hole] / getattr(model, name)[hole]) == pytest.approx(
        1, abs=3 * error
    )
    # The record's few slowest cosines set this error. Take every tenth pixel as independent.
    error = np.mean(run.lifetime_error[hole] / model.lifetime[hole]) / 8**0.5
    assert np.mean(run.lifetime[hole] / model.lifetime[hole]) == pytest.approx(1, abs=3 * error)


def test_the_field_turns_the_way_that_the_wind_says(tmp_path):
    keys = LINEAR | {"controller.kind": "open", "duration": 8.192, "settle": 0, "record.field": 1}
    keys |= {"atmosphere.layers": [{"speed": 12, "direction": 30}], "atmosphere.outer_scale": 1}
    streams, result = record(keys, tmp_path)
    measured = abs(np.fft.fft(streams.field.sel(m=3, n=2).values[0])) ** 2
    model = modelling.build_field_model(instrument_of(result.scenario))
    power = model.spectra(np.array([[3.0, 2.0]])).power[0]
    centres = [np.fft.fftfreq(len(x), 1 / 500) @ x / x.sum() for x in (measured, power)]
    assert centres[1] < -20  # f = -k·V, less what leaks in from larger scales
    # The line is about V / D = 8 Hz wide, and is seen through 8 s × 8 Hz independent bins.
    assert centres[0] == pytest.approx(centres[1], abs=3 * 8 / 64**0.5)
    assert binning.mirrored(power) == pytest.approx(
        model.spectra(-np.array([[3.0, 2.0]])).power[0], rel=1e-3, abs=1e-9 * power.max()
    )


@pytest.mark.filterwarnings("ignore:.*scatters no light")
@pytest.mark.parametrize("name", ["slow_loop", "fast_loop"])
def test_the_integrator_agrees_on_quite_different_systems(name):
    """With the turbulence and the noise both 100 times weaker, the model's assumptions hold."""
    path = Path(__file__).parents[2] / "validation" / f"{name}.toml"
    nominal = aosim.load(path).cases[-1].setup
    keys = {key: LINEAR[key] for key in ("sensor.spatial_filter", "science.spatial_filter")}
    keys["atmosphere.r0"] = nominal.atmosphere.r0 * 100 ** (6 / 5)
    keys["sweep.star.magnitude"] = [-np.inf, nominal.star.magnitude - 10]
    for comparison in compare(simulate(aosim.load(path, keys | {"controller.gain": 0.3}))):
        run = comparison.simulated
        hole = instrument_of(comparison.model.setup).dark_hole()
        # A median of means of K squares is low by 2 / 3K. The grid's edge is good to a pixel.
        skew = np.median(run.lifetime_error[hole] / run.lifetime[hole]) ** 2 / 3
        for found, expected in (comparison.contrast, 1), (comparison.lifetime, 1 - skew):
            error = 3 * found.median_error + 1 / run.setup.telescope.pixels
            assert found.median == pytest.approx(expected, abs=error)
