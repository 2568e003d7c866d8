import math
import pickle
import re
import warnings
from pathlib import Path

import pytest
from astropy import units
from hypothesis import given
from hypothesis import strategies as st

import aosim
from aosim.scenario import writing
from aosim.scenario.cases import instrument_of
from aosim.scenario.keys import parse_assignment
from aosim.scenario.schema import KEYS
from aosim.scenario.writing import overview

TEXT = """name = "Étoile"
[telescope]
diameter = "8.2 m"
[science]
wavelength = "1.65 µm"
[sweep]
"controller.kind" = ["open", "predictor"]
"""


@pytest.fixture
def load_text(tmp_path):
    def load(text, overrides=None):
        path = tmp_path / "mine.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return aosim.load(path, overrides)

    return load


def test_the_defaults_are_the_papers_system(load_text):
    figures = overview(load_text(""))
    assert figures["mean_wind_m_s"] == pytest.approx(18.68, abs=0.005)
    assert figures["photons_per_frame"] * 2000 == pytest.approx(3.72e7, rel=2e-3)
    assert (figures["modes"], figures["layers"], figures["r0_m"]) == (2400, 7, 0.16)


def test_paper_has_its_four_cases_and_is_frozen_and_picklable():
    scenario = aosim.load("paper")
    assert [tuple(dict(case.settings).values()) for case in scenario.cases] == [
        (kind, magnitude) for kind in ("integrator", "predictor") for magnitude in (-math.inf, 8)
    ]
    assert (scenario.duration, scenario.settle, scenario.realizations) == (65, 5, 10)
    assert pickle.loads(pickle.dumps(scenario)) == scenario
    with pytest.raises(ValueError, match="frozen"):
        scenario.star.magnitude = 3


def test_setting_a_swept_key_takes_it_out_of_the_sweep():
    cases = aosim.load("paper", {"star.magnitude": 5}).cases
    assert [(case.name, case.setup.star.magnitude) for case in cases] == [
        ("integrator", 5),
        ("predictor", 5),
    ]


def test_seeing_replaces_r0_and_the_zenith_angle_shrinks_it(load_text):
    scenario = load_text("[atmosphere]\nr0 = 0.3\nzenith_angle = 30", {"atmosphere.seeing": 0.7})
    assert scenario.atmosphere.r0 == pytest.approx(0.1438, abs=5e-5)
    assert instrument_of(scenario).sky.r0 == pytest.approx(0.1319, abs=5e-5)


@pytest.mark.parametrize(
    ("key", "spellings", "value"),
    [
        ("loop.rate", ["1.5 kHz", "1500", "1.5KHZ", "1,5 khz", 1.5 * units.kHz, "1500 1/s"], 1500),
        ("science.wavelength", ["800 nm", "0.8 µm", "0.8 micron", "8000 Angstrom", "800 NM"], 8e-7),
        ("atmosphere.zenith_angle", [30, "30°", "1800 arcmin", "30 degrees"], 30),
        ("atmosphere.outer_scale", [math.inf, "inf", "Inf m", "infinity"], math.inf),
        ("star.magnitude", ["−1.5", "-1.5 mag"], -1.5),
    ],
)
def test_quantities_in_any_usual_spelling(key, spellings, value):
    section, name = key.split(".")
    for spelling in spellings:
        assert getattr(getattr(aosim.load("small", {key: spelling}), section), name) == value


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_encoding_and_line_end(load_text, encoding, newline):
    guessed = pytest.warns(aosim.AosimWarning, match="read as Windows-1252")
    with guessed if encoding == "cp1252" else warnings.catch_warnings(action="error"):
        assert load_text(TEXT.replace("\n", newline).encode(encoding)) == load_text(TEXT)


