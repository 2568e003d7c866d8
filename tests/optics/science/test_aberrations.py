import numpy as np
import pytest
from scipy import special, stats

from aosim.backends.cpu.device import CPU
from aosim.optics.science.aberrations import Aberrations
from aosim.optics.science.detector import poisson
from aosim.optics.whole_pupil import WholePupil
from aosim.support.seeds import stream_keys
from tests.support.systems import record
from validation.instruments import pinning

KEYS = stream_keys(1, [(0,), (1,), (2,)])


def test_the_static_map_has_its_rms_and_its_power_law():
    pupil = WholePupil(CPU, np.ones((128, 128)))
    parts = Aberrations(pupil, 2.5, 3e-8, KEYS[:1], 0, 100, KEYS[1:])(range(5))
    assert parts.std() == pytest.approx(3e-8, rel=1e-4)
    cycles = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128, 1 / 128)] * 2)).ravel()[1:]
    power = abs(np.fft.fft2(parts.squeeze())).ravel()[1:] ** 2
    fit = stats.linregress(np.log(cycles), np.log(power))
    assert fit.slope == pytest.approx(-2.5, abs=4 * 2**0.5 * fit.stderr)  # each is there twice


def test_the_drift_has_its_rms_and_its_time_whatever_the_blocks():
    drift = Aberrations(WholePupil(CPU, np.ones((128, 128))), 0, 0, KEYS[:1], 2.0, 40, KEYS[1:])
    paths = drift(range(400))
    error = 4 * (2 / (128**2 * 2 * 400 / 50)) ** 0.5 + 4e-3  # the knots' own error is the last
    for lag in 0, 20, 40, 80:
        found = np.mean(paths[lag:] * paths[: 400 - lag]) / 4
        assert found == pytest.approx(np.exp(-((lag / 40) ** 2)), abs=error)
    np.testing.assert_allclose(drift(range(7, 400, 190)), paths[7::190], atol=1e-5)
    assert abs(np.mean(paths[:, 0] * paths[:, 1])) / 4 < error


@pytest.mark.filterwarnings("ignore::aosim.AosimWarning")
def test_pinning_follows_the_corrected_formula_and_not_the_papers():
    keys = {"star.magnitude": 4, "duration": 8.5, "controller.gain": 0.4, "aberrations.exponent": 0}
    found = pinning("small", keys | {"telescope.pixels": 40}, 45e-9 * 128 / 39)  # 45 nm on the grid
    chosen = found["static over speckles"] > 2
    ratios = {
        x: (found[x] / found["measured"])[chosen] for x in ("corrected", "paper", "no pinning")
    }
    # The formula is of the first order in the phase, whose two variances add up to 0.2 rad².
    assert np.median(ratios["corrected"]) == pytest.approx(1, abs=0.2)
    assert np.median(ratios["paper"]) > 1.5
    assert np.median(ratios["no pinning"]) < 1 - 0.2


def test_poisson_counts_equal_scipys():
    random = np.random.default_rng(1)
    mean = np.append(0, 10 ** random.uniform(-3, 4.5, 3000))
    deviates = random.normal(size=3001)
    expected = np.nan_to_num(stats.poisson.ppf(special.ndtr(deviates), mean))
    np.testing.assert_array_equal(poisson(mean, deviates), expected)


def test_the_detector_counts_the_stars_photons(tmp_path):
    keys = {
        "science": {"sampling": 2, "throughput": 0.1, "coronagraph": "none"},
        "record.intensity": 1,
    }
    streams, _ = record(keys | {"detector": {"exposure": "3.5 ms", "read_noise": 2}}, tmp_path)
    assert streams.counts.shape == (1, 1200 // 7, 17, 17)
    flux = 0.1 * 1.778e7 * np.pi / 4 * 1.5**2
    brighter = {"science": keys["science"] | {"throughput": 1000}, "detector.exposure": "3.5 ms"}
    expected = record(brighter, tmp_path / "brighter")[0].counts.values[0] / 1e4  # next to no noise
    assert 0.85 < expected.sum(axis=(1, 2)).mean() / (flux * 3.5e-3) < 1  # the rest is outside
    pulls = (streams.counts.values[0] - expected) / np.sqrt(expected + 4)
    assert abs(pulls.mean()) < 4 / pulls.size**0.5
    assert pulls.var() == pytest.approx(1, abs=4.5 * (2 / pulls.size) ** 0.5)
