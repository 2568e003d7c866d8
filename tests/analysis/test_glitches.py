"""A camera's glitches go, and the speckles' own bright tail stays."""

import numpy as np
import pytest

import aosim
from aosim.campaign import measuring
from tests.support.series import autoregressive

pytestmark = pytest.mark.filterwarnings("ignore::aosim.AosimWarning")


def speckles(lifetime, frames, parts=2):
    fields = autoregressive(np.random.default_rng(0), 2 * lifetime, frames, 36 * parts)
    return (fields.reshape(frames, parts, 6, 6) ** 2).mean(axis=1) / fields.var()


@pytest.mark.parametrize("block", [1, 37, 10**6])
def test_glitches_count_as_missing_samples(block, monkeypatch):
    monkeypatch.setattr(measuring, "_BLOCK_VALUES", 36 * block)
    random = np.random.default_rng(1)
    cube = 1000 + 100 * speckles(20, 4000)
    cube[::100] = 0
    cube[50::400] = 65535
    cube[75::500] = random.normal(1000, 3, (8, 6, 6))
    cube[295, 3, 3] += 40000
    cube[[1234, 1235, 3999], 0, 1] += 9000
    marked = np.where((cube > 8000) | (cube.std(axis=(1, 2), keepdims=True) < 9), np.nan, cube)
    found, expected = (aosim.measure_lifetime(x, 1000) for x in (cube, marked))
    np.testing.assert_allclose(found.lifetime, expected.lifetime, 1e-9)
    assert found.rejected_samples == 58 * 36 + 4
    assert "58 blank or saturated frames and 4 samples" in found.warnings[0]
    kept = aosim.measure_lifetime(cube, 1000, keep_outliers=True)
    assert (kept.rejected_samples, kept.median_lifetime < 0.005) == (0, True)


@pytest.mark.parametrize("frames", [150, 30_000])
@pytest.mark.parametrize(
    "kind", ["fast", "slow", "elliptical", "gusty", "photons", "few photons", "multiplied", "start"]
)
def test_a_clean_cube_keeps_all_its_samples(kind, frames):
    random = np.random.default_rng(3)
    cube = speckles(200 if kind == "slow" else 1, frames)
    cube = {
        "elliptical": speckles(1, frames, 1),
        "gusty": cube * np.exp(0.5 * random.normal(size=(frames, 1, 1))),
        "photons": random.poisson(0.1 * cube),
        "few photons": random.poisson(0.002 * cube),
        "multiplied": random.gamma(random.poisson(0.01 * cube), 300)
        + random.normal(size=cube.shape),
        "start": cube + 1e4 * 0.6 ** np.arange(frames)[:, None, None],
    }.get(kind, cube)
    found = aosim.measure_lifetime(cube, 1000)
    kept = aosim.measure_lifetime(cube, 1000, keep_outliers=True)
    assert found.variance.mean() == pytest.approx(kept.variance.mean(), 0.01)
