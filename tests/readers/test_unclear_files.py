"""A file that is unclear is refused at its line or heading, in the user's own words."""

import numpy as np
import pytest

import aosim
from aosim.readers.cubes.time_units import date_seconds
from aosim.scenario.importing import convert_file
from tests.support.systems import command, tiny

HEAD = "height (m),{},speed,direction\n"
ROWS = "4000,0.2,15,90\n8000,0.05,15,90\n10000,0.05,25,100\n"
PROFILES = {
    "line 3": "height,weight,speed,direction\nm,%,m/s,deg\nground,70,5,variable\n" + ROWS,
    "line 2": HEAD.format("weight") + "0,0.7\n" + ROWS,
    "line 4.*Mean": "layer,"
    + HEAD.format("weight")
    + "1,0,0.7,8,60\n2,9000,0.3,25,100\nMean,4500,0.5,16,80\n",
    "line 4.*average": "name,"
    + HEAD.format("weight")
    + "low,0,0.7,8,60\njet,9000,0.3,25,100\naverage,4500,0.5,16,80\n",
    "line 7.*second profile": HEAD.format("weight") + ROWS + "\n" + HEAD.format("weight") + ROWS,
    "line 5.*second profile": HEAD.format("weight") + ROWS + ROWS,
    "cumulative fraction": HEAD.format("cumulative fraction") + ROWS,
    "log": HEAD.format("-log Cn2 dh") + ROWS,
    "'db'": HEAD.format("Cn2 (dB)") + ROWS,
    "thickness": HEAD.format("Cn2 (relative),dh (m)") + "0,0.7,100,8,60\n10000,0.3,4000,25,100\n",
    "10001 rows": HEAD.format("weight") + "".join(f"{x},1,5,90\n" for x in range(10_001)),
}
SPECULA = """
main: {class: SimulParams, pixel_pupil: 96, pixel_pitch: 0.05, total_time: 1, time_step: 0.001}
seeing: {class: WaveGenerator, constant: 0.8}
faint: {class: Source, magnitude: 13, wavelengthInNm: 750}
laser: {class: Source, magnitude: 6, wavelengthInNm: 589, height: 90000}
air:
  {class: AtmoEvolution, L0: 25, heights: [0], Cn2: [1],
   inputs: {seeing: seeing.output, wind_speed: seeing.output, wind_direction: seeing.output}}
way:
  {class: AtmoPropagation,
   inputs: {atmo_layer_list: [air.layer_list], common_layer_list: ['dm.out_layer:-1']}}
dm: {class: DM, nmodes: 150, inputs: {in_command: [tilt_control.out_comm, high_control.out_comm]}}
"""
LOOP = """
NAME: {class: SH, subap_on_diameter: ACROSS, sensor_pxscale: 0.4, subap_npx: 6, wavelengthInNm: 700,
  inputs: {in_ef: way.out_STAR_ef}}
NAME_ccd: {class: CCD, bandw: 300, photon_noise: true, inputs: {in_i: NAME.out_i}}
NAME_control: {class: Integrator, delay: 2, int_gain: 0.3,
  inputs: {delta_comm: NAME_ccd.out_pixels}}
"""


@pytest.mark.parametrize(("where", "text"), PROFILES.items(), ids=list(PROFILES))
def test_an_unclear_profile_is_refused_at_its_line_or_heading(where, text, tmp_path):
    (tmp_path / "site.csv").write_text(text)
    with pytest.raises(aosim.InputError, match=where):
        tiny({"atmosphere.profile": tmp_path / "site.csv"})


def two_loops(folder, *change):
    loops = (("tilt", "2", "faint"), ("high", "16", "laser"))
    text = SPECULA + "".join(
        LOOP.replace("NAME", name).replace("ACROSS", across).replace("STAR", star)
        for name, across, star in loops
    )
    (folder / "loops.yml").write_text(text.replace(*change) if change else text)
    return convert_file(folder / "loops.yml", folder / "loops.toml")


def test_the_main_loop_has_the_most_subapertures_and_its_losses_are_told(tmp_path):
    spot = (
        "way.out_laser_ef}",
        "way.out_laser_ef, ext_source_coeff: seeing.output}, laser_launch_tel_ref: x",
    )
    imported = two_loops(tmp_path, *spot)
    assert "subapertures = 16" in imported.text
    for loss in "is a laser", "An extended source", "A laser's own spot":
        assert any(loss in text for text in imported.losses)


def test_a_refusal_tells_of_the_laser_first_and_quotes_the_files_value(tmp_path):
    with pytest.raises(
        aosim.InputError, match=r"laser.*high\.sensor_pxscale = 400|laser.*npx = 6"
    ) as refusal:
        two_loops(tmp_path, "sensor_pxscale: 0.4", "sensor_pxscale: 400")
    assert "Give at most" not in str(refusal.value)


def test_a_month_in_letters_passes_midnight():
    first, second = date_seconds(["5 Mar 2024 23:59:59.5", "6 Mar 2024 00:00:00.5"])
    assert second - first == 1


@pytest.mark.parametrize(("heading", "dropped"), [("frame counter", 0), ("row", 2)])
def test_an_unbroken_counter_shows_that_only_the_clock_stalled(heading, dropped, tmp_path):
    out = tmp_path / "out\x1b[31m"
    np.save(tmp_path / "cube.npy", np.random.default_rng(0).normal(size=(400, 3, 3)))
    rows = (f"{x + 77},{1e-3 * (x + 2 * (x > 200)):.4f}" for x in range(400))
    (tmp_path / "log.csv").write_text(f"{heading},time (s)\n" + "\n".join(rows))
    done = command("lifetime", tmp_path / "cube.npy", "--times", tmp_path / "log.csv", "--out", out)
    assert f'"dropped_frames": {dropped}' in (out / "summary.json").read_text()
    assert ("stalled" in done.stderr) == (not dropped)
    assert "\x1b" not in done.stdout


def test_limits_are_stated_truly_and_met_before_parsing(tmp_path):
    (tmp_path / "long.toml").write_text(
        "atmosphere.layers = [" + "{ speed = 5 }," * 10_001 + "nonsense"
    )
    with pytest.raises(aosim.InputError, match="list of 10001 entries"):
        aosim.load(tmp_path / "long.toml")
    (tmp_path / "large.ini").write_text(" " * 600_000)
    with pytest.raises(aosim.InputError, match=r"limit of 0\.524 MB"):
        convert_file(tmp_path / "large.ini", tmp_path / "large.toml")
