import numpy as np
import pytest
from scipy import linalg, signal

from aosim.control import design, transfer

FREQUENCY = np.linspace(0, 0.5, 2049)


def polynomials(coefficients, gain, delay):
    """In z⁻¹: the numerators of the error and noise transfer functions, and their denominator."""
    lag, late = divmod(delay + 0.5, 1)
    error = np.r_[1, -coefficients]
    noise = gain * np.convolve(coefficients, np.r_[np.zeros(int(lag)), 1 - late, late])
    return error, noise, np.polynomial.polynomial.polyadd(error, np.convolve(noise, [0.5, 0.5]))


def is_stable(*loop):
    return np.abs(np.roots(polynomials(*loop)[2])).max() < 1


def variance(power, noise, *loop):
    error, noisy, poles = polynomials(*loop)
    etf, ntf = (abs(signal.freqz(b, poles, FREQUENCY, fs=1)[1]) ** 2 for b in (error, noisy))
    return power @ etf + 2 * noise * np.trapezoid(ntf, FREQUENCY)


def wind_peaks(*centres):
    """Spectra like a Fourier mode's: a peak at the wind's frequency, falling steeply beyond."""
    power = np.array(
        [
            (1 + 30 / (1 + ((FREQUENCY - c) / 0.002) ** 2)) / (1 + (FREQUENCY / c) ** 8)
            for c in centres
        ]
    )
    return power / power.sum(axis=1, keepdims=True)


def test_integrator_limits_are_the_known_ones():
    assert transfer.integrator_gain_limit(1.5) == pytest.approx(2 * np.sqrt(2) - 2, rel=1e-6)
    assert transfer.integrator_gain_limit(0.5) == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("delay", [0.5, 0.8, 1, 1.5, 3, 12.25])
def test_gain_limit_is_where_a_pole_first_leaves_the_unit_circle(delay):
    covariance = wind_peaks(0.003, 0.02, 0.05) @ np.cos(2 * np.pi * np.outer(FREQUENCY, range(22)))
    filters = [np.ones(1)]
    for floor in (1e-6, 1e-3, 1):
        filters += list(design.one_step_predictor(covariance + floor * np.eye(22)[0]))
    for coefficients in filters:
        (limit,) = transfer.gain_limit(coefficients[None], delay)
        assert all(is_stable(coefficients, g, delay) for g in limit * np.geomspace(1e-3, 0.995, 30))
        # Between its frequencies the curve is taken as straight, which errs low by up to 1 %.
        assert not is_stable(coefficients, 1.02 * limit, delay)


def test_predictor_coefficients_are_levinsons():
    covariance = wind_peaks(0.02) @ np.cos(2 * np.pi * np.outer(FREQUENCY, range(22)))
    covariance[0, 0] += 1e-4
    expected = linalg.solve_toeplitz(covariance[0, :-1], covariance[0, 1:])
    np.testing.assert_allclose(design.one_step_predictor(covariance)[0], expected, atol=1e-8)


@pytest.mark.parametrize("noise", [0, 0.05, 3])
@pytest.mark.parametrize("delay", [1, 1.5])
def test_integrator_gain_is_the_global_optimum(noise, delay):
    power = wind_peaks(0.002, 0.01, 0.03, 0.04, 0.05)  # the last ones have two minima
    gains = design.design_integrator(power, noise, delay).gains
    trials = np.linspace(0.002, 0.99, 200) * transfer.integrator_gain_limit(delay)
    for mode, gain in zip(power, gains, strict=True):
        best = min(variance(mode, noise, np.ones(1), trial, delay) for trial in trials)
        assert variance(mode, noise, np.ones(1), gain, delay) < 1.005 * best


@pytest.mark.parametrize("noise", [0, 0.02])
def test_predictor_beats_the_integrator_and_is_stable_at_every_lower_gain(noise):
    power = wind_peaks(0.005, 0.015, 0.03)
    gains, coefficients, start_gains = design.design_predictor(power, noise, 1.5, 21)
    for mode, taps, gain, start in zip(power, coefficients.T, gains, start_gains, strict=True):
        integrator = variance(mode, noise, np.ones(1), start, 1.5)
        assert variance(mode, noise, taps, gain, 1.5) < integrator
        assert all(is_stable(taps, g, 1.5) for g in gain * np.geomspace(1e-3, 1, 30))


def test_a_given_predictor_gain_is_kept_or_marked_unstable():
    power = wind_peaks(0.005, 0.03)
    assert list(design.design_predictor(power, 0, 1.5, 21, 0.5).gains) == [0.5, 0.5]
    assert np.isnan(design.design_predictor(power, 0, 1.5, 21, 50).gains).all()
