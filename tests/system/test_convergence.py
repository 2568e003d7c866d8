"""Results must not depend on the grid, or the run must say that they do."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import integrate, special

import aosim
from aosim.optics.masks import TELESCOPES
from aosim.scenario.cases import instrument_of
from aosim.system import convergence
from tests.support.paired_sky import frozen_paths
from tests.support.systems import record, run_on, simulate, throughput_of, tiny

#: A quarter of the default system across, with its pixels and actuators of the same size.
DEFAULT = {
    "telescope.diameter": 6.5 / 4,
    "telescope.pixels": 32,
    "mirror.actuators": 12,
    "atmosphere.layers": [{"speed": 15, "direction": 30}],
    "star.magnitude": 1,
    "loop.rate": 1000,
    "controller.gain": 0.4,
    "duration": 0.3,
    "settle": 0.04,
    "detector.exposure": 0.1,
}
CALM = {"atmosphere.r0": 1e6, "mirror.actuators": 2, "science.radius": 12, "telescope.pixels": 48}
FAR_PLANET = CALM | {"science.planets": [{"x": 12, "y": 0, "contrast": 1}]}
ACTUATORS = {"mirror.kind": "actuators"}
QUICK = [
    {},
    ACTUATORS | {"science.coronagraph": "none"},
    ACTUATORS | {"science.coronagraph": "lyot", "telescope.obscuration": 0.2},
    {"sensor.kind": "pyramid", "science.coronagraph": "vortex"},
    {"sensor.kind": "shack-hartmann", "sensor.subapertures": 10, "mirror.actuators": 11},
    {"sensor.kind": "zernike", "sensor.subapertures": 32, "sensor.wavelength": "1.6 um"},
]
LONG = [
    {"sensor.spatial_filter": False, "science.spatial_filter": False},
    *(
        ACTUATORS | {"telescope.pupil": pupil, "science.coronagraph": coronagraph}
        for pupil in TELESCOPES
        for coronagraph in ("perfect", "lyot", "vortex")
    ),
]


def figures(keys):
    """The Strehl ratio; the contrast, throughput and counts; and the warnings about the grid."""
    setup = tiny(DEFAULT | keys)
    streams, _, tally = run_on(setup, frozen_paths(setup, 300, 128))
    hole = instrument_of(setup).dark_hole()
    contrast = tally.intensity.mean.reshape(hole.shape) / tally.peak
    counts = streams["counts"][1:].mean(axis=0)  # the first exposure has the loop's closing
    rest = [np.median(x[hole]) for x in (contrast, throughput_of(setup), counts)]
    return tally.strehl, rest, list(convergence.warnings(instrument_of(setup), contrast))


@pytest.mark.parametrize("keys", QUICK, ids=str)
def test_the_default_sampling_agrees_with_four_times_finer(keys):
    strehl, rest, warnings = figures(keys)
    fine_strehl, fine_rest, _ = figures(keys | {"telescope.pixels": 128})
    assert warnings == []
    assert strehl == pytest.approx(fine_strehl, abs=0.015)
    assert rest == pytest.approx(fine_rest, rel=0.05)


def test_coarse_lenslets_are_within_the_error_that_their_warning_states():
    keys = {"sensor.kind": "shack-hartmann", "telescope.pupil": "vlt"}
    strehl, rest, warnings = figures(keys)
    fine_strehl, fine_rest, _ = figures(keys | {"telescope.pixels": 128})
    assert any("by up to 10 %" in warning for warning in warnings)
    assert strehl == pytest.approx(fine_strehl, abs=0.015)
    assert rest == pytest.approx(fine_rest, rel=0.1)


@pytest.mark.long
@pytest.mark.parametrize("keys", LONG, ids=str)
def test_on_any_pupil_it_agrees_or_warns(keys):
    strehl, rest, warnings = figures(keys)
    fine_strehl, fine_rest, _ = figures(keys | {"telescope.pixels": 128})
    assert strehl == pytest.approx(fine_strehl, abs=0.015)
    has_warned = any("Raise telescope.pixels" in warning for warning in warnings)
    assert has_warned or rest == pytest.approx(fine_rest, rel=0.05)


def test_the_strehl_ratio_counts_the_turbulence_that_the_grid_cannot_hold():
    """In open loop it is the integral of von Kármán's transfer function, whatever the grid."""
    keys = {"controller.kind": "open", "mirror.actuators": 2, "telescope.pixels": 8}
    sky = {"r0": 0.1, "outer_scale": 0.5, "layers": [{"speed": 400, "direction": 20}]}
    (case,) = simulate(tiny(keys | {"atmosphere": sky, "duration": 20})).cases

    def transfer(share):
        x = 2 * np.pi * share * 1.5 / 0.5
        structure = 0.17263 * 5 ** (5 / 3) * (1 - x ** (5 / 6) * special.kv(5 / 6, x) / 1.00563)
        overlap = np.arccos(share) - share * np.sqrt(1 - share**2)
        return 16 / np.pi * share * overlap * np.exp(-structure * (500 / 800) ** 2 / 2)

    # A coarse grid's own points add 1 / 52 of the scattered light, and the 850 samples 0.004.
    assert case.strehl == pytest.approx(integrate.quad(transfer, 0, 1)[0], abs=0.015)


