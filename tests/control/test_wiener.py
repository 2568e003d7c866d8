import numpy as np
import pytest
from scipy import optimize, signal

from aosim.analysis.spectra import StreamingSpectrum
from aosim.backends.cpu.device import CPU
from aosim.control import spectra, transfer
from aosim.control.wiener import HIGHEST_RESPONSE, design_wiener

FREQUENCY = np.fft.fftfreq(512)
POWER = (
    1e-3 / (1 + ((FREQUENCY - 0.03) / 0.004) ** 2) ** 2 + 1e-3 / (1 + (FREQUENCY / 0.002) ** 2) ** 2
)


def residual(taps, delay, noise):
    """Written out from the loop's definition, apart from the product's."""
    back = np.exp(-2j * np.pi * FREQUENCY)
    lag, late = divmod(delay + 0.5, 1)
    landed = np.polyval(taps[::-1], back) * ((1 - late) * back**lag + late * back ** (lag + 1))
    return POWER * abs(1 - landed * (1 + back) / 2) ** 2 + noise / 512 * abs(landed) ** 2


@pytest.mark.parametrize("delay", [0.5, 1.8])
@pytest.mark.parametrize("level", [None, 0, 1e-6])
def test_the_design_is_the_minimum_that_a_general_optimiser_finds(delay, level):
    def cost(taps):
        spectrum = residual(taps, delay, 1e-3)
        return np.log(spectrum.sum() if level is None else (spectrum * (spectrum + level)).sum())

    (found,) = design_wiener(POWER[None], 1e-3, delay, 8, level)
    best = optimize.minimize(lambda x: cost(x.view(complex)), np.zeros(16))
    assert cost(found) == pytest.approx(best.fun, abs=1e-3)


def test_without_noise_it_stays_stable_for_a_gain_error_of_a_fifth():
    filters = design_wiener(POWER[None] * np.exp(-((FREQUENCY / 0.05) ** 2)), 0, 2.5, 32, 0)
    for gain in 0.8, 1.2:
        assert abs(gain - 1) * HIGHEST_RESPONSE < 1
        assert not transfer.WienerResponses.unstable(np.ones(1), filters, 2.5, gain).any()


def test_instability_is_a_pole_outside_the_unit_circle():
    filters = np.random.default_rng(1).normal(0, 0.8, (60, 10)).view(complex)
    loops = [np.convolve([0, 0, 0.5, 0.5], (0.6 - 1) * row) + np.eye(8)[0] for row in filters]
    outside = [abs(np.roots(loop)).max() > 1 for loop in loops]
    assert 10 < sum(outside) < 50
    assert transfer.WienerResponses.unstable(np.ones(60), filters, 1.5, 0.6).tolist() == outside


def test_the_sensors_noise_and_average_are_taken_out_of_a_measured_spectrum():
    random = np.random.default_rng(2)
    frames = np.arange(20_000)[:, None]
    wave = np.exp(2j * np.pi * (0.2 * frames + random.random(30)))
    seen = (wave[1:] + wave[:-1]) / 2 + random.normal(0, 2**0.5, (19_999, 60)).view(complex)
    seen = seen[: 39 * 512]
    segments = 38
    spectrum = StreamingSpectrum(CPU, seen.shape[1], len(seen), 1024, dtype=seen.dtype)
    for block in np.array_split(seen, 77):
        spectrum.add(block)
    measured = spectrum.finish().T / 1024
    plain = signal.welch(seen.T, nperseg=1024, detrend=False, return_onesided=False)[1] / 1024
    np.testing.assert_allclose(measured, plain, 1e-4)
    found = spectra.without_sensor(measured, 4, segments, 1).mean(axis=0)
    line = abs(np.fft.fftfreq(1024) - 0.2) < 0.005
    # The beat of noise and line gives 1 / sqrt(20,000 × 30 × 0.65 / 8) = 0.5 %; the line's faint
    # skirts, which are dropped, hold under 1 %.
    assert found[line].sum() == pytest.approx(1, abs=0.025)
    assert found[~line].sum() < 0.01 * 4


def test_spreading_over_winds_keeps_the_power_and_moves_it_as_a_wind_would():
    m, n = np.mgrid[-12:13, 0:13].reshape(2, -1)
    points = np.column_stack([m, n])[(n > 0) | (m > 0)]
    power = np.zeros((len(points), 1024))
    power[np.arange(len(points)), -20 * points[:, 0]] = 1  # a wind along +x
    bins = np.fft.fftfreq(1024, 1 / 1024)
    where = {tuple(x): i for i, x in enumerate(points)}
    stretched = spectra.over_winds(power, points, 0.1, 0)[where[10, 0]]
    assert stretched.sum() == pytest.approx(1)
    assert stretched @ (bins + 200) ** 2 == pytest.approx(20**2, rel=0.03)
    turned = spectra.over_winds(power, points, 0, 15)[where[0, 10]]
    assert turned.sum() == pytest.approx(1)
    # Cutting the Gaussian at 3σ, and the sine's curvature, each take a few per cent.
    assert (turned @ bins**2) ** 0.5 == pytest.approx(200 * np.radians(15), rel=0.1)
