import numpy as np
import pytest

import aosim
from aosim.sensitivity import Halo


def test_the_papers_worked_example():
    halo = Halo(1e8, 1e-4, 0.3)
    assert halo.exposure_time_ratio() == pytest.approx(3000)
    expected = 1e-6 * np.sqrt(1e8 * 3600) / np.sqrt(1e-4 * 3001)
    assert halo.signal_to_noise(1e-6, 3600) == pytest.approx(expected)
    assert halo.time_to_detect(halo.detection_limit(3600)) == pytest.approx(3600)
    assert Halo(np.inf, 1e-4, 0.3).variance(10) == pytest.approx(1e-8 * 0.03)


def test_drawn_photons_and_pinned_speckles_scatter_as_predicted():
    """A circular field with little power at zero frequency, as behind a closed loop."""
    random = np.random.default_rng(1)
    frames = 2000
    trials = 1500
    frequency = np.fft.fftfreq(frames, 1e-3)
    spectrum = np.exp(-(((frequency - 40) / 25) ** 2)) + 0.05 * (abs(frequency) < 100)
    spectrum *= 1e-4 / spectrum.sum() / 0.5  # per Hz, in bins of 0.5 Hz
    deviates = random.standard_normal((trials, 2 * frames)).view(complex)
    field = np.fft.fft(deviates * np.sqrt(spectrum * 0.5 / 2)) + 3e-4**0.5
    measured = np.var(random.poisson(1e6 * 2 * np.mean(abs(field) ** 2, axis=1)) / 2e6)
    lifetime = 0.5 * (spectrum**2).sum() / 1e-8
    pinned = spectrum[0] / 1e-4
    halo = Halo(1e6, 1e-4, lifetime, static=3e-4, pinned_lifetime=pinned)
    assert measured == pytest.approx(halo.variance(2), rel=3 * np.sqrt(2 / trials))
    assert Halo(1e6, 1e-4, lifetime, static=3e-4, pinning="paper").variance(2) > 1.5 * measured


def test_the_papers_form_in_photons():
    peak = 1e7
    time = 100
    c = 2e-5
    a = 5e-5
    q = 1e-6
    fast = 0.02
    slow = 30
    halo = Halo(
        peak, a, fast, static=c, quasi_static=q, quasi_static_lifetime=slow, pinning="paper"
    )
    speckles = fast * (a**2 + 2 * (c * a + a * q)) + slow * (q**2 + 2 * c * q)
    assert halo.variance(time) * (peak * time) ** 2 == pytest.approx(
        peak * time * (c + a + q + peak * speckles)
    )


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"static": 1e-5}, "pinned_lifetime: is needed"),
        ({"quasi_static": 1e-5, "pinning": "paper"}, "quasi_static_lifetime"),
        ({"pinned_lifetime": 1, "pinning": "paper"}, "no effect"),
        ({"static": -1}, "static: -1"),
        ({"pinning": "none"}, "pinning"),
    ],
)
def test_bad_input_is_named(more, message):
    with pytest.raises(aosim.InputError, match=message):
        Halo(1e8, 1e-4, 0.02, **more)