@pytest.mark.parametrize("sampling", [0.5, 1, 2])
def test_counts_are_integrals_over_pixels(sampling, tmp_path):
    camera = {"coronagraph": "none", "sampling": sampling}
    keys = CALM | {"mirror.actuators": 4, "science.radius": 22, "science": camera}
    keys |= {"detector.exposure": 0.1}
    streams, result = record(keys | {"controller.kind": "open"}, tmp_path)
    counts = streams.counts[0].mean("time_200").values
    shares = counts / (0.1 * instrument_of(result.cases[0].setup).photon_rate())

    def airy(y, x):
        radius = max(np.pi * np.hypot(x, y), 1e-9)
        return np.pi / 4 * (2 * special.j1(radius) / radius) ** 2

    half = 0.5 / sampling
    assert 0.98 < shares.sum() <= 1  # the rest is beyond the image
    assert shares.max() == pytest.approx(integrate.dblquad(airy, -half, half, -half, half)[0], 5e-3)


@pytest.mark.parametrize("pixels", [48, 61, 240])
def test_every_lit_lenslet_passes_the_same_share_of_its_light(pixels):
    sensor = {"kind": "shack-hartmann", "subapertures": 15}
    keys = CALM | {"star.magnitude": "-inf", "telescope.pixels": pixels, "sensor": sensor}
    image = aosim.Loop(tiny(keys | {"mirror.actuators": 3})).reset(1).sensor_image
    row = image.reshape(15, 6, 15, 6).sum(axis=(1, 3))[7, 1:-1] * np.pi / 4 * 15**2
    # The ragged circle's area is within 1 % of the true one's.
    np.testing.assert_allclose(
        row, integrate.quad(lambda x: np.sinc(x) ** 2, -1.5, 1.5)[0] ** 2, 0.01
    )


@pytest.mark.parametrize(("margin", "kept"), [(0, 1), (0.001, 0.981), (0.01, 0.825)])
def test_a_margin_is_as_wide_as_stated(margin, kept):
    """The figures are of hcipy's pupil, eroded on 2048 pixels."""
    stop = {"coronagraph": "lyot", "mask_radius": 0.1, "stop_diameter": 1, "stop_margin": margin}
    scenario = tiny(FAR_PLANET | {"science": stop, "telescope.pupil": "vlt"})
    assert aosim.Loop(scenario).reset(1).intensity[12, 24] == pytest.approx(kept, abs=0.003)


@pytest.mark.parametrize("side", [128, 200])
def test_a_stop_on_the_pupils_array_has_the_pupils_scale(side, tmp_path):
    radius = np.hypot(*(np.indices((side, side)) - 63.5))
    fits.writeto(tmp_path / "pupil.fits", (radius <= 64) * 1.0)
    fits.writeto(tmp_path / "stop.fits", (radius <= 0.9 * 64) * 1.0)
    files = {"telescope.pupil": tmp_path / "pupil.fits", "science.stop": tmp_path / "stop.fits"}
    scenario = tiny(FAR_PLANET | files | {"science.coronagraph": "vortex"})
    assert aosim.Loop(scenario).reset(1).intensity[12, 24] == pytest.approx(0.9**4, 0.02)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"science": {"radius": 9, "spatial_filter": False}}, "flicker"),
        ({"sensor.kind": "pyramid", "telescope.diameter": 5}, "sensor misses"),
        ({"science.coronagraph": "vortex", "atmosphere.r0": 100, "star.magnitude": -9}, "contrast"),
    ],
)
def test_what_the_grid_spoils_is_named(keys, words):
    (case,) = simulate(tiny(keys | {"duration": 0.25})).cases
    assert any(words in x and "Raise telescope.pixels" in x for x in case.warnings)
    assert not list(convergence.warnings(instrument_of(aosim.load("paper"))))
