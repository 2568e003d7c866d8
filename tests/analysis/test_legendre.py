import numpy as np
import pytest
from scipy import integrate, special

import aosim
from aosim import sensitivity
from aosim.analysis.legendre import legendre_basis
from tests.support.series import autoregressive

FREQUENCY = np.concatenate([[0], np.geomspace(1e-3, 1e6, 8000)])
TAU = 0.05  # of an exponential autocovariance of unit variance: the lifetime is twice this
LORENTZIAN = 4 * TAU / (1 + (2 * np.pi * TAU * FREQUENCY) ** 2)


def test_the_bessel_integral_of_a_lorentzian():
    exposure = np.geomspace(1e-3, 1e4, 15)
    x = exposure / TAU
    expected = 2 * (x + np.expm1(-x)) / x**2
    np.testing.assert_allclose(
        sensitivity.variance_of_mean(FREQUENCY, LORENTZIAN, exposure), expected, 1e-5
    )


def test_white_frames_average_as_one_over_n():
    frames = np.array([1, 2, 3, 10, 1e3, 1e7])
    frequency = np.linspace(0, 1000, 129)
    found = sensitivity.variance_of_mean(frequency, np.full((129, 2), 1e-3), frames / 2000, 2000)
    np.testing.assert_allclose(found, np.outer(1 / frames, [1, 1]), 1e-4)
    assert sensitivity.variance_of_mean([0, 1000], [1, 1], 100) == pytest.approx(1 / 200, rel=1e-5)


def test_the_bessel_integral_gives_the_directly_measured_variance():
    estimate = aosim.measure_lifetime(
        autoregressive(np.random.default_rng(1), 30, 40_000, 64), rate=2000
    )
    found = sensitivity.variance_of_mean(estimate.frequency, estimate.psd, estimate.exposure, 2000)
    # Both see the same data but weight it differently, so they differ by less than either errs.
    error = np.sqrt(2 * np.maximum(estimate.exposure * 2000, 30) / (40_000 * 64))
    ratio = found.mean(axis=1) / estimate.variance_of_mean.mean(axis=1)
    assert (abs(ratio - 1) < 3 * error).all()


@pytest.mark.parametrize("order", [0, 1, 4])
def test_legendre_variances_equal_the_double_integral_in_time(order):
    def product(one, other):
        polynomials = special.eval_legendre(order, one) * special.eval_legendre(order, other)
        return (order + 0.5) * polynomials * np.exp(-(other - one) * 0.4 / 2 / TAU)

    half, _ = integrate.dblquad(product, -1, 1, -1, lambda other: other)
    assert sensitivity.legendre_variance(FREQUENCY, LORENTZIAN, 0.4, order) == pytest.approx(
        2 * half, rel=1e-5
    )


@pytest.mark.parametrize("modes", [1, 5, 40])
def test_the_filter_leaves_what_a_real_subtraction_leaves_of_a_sinusoid(modes):
    frequency = np.linspace(0, 30, 61)
    time = (np.arange(4000) + 0.5) / 4000 * 0.7
    waves = np.exp(2j * np.pi * np.outer(time, frequency))
    basis = legendre_basis(4000, modes)
    left = np.mean(abs(waves - basis @ (basis.T @ waves)) ** 2, axis=0)
    np.testing.assert_allclose(
        sensitivity.legendre_high_pass(frequency, 0.7, modes), left, atol=2e-3
    )


def test_what_each_form_of_error_leaves_at_zero_frequency():
    assert sensitivity.legendre_high_pass(0, 1, 5, 0.01) == pytest.approx(0.02 - 1e-4)
    assert sensitivity.legendre_high_pass(0, 1, 5, 0.01, "amplitude") == pytest.approx(1e-4)


def test_a_full_basis_stays_orthonormal():
    basis = legendre_basis(200, 200)
    np.testing.assert_allclose(basis.T @ basis, np.eye(200), atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sensitivity.variance_of_mean([1, 2], [1, 1], 1), "frequency: must rise from 0"),
        (lambda: sensitivity.variance_of_mean([0, 2], [1, 1, 1], 1), "psd: has the shape"),
        (lambda: sensitivity.variance_of_mean([0, 2], [1, 1], 0), "exposure"),
        (lambda: sensitivity.variance_of_mean([0, 2], [1, 1], 1, rate=2), "rate"),
        (lambda: sensitivity.legendre_variance([0, 2], [1, 1], 1, -1), "order"),
        (lambda: sensitivity.legendre_high_pass(1, 1, 3, 5), "error: 5 is not a fraction"),
        (lambda: sensitivity.legendre_high_pass(1, 1, 3, form="other"), "form"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(aosim.InputError, match=message):
        call()
