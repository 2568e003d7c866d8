import numpy as np
import pytest

import aosim
from aosim.campaign import simulation
from aosim.control.design import constant_integrator
from aosim.loop import feedback
from aosim.optics.sensors import ideal
from tests.support import discs
from tests.support.systems import assert_identical, record, run_on, simulate, tiny


@pytest.mark.parametrize(
    ("delay", "lag"), [(0.5, {1: 1}), (1, {1: 0.5, 2: 0.5}), (1.5, {2: 1}), (3, {3: 0.5, 4: 0.5})]
)
def test_rejection_is_the_transfer_function(delay, lag):
    gain = 0.3
    cycles = np.array([1, 5, 14, 30, 55, 90])  # per 200 frames, one mode each
    changes = {"loop.delay": delay, "controller.gain": gain, "sensor.spatial_filter": False}
    setup = tiny(changes | {"star.magnitude": "-inf", "record.residual": 1})
    z = np.exp(2j * np.pi * cycles / 200)
    waves = 1e-8 * (z ** np.arange(1200)[:, None]).real
    paths = np.zeros((1200, 24, 24))
    paths[:, discs.disc(24)[0]] = waves @ discs.orthonormal_modes(24, 4)[:, :6].T
    residual = run_on(setup, paths)[0]["residual"][1000:, :6]
    measured = np.fft.fft(residual, axis=0)[cycles, range(6)] / 100 / 1e-8
    loop = gain / (1 - 1 / z) * (1 + 1 / z) / 2 * sum(share * z**-k for k, share in lag.items())
    np.testing.assert_allclose(measured, 1 / (1 + loop), rtol=1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"controller.gain": 0.4},
        {"controller.kind": "predictor", "loop.delay": 2.5},
        {"controller.gain": 0.3, "loop.delay": 0.5, "sensor.gain": 0.7, "realizations": 3},
    ],
)
def test_a_block_closed_in_one_kernel_has_the_bits_of_single_steps(monkeypatch, tmp_path, changes):
    scenario = tiny(changes | {"record": {"measurement": 1, "command": 1}})
    calls = []
    kernel = ideal.close_ideal_loop
    monkeypatch.setattr(ideal, "close_ideal_loop", lambda *x: calls.append(kernel(*x)))
    simulate(scenario, tmp_path / "kernel")
    assert calls
    calls.clear()
    monkeypatch.setattr(feedback, "ClosingSensor", type(None))
    simulate(scenario, tmp_path / "steps")
    assert not calls
    assert_identical(tmp_path / "kernel", tmp_path / "steps")


def test_photon_noise_has_the_stated_variance_and_is_white(tmp_path):
    changes = {"controller.kind": "open", "sensor.spatial_filter": False, "star.magnitude": 9}
    changes |= {"sensor.beta": 3, "sensor.wavelength": "600 nm", "telescope.obscuration": 0.2}
    streams, _ = record(changes | {"record": {"measurement": 1, "residual": 1}}, tmp_path)
    residual = streams.residual[0].values
    noise = streams.measurement[0].values[1:] - (residual[1:] + residual[:-1]) / 2
    photons = 1.778e9 * 10**-3.6 * np.pi * 0.75**2 * 0.96 / 2000
    noise /= 3 / np.sqrt(photons) * 600e-9 / (2 * np.pi)
    error = 1 / np.sqrt(noise.size)
    assert abs(noise.var() - 1) < 4 * np.sqrt(2) * error
    assert abs((noise[1:] * noise[:-1]).mean()) < 4 * error
    assert abs((noise[:, 1:] * noise[:, :-1]).mean()) < 4 * error


def test_a_still_wavefront_is_corrected(tmp_path):
    changes = {"atmosphere.layers": [{"speed": 0}], "star.magnitude": "-inf", "duration": 2}
    changes |= {"sensor.spatial_filter": False, "record": {"residual": 100, "open_loop": 100}}
    streams, result = record(changes, tmp_path)
    assert np.abs(streams.residual[0, -1]).max() < 1e-5 * np.abs(streams.open_loop).max()
    assert np.isfinite(result.cases[0].lifetime).all()


@pytest.mark.parametrize("gain", [0.84, 30])
def test_a_diverging_loop_stops_and_leaves_no_result(monkeypatch, tmp_path, gain):
    unstable = [constant_integrator(80, gain)]
    monkeypatch.setattr(simulation, "prepare", lambda *_: unstable)
    with pytest.raises(aosim.SimulationError, match="case small diverged"):
        simulate(tiny({"duration": 5}), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_noise_alone_is_not_divergence():
    result = simulate(tiny({"star.magnitude": 22, "controller.gain": 0.82, "duration": 2}))
    assert result.cases[0].strehl < 0.01  # random phases leave 1 / 448 pixels


def test_an_unstable_predictor_gain_is_refused():
    with pytest.raises(
        aosim.InputError, match=r"controller\.gain.*unstable in at least \d+ of its modes"
    ):
        simulate(tiny({"controller.kind": "predictor", "controller.gain": 20}))
