import numpy as np
import pytest
from scipy import special

import aosim
from tests.support.systems import predict, tiny

MODES = (10, 14), (3, 0), (-12, 7)
# Contrast and lifetime [ms] of those modes, from an independent implementation, good to 1 %.
TABLE = {
    ("open", -np.inf): [(9.98e-4, 215), (0.225, 181), (1.26e-3, 160)],
    ("integrator", -np.inf): [(4.10e-6, 69), (1.66e-5, 80), (3.26e-6, 53)],
    ("integrator", 5): [(1.61e-5, 26.5), (4.00e-5, 39.5), (1.40e-5, 20.1)],
    ("integrator", 8): [(5.91e-5, 18.7), (1.21e-4, 22.6), (5.29e-5, 15.2)],
    ("predictor", 8): [(5.29e-5, 15), (3.86e-5, 5), (4.93e-5, 12)],
}


def paper(kind, magnitude, **changes):
    keys = {"controller.kind": kind, "star.magnitude": magnitude, "model.modes": MODES}
    return predict(aosim.load("paper", keys | changes)).cases[0]


@pytest.mark.parametrize(("kind", "magnitude"), TABLE)
def test_the_reference_table(kind, magnitude):
    case = paper(kind, magnitude)
    for (m, n), (contrast, lifetime) in zip(MODES, TABLE[kind, magnitude], strict=True):
        assert case.contrast[24 + n, 24 + m] == pytest.approx(contrast, rel=0.01)
        # The table's gains were searched in steps of 0.01, which moves a lifetime by up to 8 %.
        allowed = 0.01 if kind == "open" else 0.08
        assert 1e3 * case.lifetime[24 + n, 24 + m] == pytest.approx(lifetime, rel=allowed)


def test_reference_gains_and_pinned_lifetime():
    case = paper("integrator", 8)
    np.testing.assert_allclose(case.gains[::2], [0.42, 0.28, 0.30], atol=0.005)
    assert case.pinned_lifetime[38, 34] == pytest.approx(0.9e-3, abs=0.05e-3)
    # The field's ellipticity in open loop, |<E²>| / <|E|²>, adds its square to the variance.
    open_loop = paper("open", 8)
    excess = open_loop.variance[38, 34] / open_loop.contrast[38, 34] ** 2 - 1
    assert excess**0.5 == pytest.approx(0.81, abs=0.005)


def direct_variance(m, n, diameter, outer_scale, obscuration):
    """The two-dimensional integral for r0 = 0.16 m at 800 nm, on a polar grid."""

    def airy(x, y):
        radius = np.pi * np.hypot(x, y)
        amplitude = special.j1(radius) - obscuration * special.j1(obscuration * radius)
        return 2 * amplitude / radius / (1 - obscuration**2)

    radius = np.concatenate([np.geomspace(1e-9, 1, 1500)[:-1], np.arange(1, 40, 0.05)])[:, None]
    angle = (np.arange(360) + 0.5) * np.pi / 180
    x = radius * np.cos(angle)
    y = radius * np.sin(angle)
    response = (airy(x - m, y - n) - airy(m, n) * airy(x, y)) ** 2
    k = radius[:, 0] / diameter
    spectrum = 0.022896 * 0.16 ** (-5 / 3) * (k**2 + outer_scale**-2.0) ** (-11 / 6)
    return np.trapezoid(2 * np.pi * k * spectrum * response.mean(axis=1), k) * (5 / 8) ** 2


@pytest.mark.parametrize(
    ("outer_scale", "obscuration", "rate", "speed"),
    [(25, 0, 2000, 10), (np.inf, 0, 2000, 10), (3, 0.3, 20, 30), (25, 0, 2000, 0)],
    ids=["plain", "kolmogorov", "aliased", "still"],
)
def test_open_loop_variance_is_the_direct_integral(outer_scale, obscuration, rate, speed):
    modes = (1, 0), (-2, 3), (4, 4)
    keys = {
        "atmosphere": {"outer_scale": outer_scale, "layers": [{"speed": speed, "direction": 25}]},
        "telescope.obscuration": obscuration,
        "loop.rate": rate,
        "duration": 10,
        "controller.kind": "open",
        "model.modes": modes,
    }
    case = predict(tiny(keys)).cases[0]
    variances = np.trapezoid(case.open_loop_psd, case.modal_frequency, axis=0)[::2]
    for (m, n), variance in zip(modes, variances, strict=True):
        expected = direct_variance(m, n, 1.5, outer_scale, obscuration)
        assert case.contrast[4 + n, 4 + m] == pytest.approx(expected, rel=0.01)
        assert variance * (2 * np.pi / 800e-9) ** 2 == pytest.approx(expected, rel=0.01)


def test_spectra_variances_and_lifetime_tell_one_story():
    case = predict(tiny({"duration": 200})).cases[0]
    hole = case.contrast > 0
    assert hole.sum() == 80
    integral = np.trapezoid(case.psd, case.frequency, axis=0)
    np.testing.assert_allclose(integral[hole], case.variance[hole], 1e-5)
    np.testing.assert_allclose(case.variance_of_mean[0][hole], case.variance[hole], 1e-5)
    # Over a time t the law is short by about τ / t, here 1e-3.
    law = case.variance * case.lifetime / case.exposure[-1]
    np.testing.assert_allclose(case.variance_of_mean[-1][hole], law[hole], 3e-3)
    error, noise = case.transfer_functions()
    assert abs(error[0]).max() == 0
    np.testing.assert_allclose(noise[0], -1)


def test_noise_alone_gives_the_integrators_known_variance():
    """At a delay of 1/2 the mirror is an AR(2) series, whose variance has a closed form."""
    gain = 0.6
    keys = {"atmosphere.r0": 1e6, "loop.delay": 0.5, "controller.gain": gain, "star.magnitude": 8}
    case = predict(tiny(keys)).cases[0]
    first = 1 - gain / 2
    second = -gain / 2
    amplified = gain**2 * (1 - second) / ((1 + second) * ((1 - second) ** 2 - first**2))
    photons = 1.778e9 * 10**-3.2 * np.pi / 4 * 1.5**2 / 2000
    piston = (2 * special.j1(4 * np.pi) / (4 * np.pi)) ** 2
    assert case.contrast[4, 8] == pytest.approx(2 / photons * amplified * (1 - piston), rel=1e-6)
