"""Every public function converts a quantity, or refuses a wrong one."""

import numpy as np
import pytest
from astropy import units as u

import aosim
from aosim.env import LoopEnv
from aosim.sensitivity import Halo, legendre_high_pass, legendre_variance, variance_of_mean
from tests.support.systems import dataset, tiny

HERTZ = np.linspace(0, 500, 65)
PSD = 1 / (1 + (HERTZ / 10) ** 2)


def test_the_halo():
    halo = Halo(1e4 * u.ph / u.ms, 1e-3 * u.percent, 20 * u.ms)
    assert halo.detection_limit(1 * u.h) == pytest.approx(5 * ((1e-12 + 2e-12) / 3600) ** 0.5)
    with pytest.raises(aosim.InputError, match="exposure: has the unit 'm'"):
        halo.variance(1 * u.m)


@pytest.mark.parametrize(
    ("function", "bare", "given"),
    [
        (variance_of_mean, (PSD, [0.1, 1], 1000), (1e3 * PSD / u.kHz, [100 * u.ms, 1], 1 * u.kHz)),
        (legendre_variance, (PSD, 0.1, 2), (PSD, 100 * u.ms, 2)),
        (legendre_high_pass, (0.1, 3, 0.01), (100 * u.ms, 3, 1 * u.percent)),
    ],
)
def test_the_legendre_functions(function, bare, given):
    np.testing.assert_allclose(function(HERTZ / 1e3 * u.kHz, *given), function(HERTZ, *bare), 1e-7)
    with pytest.raises(aosim.InputError, match="frequency: has the unit"):
        function(HERTZ * u.s, *bare)


def test_commands_and_actions():
    loop = aosim.Loop(tiny())
    loop.reset(1)
    frames = [loop.step(np.full(loop.modes, 50) * u.nm) for _ in range(3)]
    assert frames[-1].command[0] == pytest.approx(50e-9)
    with pytest.raises(aosim.InputError, match="has the unit 'rad'"):
        loop.step(np.ones(loop.modes) * u.rad)
    one = LoopEnv(tiny(), unit=2 * u.um)
    other = LoopEnv(tiny(), unit=2e-6)
    one.reset(seed=1), other.reset(seed=1)
    for _ in range(3):
        seen = one.step(np.full(80, 100) * u.nm)[0], other.step(np.full(80, 0.05))[0]
    np.testing.assert_allclose(*seen, 1e-5)


def test_a_data_sets_sensor_images_have_one_unit(tmp_path):
    keys = {"sensor.kind": "pyramid", "record.sensor_image": 20, "duration": 0.21}
    mixed = dataset(keys | {"randomize.star.magnitude": {"choice": ["-inf", 2]}}, tmp_path / "a", 4)
    assert len(set(mixed.magnitude.values)) == 2
    assert mixed.sensor_image.units == "1"
    totals = mixed.sensor_image.sum(["sensor_x", "sensor_y"])
    assert ((totals > 0.5) & (totals < 1.02)).all()
    keys |= {"star.magnitude": "-inf", "randomize.star.magnitude": {"choice": [2]}}
    noisy = dataset(keys, tmp_path / "b", 1).sensor_image
    assert (noisy.units, float(noisy[0, 0].sum()) > 1e4) == ("electron", True)


@pytest.mark.parametrize(
    "keys",
    [
        {"atmosphere.r0": 15},
        {"sweep.atmosphere.r0": [0.1, "15"]},
        {"randomize.atmosphere.r0": {"uniform": [15, 20]}},
        {"atmosphere.changes": [{"time": 5, "r0": 15}]},
    ],
)
def test_an_r0_that_looks_like_centimetres_gets_a_warning(keys, recwarn):
    aosim.load("small", {"atmosphere.r0": "15 m", "atmosphere.changes": [{"time": 15}]})
    assert not recwarn
    with pytest.warns(aosim.AosimWarning, match='"15 cm"'):
        aosim.load("small", keys)
