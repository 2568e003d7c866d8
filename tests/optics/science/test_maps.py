"""An apodizer and a measured static aberration, from FITS files."""

import warnings

import numpy as np
import pytest
from astropy.io import fits

import aosim
from tests.support.systems import throughput_of, tiny

CALM = {
    "atmosphere.r0": 1e6,
    "telescope.pixels": 48,
    "science.radius": 8,
    "controller.kind": "open",
}
Y, X = (np.indices((200, 200)) - 99.5) / 200
INSIDE = np.hypot(X, Y) <= 0.5


def written(path, values, **cards):
    fits.writeto(path, values, fits.Header(cards))
    return path


def image(keys):
    with warnings.catch_warnings(action="ignore"):
        return aosim.Loop(tiny(CALM | keys)).reset(1)


@pytest.mark.parametrize("coronagraph", ["none", "perfect", "lyot"])
def test_an_apodizer_takes_its_share_of_a_planet(coronagraph, tmp_path):
    """The mean of 0.8 (1 - 2 r²) over a disc of diameter 1 is 0.6."""
    path = written(tmp_path / "a.fits", 0.8 * (1 - 2 * (X**2 + Y**2)) * INSIDE)
    science = {
        "coronagraph": coronagraph,
        "apodizer": path,
        "planets": [{"x": 8, "y": 0, "contrast": 1}],
    }
    science |= {"stop_diameter": 1} if coronagraph == "lyot" else {}
    found = image({"science": science}).intensity
    assert found[8, 16] == pytest.approx(0.36, rel=0.03)
    assert throughput_of(tiny(CALM | {"science": science}))[8, 16] == pytest.approx(0.36, rel=0.03)
    assert found[8, 8] == pytest.approx(0.36 * (coronagraph == "none"), abs=0.01)


@pytest.mark.parametrize(
    ("unit", "scale", "outside"), [("nm", 1, 0), ("um", 1e-3, np.nan), ("Meters", 1e-9, 7)]
)
def test_a_measured_ripple_makes_its_speckles(unit, scale, outside, tmp_path):
    ripple = np.where(
        INSIDE | (outside == 7), 10 * scale * np.cos(2 * np.pi * (3 * X + 2 * Y)), outside
    )
    frame = image({"aberrations.file": written(tmp_path / "a.fits", ripple, BUNIT=unit)})
    # Averaging over a pixel takes 2 % of the power.
    assert frame.intensity[[10, 6], [11, 5]] == pytest.approx(
        (np.pi * 10 / 800) ** 2 * 0.98, rel=0.02
    )
    assert frame.intensity[6, 11] < 1e-5


@pytest.mark.parametrize(
    ("key", "values", "cards", "words"),
    [
        ("aberrations.file", 30 * X, {}, "no BUNIT"),
        ("aberrations.file", 30 * X, {"BUNIT": "rad"}, "no unit of length"),
        ("aberrations.file", 30 * X, {"BUNIT": "m"}, "Check its unit"),
        (
            "aberrations.file",
            np.where(np.hypot(X, Y) < 0.3, X, np.nan),
            {"BUNIT": "nm"},
            "NaN on 64%",
        ),
        ("science.apodizer", 255.0 * INSIDE, {}, "from 0 to 1"),
    ],
)
def test_a_map_that_is_not_understood_is_refused(key, values, cards, words, tmp_path):
    with pytest.raises(aosim.InputError, match=f"{key}.*{words}"):
        tiny({key: written(tmp_path / "a.fits", values, **cards)})
