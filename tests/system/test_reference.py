"""The whole fast chain against the plain one."""

import numpy as np
import pytest
from scipy import stats

from aosim.backends.cpu.device import CPU
from aosim.optics.folded_pupil import FoldedPupil
from aosim.scenario import derived
from aosim.support.seeds import stream_keys
from aosim.system.atmosphere import build_atmosphere, unresolved
from tests.support import reference
from tests.support.systems import STREAMS, frames_of, run_on, tiny

BRIEF = {"duration": 0.2, "settle": 0.15, "record": dict.fromkeys(STREAMS, 1)}


def turbulence(setup):
    pixels = setup.telescope.pixels
    air = build_atmosphere(setup, FoldedPupil(CPU, reference.disc(pixels)[0]), 0, range(1))
    return frames_of(air, 0, derived.analysed_frames(setup).stop, pixels)


def plain_streams(setup, paths, design):
    keys = stream_keys(1, [(2, 0), (4, 0)])
    noise, dither = CPU.normal_table(keys, 0, 0, len(paths), derived.modes(setup))
    noise = noise * derived.noise_rms(setup)
    dither = dither * setup.mirror.dither
    dimming = np.exp(-unresolved(setup, range(1))[0] * (2 * np.pi / setup.science.wavelength) ** 2)
    return reference.run(setup, paths, design, noise, dither, dimming)


def test_the_detectors_counts_equal_the_reference():
    setup = tiny(BRIEF | {"detector": {"exposure": "2 ms", "read_noise": 2}})
    paths = turbulence(setup)
    streams, design, _ = run_on(setup, paths)
    images = plain_streams(setup, paths, design)["pixels"].reshape(100, 4, 9, 9).mean(axis=1)
    mean = images * 1.778e7 * np.pi / 4 * reference.disc(24)[0].mean() * 1.5**2 * 2e-3
    deviates = CPU.normal_table(stream_keys(1, [(10, 0)]), 0, 0, 100, 162).reshape(100, 2, 9, 9)
    photons = stats.poisson.ppf(stats.norm.cdf(deviates[:, 0].astype(float)), mean)
    missed = abs(streams["counts"] - photons - 2 * deviates[:, 1])
    # A mean that is off by 1e-4 of itself moves a count that often.
    assert missed.max() < 1.01
    assert missed.mean() < 1e-4 * mean.mean()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"controller.kind": "open", "science.coronagraph": "none"},
        {"controller.kind": "predictor", "mirror.dither": "2 nm"},
        {"controller.kind": "wiener", "controller.objective": "exposure", "sensor.gain": 0.8},
        {
            "controller.kind": "wiener",
            "loop.delay": 0.8,
            "telescope.pixels": 33,
            "controller.taps": 5,
        },
        {"controller.kind": "predictor", "star.magnitude": "-inf", "telescope.pixels": 33},
        {"controller.gain": 0.5, "loop.delay": 0.5, "telescope.obscuration": 0.3},
        {
            "controller.gain": 0.3,
            "loop.delay": 2.8,
            "sensor.spatial_filter": False,
            "mirror.dither": "1 nm",
        },
        {"science": {"spatial_filter": False, "radius": 9, "sampling": 2, "wavelength": "1.6 um"}},
        {"telescope.pixels": 71, "mirror.actuators": 34, "telescope.diameter": 4, "loop.delay": 1},
    ],
    ids=str,
)
def test_every_stream_and_statistic_equals_the_reference(changes):
    setup = tiny(BRIEF | changes)
    paths = turbulence(setup)
    streams, design, tally = run_on(setup, paths)
    expected = plain_streams(setup, paths, design)
    for name in STREAMS:
        # float32 rounds the turbulence, which is up to 1000 times the residual, to 1e-7.
        assert np.abs(streams[name] - expected[name]).max() <= 1e-4 * np.abs(expected[name]).max()
        assert (
            np.std(streams[name][300:] - expected[name][300:]) <= 1e-3 * expected[name][300:].std()
        )
    kept = {name: stream[300:] for name, stream in expected.items()}
    np.testing.assert_allclose(tally.intensity.mean, kept["intensity"].mean(0).ravel(), 1e-3, 1e-20)
    assert tally.peak == pytest.approx(kept["peak"].mean(), rel=1e-4)
    assert tally.strehl == pytest.approx(kept["strehl"].mean(), rel=1e-4)

    pixels = setup.telescope.pixels
    obscuration = setup.telescope.obscuration
    named = reference.named_modes(pixels, derived.order(setup), obscuration)
    mask = reference.disc(pixels, obscuration)[0]
    incoming = paths[300:, mask] - paths[300:, mask].mean(1, keepdims=True)
    window = np.sin(np.pi * np.arange(100) / 100)[:, None] ** 2 / np.sqrt(37.5)
    for spectrum, path in (
        (tally.open_loop_spectrum, incoming),
        (tally.residual_spectrum, kept["phase"][:, mask]),
    ):
        power = abs(np.fft.rfft(window * (path @ named) / len(named), 2048, axis=0)) ** 2
        assert (np.abs(spectrum - power) < 2e-3 * power.max(axis=0)).all()


def test_100_radians_of_piston_change_nothing():
    setup = tiny(BRIEF)
    paths = turbulence(setup)
    piston = 100 * 800e-9 / (2 * np.pi)
    plain, _, _ = run_on(setup, paths)
    lifted, _, _ = run_on(setup, paths + piston * np.cos(np.arange(len(paths)))[:, None, None])
    # float32 holds 100 rad to 8e-6 rad; the residual is about 0.3 rad.
    for name in STREAMS:
        assert np.abs(lifted[name] - plain[name]).max() <= 1e-4 * np.abs(plain[name]).max()
