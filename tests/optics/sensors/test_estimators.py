"""Whole counts, normalised slopes and the Zernike sensor."""

import warnings

import hcipy
import numpy as np
import pytest
from scipy import stats

import aosim
from aosim.backends.cpu.device import CPU
from aosim.backends.device import DetectorTables
from aosim.optics.aperture import circular_mask
from aosim.optics.folded_pupil import FoldedPupil
from aosim.optics.sensors.zernike import Zernike
from aosim.scenario.cases import instrument_of
from aosim.system import sensors
from aosim.system.preparing import calibration_of
from tests.support.systems import head_of, record, simulate, tiny
from validation import peers

CALM = {"atmosphere.r0": 1e6, "controller.kind": "open", "duration": 1, "settle": 0}
DRAWS = 400_000


def counted(mean, read_noise=0.0, excess=1.0):
    images = np.full((1, 1, DRAWS), mean, "f4")
    deviates = np.random.default_rng(0).normal(size=(1, 1, 3, DRAWS))
    detector = DetectorTables(np.ones(1, "f4"), read_noise, excess, True)
    CPU.detect(
        images,
        True,
        deviates.astype("f4"),
        detector,
        images[0].copy(),
        out := CPU.empty(1, 1, DRAWS),
    )
    return out.ravel().astype(float)


@pytest.mark.parametrize("mean", [0.05, 1, 5.9, 6.1, 300])
def test_counts_are_poissons(mean):
    counts = counted(mean)
    assert not (counts % 1).any()
    shares = np.bincount(counts.astype(int)).cumsum() / DRAWS
    # Kolmogorov's distance, at a chance of 0.001.
    assert abs(shares - stats.poisson.cdf(np.arange(len(shares)), mean)).max() < 1.95 / DRAWS**0.5


@pytest.mark.parametrize("mean", [0.5, 20])
def test_an_emccd_doubles_the_photons_variance(mean):
    counts = counted(mean, 0.3, 2.0)
    assert counts.mean() == pytest.approx(mean, abs=4 * (2 * mean / DRAWS) ** 0.5)
    assert counts.var() == pytest.approx(2 * mean + 0.09, rel=0.02)


@pytest.mark.parametrize("kind", ["shack-hartmann", "pyramid", "zernike"])
def test_normalised_slopes_equal_the_plain_form(kind):
    own = {"weighting": 2.5} if kind == "shack-hartmann" else {}
    keys = {"kind": kind, "slopes": "Normalized", "threshold": 1.5, "read_noise": 1} | own
    scenario = tiny({"sensor": keys, "star.magnitude": 7})
    with warnings.catch_warnings(action="ignore"):
        frame = aosim.Loop(scenario).reset(1)
    optics = head_of(scenario, FoldedPupil(CPU, circular_mask(24, 0))).optics
    pixels = (frame.sensor_image.astype(float).ravel()[optics.cells] - 1.5).clip(0)
    if own:
        pixels *= np.exp(-4 * np.log(2) * (optics.weights**2).sum(axis=1) / 2.5**2)
    slopes = pixels @ optics.weights / (pixels.sum(axis=1, keepdims=True) if own else pixels.sum())
    known = calibration_of(instrument_of(scenario), None, 1)
    expected = known.reconstructor @ (slopes.ravel() - known.reference)
    np.testing.assert_allclose(frame.measurement, expected, 0, 1e-4 * expected.std())


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "shack-hartmann", "slopes": "normalised", "read_noise": 1},
        {"kind": "shack-hartmann", "excess_noise": 2, "weighting": 3},
        {"kind": "pyramid", "slopes": "normalised", "excess_noise": 2, "threshold": 0.5},
    ],
)
def test_designs_know_the_noise_that_the_estimator_has(keys, tmp_path):
    streams, result = record(
        CALM | {"sensor": keys, "star.magnitude": 9.5, "record.measurement": 1}, tmp_path
    )
    setup = result.cases[0].setup
    known = sensors.modal_noise(instrument_of(setup), calibration_of(instrument_of(setup), None, 1))
    assert float(streams.measurement[0].var("time").sum()) == pytest.approx(known.sum(), 0.03)


def test_what_faintness_costs_is_an_optical_gain(tmp_path):
    keys = {"kind": "shack-hartmann", "slopes": "normalised", "read_noise": 1}
    gains = []
    for is_corrected in False, True:
        sky = {"atmosphere.r0": 2, "atmosphere.layers": [{"speed": 100}], "duration": 3}
        changes = {"sensor": keys | {"optical_gain": is_corrected}, "star.magnitude": 9}
        streams, _ = record(
            CALM | sky | changes | {"record": {"measurement": 1, "open_loop": 1}},
            tmp_path / str(is_corrected),
        )
        truth = streams.open_loop[0, :, :2].values
        measured = streams.measurement[0, 1:, :2].values
        truth = (truth[1:] + truth[:-1]) / 2
        gains.append((measured * truth).sum() / (truth**2).sum())
    assert gains[0] < 0.7
    assert gains[1] == pytest.approx(1, abs=0.05)


def test_a_faint_shack_hartmann_holds_as_the_peers_do():
    (case,) = simulate(peers.scenario("shack-hartmann", 10, 1, 0.8)).cases
    assert 0.660 - 0.05 < case.strehl < 0.712 + 0.05


@pytest.mark.parametrize("diameter", [1.06, 2])
def test_the_zernike_sensors_image_is_hcipys(diameter):
    grid = hcipy.make_pupil_grid(48)
    mask = circular_mask(48, 0.2)
    field = mask * np.exp(
        1j * (0.5 * np.sin(17 * grid.x) + grid.y + 0.4 * np.cos(5 * grid.y)).reshape(48, 48)
    )
    theirs = hcipy.ZernikeWavefrontSensorOptics(grid, phase_dot_diameter=diameter, num_pix=256)
    expected = theirs(hcipy.Wavefront(hcipy.Field(field.ravel(), grid))).intensity.shaped
    found = (
        Zernike(CPU, mask, 48, diameter).images(field[None].astype(np.complex64))[0] * mask.sum()
    )
    # hcipy's dot has a ragged edge, 256 samples across.
    np.testing.assert_allclose(found, expected, 0, 2e-3)


@pytest.mark.parametrize(
    ("diameter", "beta", "tilt"), [(1.06, 0.71, 0.93), (1.5, 0.56, 0.98), (2, 0.59, 2.2)]
)
def test_the_zernike_sensors_noise_is_the_closed_forms(diameter, beta, tilt):
    """The last modes lie mostly on the pupil's edge, where the dot's light is faint."""
    sensor = {"kind": "zernike", "dot_diameter": diameter, "optical_gain": False}
    known = calibration_of(instrument_of(aosim.load("small", {"sensor": sensor})), None, 1)
    betas = known.photon_variance**0.5 * 2 * np.pi / 800e-9
    assert (np.median(betas), betas[0]) == pytest.approx((beta, tilt), rel=0.05)


def test_a_zernike_sensor_closes_the_loop_in_mild_seeing():
    (case,) = simulate(tiny({"sensor.kind": "zernike", "atmosphere.r0": 0.8})).cases
    assert case.strehl > 0.98
