import re

import numpy as np
import pytest
import yaml
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import aosim
from aosim.cli.importing import import_file
from aosim.scenario.cases import instrument_of
from aosim.scenario.importing import convert_file
from tests.support.systems import simulate
from tests.support.wavefronts import lopsided_mask

TIPTOP = """[telescope]
TelescopeDiameter = 1.5
ZenithAngle = 60.0
Resolution = 20
PathPupil = 'tiptop/data/mask.fits'
TechnicalFoV = 6.5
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


WIRED = """
main: {class: SimulParams, pixel_pupil: 64, pixel_pitch: 0.05,
  total_time: 0.01, time_step: 0.001}
seeing: &generator {class: WaveGenerator, constant: 0.8}
speed: {<<: *generator, constant: 10}
dir: {<<: *generator, constant: 0}
science: {class: Source, magnitude: 8, wavelengthInNm: 1650}
guide: {class: Source, magnitude: 14, wavelengthInNm: 640}
atmo: {class: AtmoEvolution, L0: 25, heights: [0], Cn2: [1],
  inputs: {seeing: seeing.output, wind_speed: speed.output, wind_direction: dir.output}}
prop:
  class: AtmoPropagation
  inputs:
    atmo_layer_list: [atmo.layer_list]
    common_layer_list:
      - shaker.out_layer
      - dm.out_layer:-1
idle: {class: SH, subap_on_diameter: 2, inputs: {in_ef: prop.out_science_ef}}
pyr: {class: ModulatedPyramid, pup_diam: 16, wavelengthInNm: 750,
  inputs: {in_ef: prop.out_guide_ef}}
ccd: {class: CCD, dt: 0.002, bandw: 300, photon_noise: true, inputs: {in_i: pyr.out_i}}
slopes: {class: PyrSlopec, inputs: {in_pixels: ccd.out_pixels}}
rec: {class: Modalrec, inputs: {in_slopes: slopes.out_slopes}}
control: {class: Integrator, delay: 2, int_gain: [0.4, 0], n_modes: [90, 30], ff: [0.98, 0.98],
  inputs: {delta_comm: rec.out_modes}}
