"""A mirror that has moved since its calibration, or is slow."""

import numpy as np
import pytest
from scipy import optimize

import aosim
from aosim.backends.cpu.device import CPU
from aosim.control.transfer import integrator_gain_limit
from aosim.loop.delay import Lag
from aosim.optics.mirrors.misregistration import MovedActuators, Placement
from tests.support.systems import record, simulate, tiny

CALM = {"mirror.kind": "actuators", "star.magnitude": 0, "atmosphere.r0": 1e6}


def growth(keys, gain, frames):
    """How much an integrator's answer to a kick grows in the second half of a run."""
    loop = aosim.Loop(tiny(CALM | keys | {"star.magnitude": "-inf"}))
    loop.reset(1)
    kick = 1e-7 * np.random.default_rng(0).normal(size=loop.modes)
    sizes = []
    frame = loop.step(kick, incremental=True)
    for _ in range(frames):
        frame = loop.step(gain * frame.measurement, incremental=True)
        sizes.append(np.linalg.norm(frame.measurement))
    return max(sizes[-20:]) / (max(sizes[frames // 2 - 20 : frames // 2]) + 1e-11)


def test_moved_actuators_are_gaussians_in_their_new_places():
    drives = np.random.default_rng(0).normal(size=(1, 6, 6)).astype("f4")
    found = MovedActuators(CPU, 20, 6, 0.3, [Placement((0.3, -0.1), 20)])(drives)[0]
    x = (np.arange(20) - 9.5) / 20 * 5
    places = np.arange(6) - 2.5
    moved = (places + 1j * places[:, None]) * np.exp(1j * np.radians(20)) + 0.3 - 0.1j
    expected = 0.3 ** (abs((x + 1j * x[:, None])[..., None] - moved.ravel()) ** 2) @ drives.ravel()
    np.testing.assert_allclose(found, expected, 0, 1e-5)


@pytest.mark.parametrize(
    "sensor", [{"spatial_filter": True}, {"spatial_filter": False}, {"kind": "pyramid"}]
)
def test_a_mirror_that_has_hardly_moved_acts_as_one_that_has_not(sensor):
    keys = {"mirror.kind": "actuators", "sensor": sensor, "duration": 0.25, "controller.gain": 0.3}
    still, moved = (simulate(tiny(keys | {"mirror.rotation": x})).cases[0] for x in (0, 1e-5))
    np.testing.assert_allclose(moved.contrast, still.contrast, 2e-3, 1e-9)


def largest_pole(gain, loop_gains):
    return max(abs(np.roots([1, -1, gain * x / 2, gain * x / 2])).max() for x in loop_gains)


@pytest.mark.parametrize(("gain", "nyquists"), [(0.3, 0.311), (0.5, 0.188), (0.7, 0.072)])
def test_a_shift_turns_the_loop_unstable_where_its_waves_phase_says(gain, nyquists):
    """A shift multiplies a wave's loop gain by exp(2πi k δ). A pure wave at the Nyquist frequency
    would set the limit, but Gaussian actuators make each wave together with its aliases."""
    pure = optimize.brentq(lambda x: largest_pole(gain, [np.exp(1j * np.pi * x)]) - 1, 0.01, 0.5)
    assert pure == pytest.approx(nyquists, abs=1e-3)
    waves = np.linspace(0, 0.5, 51) + np.arange(-2, 3)[:, None]
    power = np.exp(2 * (np.pi * waves) ** 2 / np.log(0.4))

    def excess(shift):
        return largest_pole(gain, np.average(np.exp(2j * np.pi * waves * shift), 0, power)) - 1

    limit = optimize.brentq(excess, 0.01, 0.5)
    assert pure < limit < 1.5 * pure
    # With 21 actuators across, the waves are 0.05 cycles apart, which is an eighth of the worst.
    keys = {"telescope.pixels": 56, "mirror.actuators": 21, "mirror.coupling": 0.4}
    below, above = (
        growth(keys | {"mirror.shift": [x * limit, 0]}, gain, 400) for x in (0.87, 1.13)
    )
    assert below < 1 < above


@pytest.mark.parametrize(("frames", "limit"), [(0, 0.828), (0.5, 0.710), (1, 0.643)])
def test_a_slow_mirror_lowers_the_limit_of_the_gain(frames, limit):
    keys = {"mirror.response_time": frames / 2000}
    assert integrator_gain_limit(Lag(1.5, frames)) == pytest.approx(limit, abs=6e-4)
    assert growth(keys, 0.99 * limit, 200) < 1 < growth(keys, 1.01 * limit, 200)
    with pytest.raises(aosim.InputError, match=f"stable below {limit:.3f}"):
        tiny(keys | {"controller.gain": 1.01 * limit})


def test_the_residual_stream_is_that_of_the_true_shape(tmp_path):
    keys = {"mirror": {"kind": "actuators", "shift": ["10 %", 0]}, "star.magnitude": "-inf"}
    keys |= {"controller.gain": 0.3}
    streams, _ = record(
        keys | {"record": {"residual": 1, "measurement": 1}, "duration": 0.25}, tmp_path
    )
    residual = streams.residual[0].values
    np.testing.assert_allclose(
        streams.measurement[0, 1:], (residual[1:] + residual[:-1]) / 2, 0, 2e-12
    )


def test_the_fourier_mirror_cannot_be_moved():
    with pytest.raises(aosim.InputError, match=r"mirror\.rotation.*actuators"):
        tiny({"mirror.rotation": 1})


@pytest.mark.parametrize("frames", [0.1, 0.4, 2])
def test_a_slow_mirror_trails_a_step_by_its_time_constant(frames):
    def area(response):
        loop = aosim.Loop(tiny({"mirror.response_time": response / 2000}))
        loop.reset(seed=1)
        step = 1e-7 * np.eye(loop.modes)[0]
        return sum(1 - loop.step(step).command[0] / 1e-7 for _ in range(60))

    assert area(frames) - area(0) == pytest.approx(frames, abs=1e-4)
