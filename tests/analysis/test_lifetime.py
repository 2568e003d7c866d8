import warnings

import numpy as np
import pytest

import aosim
from tests.support.series import autoregressive

pytestmark = pytest.mark.filterwarnings("error::aosim.AosimWarning")

ONE_SIGMA = 0.6827


def assert_honest(estimate, truth, bias):
    """The mean is within `bias`, and the error bars cover within four binomial sigmas."""
    lifetime = estimate.lifetime.ravel()
    assert lifetime.std() / truth / np.sqrt(lifetime.size) < bias / 3
    assert lifetime.mean() == pytest.approx(truth, rel=bias)
    covered = (np.abs(lifetime - truth) < estimate.error.ravel()).mean()
    assert covered == pytest.approx(ONE_SIGMA, abs=4 * np.sqrt(0.2166 / lifetime.size))


@pytest.mark.parametrize("frames", [1, 3, 20, 100])
def test_unbiased_on_series_300_lifetimes_long(frames):
    cube = 50 + autoregressive(np.random.default_rng(frames), frames, 300 * frames, 1200)
    estimate = aosim.measure_lifetime(cube.reshape(-1, 30, 40), rate="2 kHz")
    assert estimate.lifetime.shape == (30, 40)
    assert_honest(estimate, frames / 2000, 0.03)


def test_unbiased_on_speckle_statistics():
    random = np.random.default_rng(1)
    rho = 39 / 41
    intensity = sum(autoregressive(random, 40, 6000, 1000) ** 2 for _ in range(2))
    assert_honest(aosim.measure_lifetime(intensity, 1), (1 + rho**2) / (1 - rho**2), 0.03)


@pytest.mark.parametrize(
    ("fast", "slow", "share"), [(4, 400, 0.05), (4, 400, 0.02), (8, 300, 0.01)]
)
def test_a_weak_slow_tail_is_not_missed(fast, slow, share):
    random = np.random.default_rng(slow)
    cube = np.sqrt(1 - share) * autoregressive(random, fast, 24_000, 600)
    cube += np.sqrt(share) * autoregressive(random, slow, 24_000, 600)
    assert_honest(aosim.measure_lifetime(cube, 1), (1 - share) * fast + share * slow, 0.08)


def test_slow_pixels_among_fast_ones_keep_their_own_lifetime():
    random = np.random.default_rng(2)
    cube = np.hstack([autoregressive(random, 30, 9000, 600), random.normal(size=(9000, 2400))])
    lifetime = aosim.measure_lifetime(cube, 1).lifetime
    assert lifetime[:600].mean() == pytest.approx(30, rel=0.04)  # four standard errors
    assert lifetime[600:].mean() == pytest.approx(1, rel=0.015)


def test_single_series_are_unbiased_too():
    cube = autoregressive(np.random.default_rng(3), 5, 1500, 1500)
    with warnings.catch_warnings(action="ignore"):
        estimates = [aosim.measure_lifetime(series, 1) for series in cube.T]
    assert np.mean([bool(estimate.warnings) for estimate in estimates]) < 0.02  # false alarms
    lifetime, error = (np.array([getattr(e, n) for e in estimates]) for n in ("lifetime", "error"))
    assert lifetime.mean() == pytest.approx(5, rel=0.03)
    assert (abs(lifetime - 5) < error).mean() == pytest.approx(ONE_SIGMA, abs=0.048)


def test_spectrum_and_variance_of_the_mean_are_those_of_ar1():
    rho = 0.9
    series = 1000
    estimate = aosim.measure_lifetime(
        2 * autoregressive(np.random.default_rng(4), 19, 9000, series), 500
    )
    expected = (
        8 / 500 * (1 - rho**2) / abs(1 - rho * np.exp(2j * np.pi * estimate.frequency / 500)) ** 2
    )
    # Four half-overlapping segments: a bin has 6 degrees of freedom or more, and 3 at the ends.
    np.testing.assert_allclose(estimate.psd.mean(1), expected, rtol=5 * np.sqrt(2 / 3 / series))
    integral = np.trapezoid(estimate.psd, estimate.frequency, axis=0)
    assert integral.mean() == pytest.approx(4, rel=4 * np.sqrt(2 * 19 / 9000 / series))
    n = estimate.exposure * 500
    expected = 4 * (19 / n - 2 * rho * (1 - rho**n) / (n * (1 - rho)) ** 2)
    error = estimate.variance_of_mean.std(1) / np.sqrt(series)
    assert (abs(estimate.variance_of_mean.mean(1) - expected) < 4 * error).all()


@pytest.mark.parametrize("kind", ["slow", "drifting"])
def test_a_short_record_warns(kind):
    random = np.random.default_rng(5)
    cube = autoregressive(random, 200 if kind == "slow" else 1, 3000, 200)
    cube += (kind == "drifting") * np.linspace(0, 0.4, 3000)[:, None]
    with pytest.warns(aosim.AosimWarning, match="too short|not stationary"):
        assert "too short" in aosim.measure_lifetime(cube, 1000).warnings[-1]


@pytest.mark.parametrize("constant", [1, 4])
def test_constant_pixels_are_named_and_finite(constant):
    cube = np.random.default_rng(6).normal(size=(2000, 4))
    cube[:, :constant] = 0.1
    with pytest.warns(aosim.AosimWarning, match=f"{constant} of 4 pixels are constant"):
        estimate = aosim.measure_lifetime(cube, 1)
    assert list(estimate.lifetime > 0) == [False] * constant + [True] * (4 - constant)
    assert np.isfinite(estimate.psd).all()


def test_type_layout_offset_and_scale_do_not_matter():
    counts = np.random.default_rng(7).poisson(100, (3000, 3, 5))
    expected = aosim.measure_lifetime(counts, 10).lifetime
    for cube in (counts.astype(">u2"), np.asfortranarray(counts), counts + 1e12, counts * 1e-60):
        np.testing.assert_allclose(aosim.measure_lifetime(cube, 10).lifetime, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("cube", "rate", "message"),
    [
        (np.ma.masked_greater(np.arange(100.0), 3), 1, "no pixel has a finite value"),
        (np.ones((100, 2)), None, "rate: is missing"),
        (np.ones((3, 4, 4)), 1, "at least 16 frames"),
        (np.ones((100, 2), complex), 1, "real intensities"),
        (np.ones((100, 2)), 0, "rate"),
        (np.ones((100, 2)), "3 m", "rate"),
        (np.broadcast_to(1.0, (10**4, 10**5, 10**4)), 1, "GB of memory"),
    ],
)
def test_bad_input_is_named(cube, rate, message):
    with pytest.raises(aosim.InputError, match=message):
        aosim.measure_lifetime(cube, rate)