shaker: {class: DM, nmodes: 2, inputs: {in_command: dir.output}}
dm: {class: DM, nmodes: 120, inputs: {in_command: control.out_comm}}
"""

pytestmark = pytest.mark.filterwarnings("ignore::aosim.AosimWarning")


def imported(folder, text, encoding="utf-8"):
    fits.writeto(folder / "mask.fits", lopsided_mask(50), overwrite=True)
    (folder / "system.txt").write_bytes(text.encode(encoding))
    import_file(folder / "system.txt", folder / "system.toml", True)
    return aosim.load(folder / "system.toml")


def test_tiptops_conventions_are_converted_and_it_runs(tmp_path, capsys):
    scenario = imported(tmp_path, TIPTOP)
    assert instrument_of(scenario).sky.r0 == pytest.approx(
        0.976 * 500e-9 / np.radians(0.45 / 3600) * 2**-0.6
    )
    assert [(x.speed, x.direction) for x in scenario.atmosphere.layers] == [(5.5, 0), (20.5, -90)]
    assert (scenario.loop.delay, scenario.mirror.actuators, scenario.telescope.pixels) == (2, 9, 24)
    subapertures = np.pi / 4 * 8**2 * instrument_of(scenario).pupil.open_fraction()
    assert instrument_of(scenario).photon_rate() / 1000 / subapertures == pytest.approx(500, 1e-3)
    assert scenario.sensor.sampling == pytest.approx(7e-7 / 0.1875 * 206265 / 0.4, 1e-3)
    assert "Not carried over:\n  telescope.TechnicalFoV = 6.5\nCost" in capsys.readouterr().out
    assert 'pupil = "mask.fits"' in (tmp_path / "system.toml").read_text()
    assert simulate(aosim.load(tmp_path / "system.toml", {"duration": 0.6})).cases[0].strehl > 0.8


def test_speculas_conventions_are_converted_and_it_runs(tmp_path):
    scenario = imported(tmp_path, SPECULA)
    assert [x.direction for x in scenario.atmosphere.layers] == [180, 90]
    assert (scenario.loop.delay, scenario.telescope.diameter, scenario.mirror.modes) == (2, 1.5, 30)
    assert not scenario.sensor.optical_gain
    assert (scenario.controller.gain, scenario.sensor.modulation) == ("optimal", 1.5)
    assert scenario.star.zero_point == pytest.approx(1.76e-9 * 7e-7 / (6.626e-34 * 2.998e8), 1e-3)
    assert (
        simulate(aosim.load(tmp_path / "system.toml", {"controller.training": 1, "duration": 0.8}))
        .cases[0]
        .strehl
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
        (TIPTOP.replace("0.75, ", ""), "1 weights in atmosphere.Cn2Weights, 2 speeds"),
        (TIPTOP.replace("TelescopeDiameter", "Diameter"), "TelescopeDiameter: is missing"),
        (TIPTOP.replace("0.3", "0.9"), "RTC.LoopGain_HO: 0.9 is unstable"),
        (TIPTOP.replace("0.45", "0.6+0.2"), "Seeing: .* not worked out"),
        (TIPTOP.replace("[0., -90.]", "[0., 90 -45]"), "WindDirection: .* not worked out"),
        (TIPTOP.replace("[500]", "[0]"), "NumberPhotons: 0 leaves the sensor in the dark"),
        (TIPTOP.replace("20.5]", "900]"), r"atmosphere\.WindSpeed: 900 m/s is outside"),
        (TIPTOP.replace("FieldOfView = 4", "FieldOfView = 75"), "sensor_HO.FieldOfView: 75"),
        (WIRED.replace("delay: 2", "delay: 9"), r"control\.int_gain: 0\.4 is unstable"),
        (SPECULA + "other: {class: Source}", "which of star, other"),
        ("dm_override: {nmodes: 5}", "override file.*after its base"),
        ("a: " + "[" * 5000, "nested more than"),
        (
            "a0: &a0 [x]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(20)),
            "aliases",
        ),
        ("a: &a [*a]", "never ends"),
        (TIPTOP.replace("0.45", "9" * 400), "too large"),
        (TIPTOP + "#" * 600_000, "over the limit"),
    ],
    ids=range(18),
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


def test_speculas_loop_is_found_by_its_wiring(tmp_path):
    with pytest.warns(aosim.AosimWarning, match="mirror shaker is not simulated"):
        scenario = imported(tmp_path, WIRED)
    assert (scenario.star.magnitude, scenario.loop.rate, scenario.loop.delay) == (14, 500, 2)
    assert (scenario.controller.gain, scenario.controller.leak) == (0.4, 0.02)
    assert (scenario.mirror.modes, scenario.sensor.separation) == (90, 1.25)
    assert scenario.star.zero_point == pytest.approx(0.3 * 176e-10 * 640e-9 / 1.9864e-25, 1e-3)
    assert scenario.duration - scenario.settle == pytest.approx(10)
    assert imported(tmp_path, yaml.safe_dump(yaml.safe_load(WIRED))) == scenario


def test_an_override_is_applied_after_its_base(tmp_path):
    base, change, out = (tmp_path / x for x in ("base.yml", "change.yml", "out.toml"))
    base.write_text(WIRED)
    change.write_text(
        "guide_override: {magnitude: 3}\nguide_override_1: {magnitude: 4}\nremove: [shaker]"
    )
    converted = convert_file(base, out, [change])
    assert ("magnitude = 3.0" in converted.text, converted.losses) == (True, [])
    change.write_text("remove: [control, idle]")
    assert 'kind = "open"' in convert_file(base, out, [change]).text
    change.write_text("gide_override: {magnitude: 3}")
    with pytest.raises(aosim.InputError, match=r"change\.yml: gide_override: .* no object gide"):
        convert_file(base, out, [change])


def test_tiptops_yaml_its_defaults_and_its_other_spellings(tmp_path):
    expected = imported(tmp_path, TIPTOP)
    as_yaml = re.sub(r"(?m)^\[(\w+)\]", r"\1:", TIPTOP.replace(" ;FieldOfView = 2\n", ""))
    assert imported(tmp_path, re.sub(r"(?m)^(\w+) = ", r"  \1: ", as_yaml)) == expected
    assert imported(tmp_path, TIPTOP.replace("FieldOfView = 4", "FieldOfView = 32")) == expected
    (tmp_path / "data").mkdir()
    fits.writeto(tmp_path / "data" / "deep.fits", lopsided_mask(50))
    rooted = imported(tmp_path, TIPTOP.replace("tiptop/data/mask", "/data/deep"))
    assert rooted.telescope.pupil == str(tmp_path / "data" / "deep.fits")
    bare = imported(tmp_path, re.sub(r"(?m)^(Resolution|Number|Cn2|Wind|   20|Loop).*", "", TIPTOP))
    assert (bare.telescope.pixels, bare.sensor.subapertures, bare.star.magnitude) == (
        256,
        20,
        -np.inf,
    )
    assert (bare.atmosphere.layers[0].speed, bare.controller.gain, bare.loop.delay) == (10, 0.5, 1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TIPTOP.replace("[sources_HO]", "[sources_HO]\nHeight = 90e3"), "laser's cone"),
        (TIPTOP.replace("[8]", "[8, 8]"), "Several sensors"),
        (TIPTOP.replace("[0.1875]", "[0.1875, 0.3]"), "Several mirrors"),
        (TIPTOP.replace("mask.fits", "lost.fits"), "was not found"),
        (WIRED.replace("magnitude: 14", "magnitude: 14, height: 90000"), "laser's cone"),
        (WIRED.replace("in_command: dir.output", "in_command: idle.out_i"), "Several sensors"),
        (
            WIRED.replace("[0.4, 0]", "[0.65, 0]").replace("0.98", "1").replace("0.002", "0.001"),
            "0.618",
        ),
    ],
    ids=range(7),
)
def test_what_changes_the_physics_comes_first_and_apart(tmp_path, text, words):
    with pytest.warns(aosim.AosimWarning, match=words):
        imported(tmp_path, text)
    assert (tmp_path / "system.toml").read_text().splitlines()[1].startswith("# Warning: ")


@given(st.sampled_from([TIPTOP, SPECULA, WIRED]), st.data())
def test_a_damaged_file_converts_or_is_refused(tmp_path_factory, text, data):
    odd = st.sampled_from("0 -1 inf nan 1e999 1e-300 [] {} [[1]] '' x 3.5 : ] *a None".split())
    for _ in range(8):
        spot = data.draw(st.sampled_from(list(re.finditer(r"[\w.]+", text))))
        path = tmp_path_factory.getbasetemp() / "damaged.txt"
        path.write_text(
            text[: spot.start()] + data.draw(odd | st.text(max_size=4)) + text[spot.end() :]
        )
        try:
            assert "[telescope]" in convert_file(path, path.with_suffix(".toml")).text
        except aosim.InputError as error:
            assert "damaged.txt: " in str(error)


@given(st.floats(0.1, 5), st.sampled_from(["{!r}", "[{:.12e}]", "({:+.12f},)", "'{!r}'  # seeing"]))
def test_a_number_in_any_form_reads_back(tmp_path_factory, value, form):
    path = tmp_path_factory.getbasetemp() / "number.ini"
    path.write_text(TIPTOP.replace("0.45", form.format(value)))
    written = re.search(r'seeing = "(.*) arcsec"', convert_file(path, path.parent / "a.toml").text)
    assert float(written[1]) == pytest.approx(value, 1e-9)