def test_any_letter_case(load_text):
    shouted = TEXT.upper().replace("ÉTOILE", "Étoile")
    assert load_text(shouted) == load_text(TEXT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "telescope.diamter = 8",
            "telescope.diamter: unknown key. Did you mean telescope.diameter",
        ),
        ("telescop.diameter = 8", "Did you mean telescope.diameter"),
        ("magnitude = 8", "Did you mean star.magnitude"),
        ("star = 8", r"write \[star\]"),
        ("record.intensty = 1", "Did you mean record.intensity"),
        ("sweep.star.magnitud = [1]", "Did you mean star.magnitude"),
        ("sweep.star.magnitude = 1", "needs a list"),
        ("sweep.star.magnitude = [1, '1 mag']", "sweep.star.magnitude: lists a value twice"),
        (
            "atmosphere.layers = [{ sped = 1 }]",
            r"layers\[0\].sped: unknown key. Did you mean speed",
        ),
        ("atmosphere.layers = [{ speed = '3 kg' }]", r"layers\[0\].speed: 'kg'"),
        ("science.planets = [{ x = 1, y = 2 }]", r"planets\[0\].contrast: is missing"),
        ("science.planets = [{ x = 1, y = 2, contast = 1 }]", "Did you mean contrast"),
        ("science.planets = [{ x = 30, y = 2, contrast = 1e-6 }]", "outside the image"),
        ("model.modes = [10, 14]", "model.modes: .*pairs"),
        ("model.modes = [[0, 0]]", "not a controlled mode"),
        ("model.spatial_correlation = true\nscience.sampling = 2", "modes alone"),
        ("randomize.loop.rate = { uniform = [1, 2] }", "randomize.loop.rate: cannot be drawn"),
        ("randomize.star.magnitude = { normal = [1, 2] }", "'normal' is not a distribution"),
        ("randomize.star.magnitude = [1, 2]", "needs one distribution"),
        ("randomize.star.magnitude = { uniform = [-inf, 2] }", "two finite values"),
        ("randomize.star.magnitude = { log_uniform = [0, 2] }", "above 0"),
        ("randomize.atmosphere.r0 = { choice = ['1 s'] }", "randomize.atmosphere.r0: 's' is not"),
        ("dataset.split = [80, 10, 10]", "dataset.split"),
        ("record.average_intensity = true", "Set record.intensity"),
        ("record = { intensity = 7, average_intensity = true }", "whole number of them"),
        ("atmosphere.decorrelation_time = '0.5 ms'", "under two frames"),
        ("atmosphere.changes = [{ time = 2 }, { time = 1 }]", "Put them in order"),
        ("telescope.vibrations = [{ frequency = 48, rms = 5 }]", "rms: 5 deg is outside.*5 mas"),
        ("telescope.vibrations = [{ frequency = 1200, rms = '5 mas' }]", "half the frame rate"),
        ("atmosphere.layers = []", "no turbulence"),
        ("atmosphere.layers = 3", "a list of tables"),
        ("atmosphere = { r0 = 0.1, seeing = 1 }", "cannot be given with atmosphere.r0"),
        ("atmosphere = { profile = 'lco', layers = [{}] }", "cannot be given with"),
        ("atmosphere.r0 = nan", "atmosphere.r0"),
        ("atmosphere.r0 = true", "not a number"),
        ("telescope.diameter = '8 s'", "telescope.diameter: 's' is not a unit that converts to m"),
        ("science.wavelength = 800", 'science.wavelength: 800 m is outside.*"800 nm"'),
        ("loop.rate = '1,000 Hz'", "ambiguous"),
        ("loop.delay = 0.4", "loop.delay"),
        ("star.magnitude = inf", "-inf for no noise"),
        ("duration = 3", "settle: 5 s is not less than the duration"),
        ("duration = 5.001", "only 2 frames"),
        ("telescope.pixels = 50", "mirror.actuators: 48 across make more modes"),
        ("telescope.obscuration = 0.95", "mirror.actuators"),
        ("telescope.pixels = 100.5", "not a whole number"),
        ("science.radius = 65", "science.radius"),
        ("science.sampling = 1.1", "science.sampling"),
        ("controller.gain = 0.83", "controller.gain: 0.83 is unstable.*below 0.828"),
        ("controller.kind = 'integrater'", "Did you mean integrator"),
        ("controller.training = 0.001", "controller.training"),
        ("sensor.spatial_filter = 'maybe'", "true or false"),
        ("format = 2\nnew_key = 1", "Upgrade aosim"),
        ("seed = 1\nSEED = 2", "given twice"),
        ("[loop]\nrate = 2 kHz", "not valid TOML.*line 2"),
    ],
)
def test_each_fault_is_refused_by_file_key_and_cure(load_text, text, message):
    with pytest.raises(aosim.InputError, match=r"mine\.toml: .*" + message):
        load_text(text)


