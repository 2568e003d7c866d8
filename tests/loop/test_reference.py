"""The whole fast chain against the plain one."""

import numpy as np
import pytest

from aosim.campaign import stages
from aosim.cpu.device import CPU
from aosim.optics.pupil import Pupil
from aosim.scenario import derived
from aosim.seeds import stream_keys
from tests.support import reference
from tests.support.systems import frames_of, run_on, tiny

STREAMS = "open_loop", "command", "residual", "measurement", "phase", "field", "intensity", "strehl"
BRIEF = {"duration": 0.2, "settle": 0.15, "record": dict.fromkeys(STREAMS, 1)}


def turbulence(setup):
    pixels = setup.telescope.pixels
    air = stages.build_atmosphere(setup, Pupil(CPU, reference.disc(pixels)[0]), 0, range(1))
    return frames_of(air, 0, derived.analysed_frames(setup).stop, pixels)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"controller.kind": "open", "science.coronagraph": "none"},
        {"controller.kind": "predictor"},
        {"controller.kind": "wiener", "controller.objective": "exposure", "sensor.gain": 0.8},
        {
            "controller.kind": "wiener",
            "loop.delay": 0.8,
            "telescope.pixels": 33,
            "controller.taps": 5,
        },
        {"controller.kind": "predictor", "star.magnitude": "-inf", "telescope.pixels": 33},
        {"controller.gain": 0.5, "loop.delay": 0.5, "telescope.obscuration": 0.3},
        {"controller.gain": 0.3, "loop.delay": 2.8, "sensor.spatial_filter": False},
        {"science": {"spatial_filter": False, "radius": 9, "sampling": 2, "wavelength": "1.6 um"}},
        {"telescope.pixels": 71, "mirror.actuators": 34, "telescope.diameter": 4, "loop.delay": 1},
    ],
    ids=str,
)
def test_every_stream_and_statistic_equals_the_reference(changes):
    setup = tiny(BRIEF | changes)
    paths = turbulence(setup)
    streams, design, tally = run_on(setup, paths)
    unit_noise = CPU.normal_table(stream_keys(1, [(2, 0)]), 0, 0, len(paths), derived.modes(setup))[
        0
    ]
    expected = reference.run(setup, paths, design, unit_noise * derived.noise_rms(setup))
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

    pixels, obscuration = setup.telescope.pixels, setup.telescope.obscuration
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
        assert np.abs(lifted[name] - plain[name]).max() < 1e-4 * np.abs(plain[name]).max()
