import re

import numpy as np
import pytest
from astropy.io import fits

import aosim
from aosim.cli.importing import import_file
from aosim.scenario import derived
from aosim.scenario.pupils import open_fraction
from tests.support.systems import simulate
from tests.support.wavefronts import lopsided_mask

TIPTOP = """[telescope]
TelescopeDiameter = 1.5
ZenithAngle = 60.0
Resolution = 20
PathPupil = 'tiptop/data/mask.fits'
jitter_FWHM = 6.5
[atmosphere]
Seeing = 0.45
r0_value = 0
L0 = 22.5
Cn2Weights = [0.75, 0.25]
Cn2Heights = [30.5, 900.5]
WindSpeed = [5.5,
   20.5]
WindDirection = [0., -90.]
[sources_science]
Wavelength = [1.65e-06]
[sources_HO]
Wavelength = 7e-07
[sensor_HO]
WfsType = 'Shack-Hartmann'
 ;FieldOfView = 2
FieldOfView = 4  # pixels
PixelScale = 400
NumberPhotons = [500]
NumberLenslets = [8]
NoiseVariance = [None]
[DM]
DmPitchs = [0.1875]
[RTC]
LoopGain_HO = 0.3
SensorFrameRate_HO = 1000.0
LoopDelaySteps_HO = 3
"""
SPECULA = """---
main:
  class: 'SimulParams'
  pixel_pupil: 24
  pixel_pitch: 0.0625  # m
  total_time: 0.4
  time_step: 0.001
blur:
  class: WaveGenerator
  constant: 0.5
gusts:
  class: WaveGenerator
  constant: [5.5, 20.5]
angles:
  class: WaveGenerator
  constant: [0.0, 90.0]
star:
  class: Source
  magnitude: 4
  wavelengthInNm: 700
air:
  class: AtmoEvolution
  L0: 40
  heights: [0.5, 900.5]
  Cn2: [0.75, 0.25]
  inputs:
    seeing: blur.output
    wind_speed: gusts.output
    wind_direction: angles.output
wfs:
  class: ModulatedPyramid
  pup_diam: 8.
  mod_amp: 1.5
  wavelengthInNm: 700
ccd:
  class: CCD
  bandw: 100
  photon_noise: True
control:
  class: Integrator
  delay: 2
  int_gain: best_gains
dm:
  class: DM
  nmodes: 30
"""


def imported(folder, text, encoding="utf-8"):
    fits.writeto(folder / "mask.fits", lopsided_mask(50), overwrite=True)
    (folder / "system.txt").write_bytes(text.encode(encoding))
    import_file(folder / "system.txt", folder / "system.toml", True)
    return aosim.load(folder / "system.toml")


def test_tiptops_conventions_are_converted_and_it_runs(tmp_path, capsys):
    scenario = imported(tmp_path, TIPTOP)
    assert derived.r0(scenario) == pytest.approx(0.976 * 500e-9 / np.radians(0.45 / 3600) * 2**-0.6)
    assert [(x.speed, x.direction) for x in scenario.atmosphere.layers] == [(5.5, 0), (20.5, -90)]
    assert (scenario.loop.delay, scenario.mirror.actuators, scenario.telescope.pixels) == (2, 9, 24)
    subapertures = np.pi / 4 * 8**2 * open_fraction(scenario)
    assert derived.photon_rate(scenario) / 1000 / subapertures == pytest.approx(500, 1e-3)
    assert scenario.sensor.sampling == pytest.approx(7e-7 / 0.1875 * 206265 / 0.4, 1e-3)
    assert "Not carried over:\n  telescope.jitter_FWHM = 6.5\nCost" in capsys.readouterr().out
    assert 'pupil = "mask.fits"' in (tmp_path / "system.toml").read_text()
    assert simulate(aosim.load(tmp_path / "system.toml", {"duration": 0.6})).cases[0].strehl > 0.8


def test_speculas_conventions_are_converted_and_it_runs(tmp_path):
    scenario = imported(tmp_path, SPECULA)
    assert [x.direction for x in scenario.atmosphere.layers] == [180, 90]
    assert (scenario.loop.delay, scenario.telescope.diameter, scenario.mirror.modes) == (1, 1.5, 30)
    assert (scenario.controller.gain, scenario.sensor.modulation) == ("optimal", 1.5)
    assert scenario.star.zero_point == pytest.approx(1.76e-9 * 7e-7 / (6.626e-34 * 2.998e8), 1e-3)
    assert (
        simulate(aosim.load(tmp_path / "system.toml", {"controller.training": 1})).cases[0].strehl
        > 0.7
    )


def with_decimal_commas(text):
    return re.sub(
        r"(\d)\.(\d)", r"\1,\2", text.replace("[0., -90.]", "[0; -90]").replace("8.", "8")
    )


@pytest.mark.parametrize("text", [TIPTOP, SPECULA], ids=["tiptop", "specula"])
def test_a_file_is_the_same_however_it_is_saved(tmp_path, text):
    expected = imported(tmp_path, text)
    shouted = text.upper().replace("MASK.FITS", "mask.fits")
    for changed in (
        shouted,
        "My system: 2024\n\n" + text.replace("\n", "\r\n\r\n"),
        with_decimal_commas(text),
    ):
        assert imported(tmp_path, changed, "utf-16") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TIPTOP.replace("0.45", "__import__('os').mkdir('ran')"), "Seeing: .* not worked out"),
        (
            SPECULA.replace("L0: 40", "L0: !!python/object/apply:os.mkdir [ran]"),
            "L0: .* not a number",
        ),
        (TIPTOP.replace("0.75, ", ""), "1 weights, 2 speeds"),
        (TIPTOP.replace("TelescopeDiameter", "Diameter"), "TelescopeDiameter: is missing"),
        (TIPTOP.replace("0.3", "0.9"), "controller.gain: 0.9 is unstable"),
    ],
    ids=range(5),
)
def test_a_fault_is_named_and_nothing_is_evaluated_or_written(tmp_path, monkeypatch, text, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(aosim.InputError, match=message):
        imported(tmp_path, text)
    assert {path.name for path in tmp_path.iterdir()} == {"mask.fits", "system.txt"}


def test_only_force_replaces_a_scenario(tmp_path):
    imported(tmp_path, SPECULA)
    with pytest.raises(aosim.InputError, match="--force"):
        import_file(tmp_path / "system.txt", tmp_path / "system.toml", False)
    with pytest.raises(aosim.InputError, match="is the file to convert"):
        import_file(tmp_path / "system.txt", tmp_path / "system.txt", True)