@given(
    st.sampled_from(KEYS),
    st.one_of(st.floats(), st.integers(), st.text(max_size=8), st.lists(st.integers(), max_size=2)),
)
@pytest.mark.filterwarnings("ignore::aosim.AosimWarning")
def test_any_value_loads_or_is_refused_by_name(key, value):
    try:
        assert aosim.load("small", {key: value}).cases
    except aosim.InputError as error:
        assert re.match(r"small: [a-z_.0\[\]1]+: ", str(error))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"controller.taps": 5}, "controller.taps has no effect"),
        ({"controller.kind": "open", "controller.gain": 0.4}, "controller.gain has no effect"),
        ({"controller.gain": 0.4, "controller.training": 3}, "controller.training has no effect"),
        ({"settle": 0}, "still closing"),
        ({"controller.gain": 0.825}, "still closing"),
    ],
)
def test_doubtful_settings_warn(changes, message):
    with pytest.warns(aosim.AosimWarning, match=message):
        aosim.load("small", changes)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"sweep": {"mirror.actuators": [8, 16], "controller.kind": ["open", "predictor"]}},
        {"atmosphere.seeing": 0.8, "sweep.atmosphere.r0_wavelength": ["500 nm", "1 um"]},
        {"sweep.atmosphere.seeing": [0.5, 1], "sweep.atmosphere.profile": ["lco"]},
        {"sweep.atmosphere.layers": [[{"speed": 3}], [{"speed": 4}]], "record.phase": 7},
        {"sweep.name": ["../a", "A", "a", "summary.json"], "sweep.seed": [1, 2]},
    ],
    ids=str,
)
def test_the_resolved_file_gives_the_same_cases_in_safe_folders(load_text, changes):
    scenario = aosim.load("small", changes)
    again = load_text(writing.to_toml(scenario))
    without = {"setup": {"atmosphere": {"profile"}}}  # a profile is written as its layers
    assert [c.model_dump(exclude=without) for c in again.cases] == [
        c.model_dump(exclude=without) for c in scenario.cases
    ]
    names = [case.name.lower() for case in scenario.cases]
    assert len(set(names)) == len(names)
    assert all(re.fullmatch(r"[a-z0-9][\w=+.-]*", name) for name in names)


@pytest.mark.parametrize(
    ("text", "value"),
    [("a=2 kHz", "2 kHz"), ("a = -inf", -math.inf), ("a=[1, 2]", [1, 2]), ("name=2024", "2024")],
)
def test_command_line_values(text, value):
    assert parse_assignment(text)[1] == value


def test_the_reference_page_names_every_key():
    page = (Path(__file__).parents[2] / "docs" / "scenario.md").read_text(encoding="utf-8")
    assert [key for key in KEYS if f"`{key.removeprefix('second_stage.')}`" not in page] == []


@pytest.mark.parametrize(
    ("sweep", "key"),
    [
        ({"controller.kind": ["predictor", "wiener"]}, "sensor.spatial_filter"),
        ({"telescope.pupil": ["circular", "vlt"]}, "telescope.diameter"),
        ({"mirror.actuators": [8, 12]}, "science.radius"),
    ],
)
def test_a_sweep_that_changes_a_default_says_so(sweep, key, recwarn):
    keys = {"sweep": sweep | {"star.magnitude": [4, 5]}, "settle": 1}
    value = {"sensor.spatial_filter": False}.get(key, 4)
    aosim.load("demo", keys | {key: value})
    assert not recwarn
    with pytest.warns(aosim.AosimWarning, match=f"sweep.{next(iter(sweep))} also .* of {key}"):
        aosim.load("demo", keys)
