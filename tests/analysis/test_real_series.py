"""Series with gaps, dead pixels, noise and drifts. Tolerances are those that the docs promise."""

import warnings

import numpy as np
import pytest
from scipy import signal

import aosim
from tests.support.series import autoregressive
from tests.support.systems import record

FRAMES = 8000
SERIES = 400


def measure(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        return aosim.measure_lifetime(*arguments, **options)


def speckles(random, lifetime, frames=FRAMES, series=SERIES):
    """Exponential intensities with the autocorrelation of an AR(1) series of that lifetime."""
    rho = ((lifetime - 1) / (lifetime + 1)) ** 0.5
    return (
        (autoregressive(random, (1 + rho) / (1 - rho), frames, 2 * series) ** 2)
        .reshape(frames, 2, -1)
        .mean(1)
    )


@pytest.mark.parametrize("lifetime", [1, 4, 16, 25])
@pytest.mark.parametrize("pattern", ["random", "bursts", "every fifth", "one gap"])
def test_a_fifth_of_the_frames_may_be_dropped(pattern, lifetime):
    random = np.random.default_rng(1)
    index = np.arange(FRAMES)
    cube = speckles(random, lifetime, series=60 * (lifetime + 3))  # for an error of 0.7 %
    kept = {
        "random": random.random(FRAMES) > 0.2,
        "bursts": np.repeat(random.random(FRAMES // 10) > 0.2, 10),
        "every fifth": index % 5 > 0,
        "one gap": (index < 3000) | (index >= 4600),
    }[pattern]
    times = 1.7e9 + (index + random.normal(0, 0.08, FRAMES)) / 500
    estimate = measure(cube[kept], times=times[kept])
    whole = measure(cube, 500)
    assert 500 * estimate.lifetime.mean() == pytest.approx(lifetime, 0.03)
    assert estimate.variance.mean() == pytest.approx(1, 0.03)
    np.testing.assert_allclose(
        estimate.variance_of_mean.mean(1)[:7], whole.variance_of_mean.mean(1)[:7], 0.03
    )
    assert estimate.psd[-1000:].mean() == pytest.approx(whole.psd[-1000:].mean(), 0.05)
    assert "allowed for" in estimate.warnings[0]


def test_nan_pixels_are_left_out_or_allowed_for():
    random = np.random.default_rng(2)
    cube = speckles(random, 10)
    clean = measure(cube, 1)
    cube[:, 0] = np.nan
    cube[100:, 1] = np.inf
    cube[:, 100:][random.random((FRAMES, SERIES - 100)) < 0.3] = np.nan
    estimate = measure(cube, 1)
    assert np.isnan([estimate.lifetime[:2], estimate.mean[:2], estimate.psd[5, :2]]).all()
    assert "2 of 400 pixels are NaN" in estimate.warnings[1]
    np.testing.assert_allclose(estimate.variance[2:100], clean.variance[2:100], 1 / FRAMES)
    assert estimate.lifetime[100:].mean() == pytest.approx(10, 0.03)


@pytest.mark.parametrize("kind", [3, 20, "smooth", "dropped"])
def test_white_noise_as_strong_as_the_speckles_is_taken_out(kind):
    random = np.random.default_rng(3)
    lifetime = kind if isinstance(kind, int) else 8
    cube = speckles(random, lifetime)
    if kind == "smooth":
        taps = signal.windows.gaussian(41, 3)
        cube = signal.lfilter(
            taps / np.linalg.norm(taps), 1, random.normal(size=cube.shape), axis=0
        )
        lifetime = taps.sum() ** 2 / (taps @ taps)
    cube += random.normal(size=cube.shape)
    cube[random.random(FRAMES) < 0.2 * (kind == "dropped")] = np.nan
    cube[:, 0] = 0 * cube[:, 0] + random.normal(size=FRAMES)
    estimate = measure(cube, 1, remove_noise=True)
    assert estimate.lifetime[1:].mean() == pytest.approx(lifetime, 0.1)
    assert estimate.noise_variance.mean() == pytest.approx(1, 0.1)
    assert measure(cube, 1).lifetime[1:].mean() == pytest.approx((lifetime + 1) / 2, 0.05)
    assert np.isnan(estimate.lifetime[0])
    assert any("almost as fast" in x for x in estimate.warnings) == (kind == 3)


def test_noise_is_taken_out_of_a_closed_loops_speckles(tmp_path):
    streams, _ = record({"record.intensity": 1, "duration": 4.2}, tmp_path)
    cube = streams.intensity.values[0, 400:].astype(float)
    noisy = cube + cube.std(axis=0) * np.random.default_rng(5).normal(size=cube.shape)
    found = measure(noisy, 1, remove_noise=True).lifetime.mean()
    assert found == pytest.approx(measure(cube, 1).lifetime.mean(), 0.1)


@pytest.mark.parametrize("series", [9, 200])
@pytest.mark.parametrize("change", ["none", "mean", "variance", "step"])
def test_a_series_that_is_not_stationary_is_named(change, series):
    cube = speckles(np.random.default_rng(4), 5, series=series)
    ramp = np.linspace(0, 1, FRAMES)[:, None]
    cube = {
        "none": cube,
        "mean": cube + ramp,
        "variance": (cube - 1) * (1 + ramp),
        "step": cube * (1 + (ramp > 0.5)),
    }[change]
    assert any("not stationary" in x for x in measure(cube, 1).warnings) == (change != "none")


@pytest.mark.parametrize(
    ("times", "rate", "message"),
    [
        (np.arange(99), None, "99 times for 100 frames"),
        (np.arange(100) // 2, None, "frame 1 is not later"),
        (np.cumsum(np.random.default_rng(1).exponential(size=100)), None, "even grid"),
        (np.arange(100), 1000, "even grid"),
        (np.arange(100) / 1000, 2000, "does not suit"),
    ],
)
def test_times_that_will_not_do(times, rate, message):
    with pytest.raises(aosim.InputError, match=message):
        aosim.measure_lifetime(np.ones((100, 2)), rate, times=times)
