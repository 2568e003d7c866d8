import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, signal

from aosim.analysis.analyzer import Analyzer
from aosim.analysis.lifetime import estimate_lifetime
from aosim.backends.cpu.device import CPU
from tests.support.series import autoregressive


def analyse(samples, block, length=64):
    analyzer = Analyzer(CPU, (1, 1, samples.shape[1]), len(samples), length, samples.dtype)
    for start in range(0, len(samples), block):
        analyzer.add(samples[start : start + block])
    return analyzer.finish()[0]


@given(st.integers(2, 80), st.integers(1, 300), st.integers(1, 500), st.sampled_from(["f4", "f8"]))
def test_streamed_sums_equal_the_plain_ones(hops, series, block, dtype):
    frames = 32 * hops
    samples = (3 + autoregressive(np.random.default_rng(hops), 30, frames, series)).astype(dtype)
    sums = analyse(samples, block)
    plain = samples.astype(float)
    np.testing.assert_allclose(sums.mean, plain.mean(0))
    for level, variance in enumerate(sums.variances):
        means = plain[: frames >> level << level].reshape(-1, 2**level, series).mean(1)
        np.testing.assert_allclose(variance, means.var(0), atol=1e-12)
    size = -(-frames // 1024)
    bins = plain[: frames // size * size].reshape(-1, size, series).mean(1)
    cosines = fft.dct(bins, axis=0, norm="ortho")[1 : 1 + len(bins) // 2]
    np.testing.assert_allclose(sums.cosine_power, size * cosines**2, atol=1e-9)
    _, welch = signal.welch(plain - plain.mean(0), nperseg=64, detrend=False, axis=0)
    welch[1:-1] /= 2
    np.testing.assert_allclose(sums.spectrum, welch, atol=1e-5 * welch.max())


def test_merged_records_have_smaller_and_still_honest_errors():
    random = np.random.default_rng(1)
    sums = analyse(autoregressive(random, 5, 1500, 2000), 500)
    for _ in range(8):
        sums.merge(analyse(autoregressive(random, 5, 1500, 2000), 500))
    estimate = estimate_lifetime(sums, 1, (2000,))
    assert estimate.lifetime.mean() == pytest.approx(5, rel=0.03)
    assert estimate.lifetime.std() < 0.1 * 5
    assert (abs(estimate.lifetime - 5) < estimate.error).mean() == pytest.approx(0.683, abs=0.042)
