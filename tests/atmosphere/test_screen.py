import numpy as np
import pytest

from aosim.atmosphere.screen import Screen, band_count, band_filter
from aosim.backends.cpu.device import CPU


@pytest.mark.parametrize("outer_scale", [0.5, 3, 25, 1000, np.inf])
def test_the_bands_add_up_to_von_karman(outer_scale):
    pitch = 0.05
    offsets = np.arange(-32, 33)
    k = np.geomspace(1e-6, 0.45, 150) / pitch
    phase = 0.022896 * (k**2 + outer_scale**-2.0) ** (-11 / 6)
    for angle in (0, 0.4, np.pi / 4):
        total = 0
        for band in range(band_count(pitch, outer_scale)):
            spacing = pitch * 4**band
            ky = spacing * k * np.sin(angle)
            kx = spacing * k * np.cos(angle)
            waves = [np.cos(2 * np.pi * np.outer(axis, offsets)) for axis in (ky, kx)]
            taps = band_filter(pitch, outer_scale, band)
            response = np.einsum("ky,yx,kx->k", waves[0], taps, waves[1])
            total += (spacing * response) ** 2 * (np.sinc(ky) * np.sinc(kx)) ** 8
        np.testing.assert_allclose(total, phase * (500e-9 / (2 * np.pi)) ** 2, rtol=0.005)


@pytest.mark.parametrize("outer_scale", [25, np.inf])
@pytest.mark.parametrize(("top", "left"), [(0, 0), (-77, -130), (10**7 + 1, -(10**6) - 2)])
def test_overlapping_patches_agree(outer_scale, top, left):
    one = Screen(CPU, 0.05, outer_scale, 1, [()]).coefficients(top, left, 150, 170)[0][61:, 43:]
    other = Screen(CPU, 0.05, outer_scale, 1, [()]).coefficients(top + 61, left + 43, 301, 200)[0][
        :89, :127
    ]
    difference = one - other
    assert np.abs(difference - difference.mean()).max() < 1e-4 * np.diff(one).std()


def test_a_long_strip_never_repeats():
    screen = Screen(CPU, 0.05, 25, 1, [()])
    strip = np.hstack(
        [screen.coefficients(0, x, 8, 700)[0] for x in range(0, 70_000, 700)]
    )  # 3.5 km
    detail = np.diff(strip, 2, axis=1)
    power = (np.abs(np.fft.rfft(detail, 2 * detail.shape[1])) ** 2).sum(axis=0)
    correlation = np.fft.irfft(power)[: detail.shape[1]]
    # A repeat would give at least 0.1 here, and chance gives about 0.002 rms.
    assert np.abs(correlation[64:] / correlation[0]).max() < 0.02
