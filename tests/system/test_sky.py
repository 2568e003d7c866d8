"""The real sky through the whole system."""

import json
import warnings

import numpy as np
import pytest

import aosim
from aosim.backends.cpu.device import CPU
from aosim.campaign.subtracting import subtract_folder
from aosim.model.comparing import compare
from aosim.optics.aperture import circular_mask
from aosim.optics.folded_pupil import FoldedPupil
from aosim.optics.plain import low_pass
from aosim.results.plots import ring_medians
from aosim.scenario.cases import instrument_of
from aosim.system.atmosphere import build_atmosphere
from tests.support import discs
from tests.support.optics import MeanRemover
from tests.support.systems import (
    Stop,
    assert_identical,
    head_of,
    instrument,
    predict,
    record,
    simulate,
    stop_at,
    tiny,
)

SCINTILLATION = {"atmosphere.scintillation": True}
DISPERSION = {
    "atmosphere.dispersion": True,
    "atmosphere.zenith_angle": 40,
    "atmosphere.zenith_direction": 180,
    "science.wavelength": "1650 nm",
}
EVERYTHING = SCINTILLATION | DISPERSION | {"sensor.offset": [0.4, -0.2]}
OPEN = {"controller.kind": "open", "duration": 0.01, "settle": 0}
#: Contrast and lifetime [ms] from two other programs, for neither term, each, and both.
TABLE = {
    (10, 14): [(1.63e-5, 32.5), (2.40e-5, 48.1), (3.78e-6, 32.5), (1.10e-5, 73.1)],
    (-10, -14): [(1.63e-5, 32.5), (1.21e-5, 25.5), (3.78e-6, 32.5), (4.48e-6, 40.9)],
    (3, 0): [(4.98e-5, 64.1), (4.65e-5, 68.4), (3.12e-5, 73.4), (2.27e-5, 63.2)],
    (-3, 0): [(4.98e-5, 64.1), (5.54e-5, 61.6), (3.12e-5, 73.4), (4.45e-5, 86.0)],
    (0, 5): [(1.22e-4, 62.2), (1.41e-4, 65.9), (3.79e-5, 61.6), (5.57e-5, 71.5)],
    (-12, 7): [(1.41e-5, 21.6), (2.22e-5, 37.2), (6.20e-6, 38.4), (1.72e-5, 64.5)],
}


def drawn(setup, views, frames):
    """Those views [view, frame, y, x], less their means."""
    mask = circular_mask(24, 0)
    out = CPU.zeros(len(views), frames, 1, 24, 32)
    build_atmosphere(instrument_of(setup), FoldedPupil(CPU, mask), 0, range(1), views)(0, *out)
    values = out[:, :, 0, :, :24].astype(float)
    return (values - values[..., mask].mean(axis=-1)[..., None, None]) * mask


@pytest.mark.parametrize("mirror", ["fourier", "actuators"])
@pytest.mark.parametrize("is_filtered", [True, False])
def test_the_camera_equals_the_plain_form(mirror, is_filtered, tmp_path):
    keys = {"mirror.kind": mirror, "science.spatial_filter": is_filtered, "atmosphere.r0": 0.5}
    streams, result = record(
        EVERYTHING | OPEN | keys | {"record.field": 1, "record.phase": 1}, tmp_path
    )
    setup = result.cases[0].setup
    mask, x, _ = discs.disc(24)
    path, amplitude = drawn(setup, instrument_of(setup).camera_sightlines()[0], 20)[:, -1]
    np.testing.assert_allclose(streams.phase[0, -1], path, 0, 1e-5 * path.std())
    if is_filtered:
        path, amplitude = (low_pass(x, mask, 4).real * mask for x in (path, amplitude))
    logarithm = 2 * np.pi / 1650e-9 * (amplitude + 1j * path)
    wave = mask * np.exp(logarithm - np.mean(logarithm.real[mask] ** 2))
    dft = np.exp(-2j * np.pi * np.outer(np.arange(-4, 5), x[0]))
    field = dft @ (wave - wave[mask].mean() * mask) @ dft.T / mask.sum()
    # The turbulence between the pixels dims an unfiltered field by 3e-4.
    np.testing.assert_allclose(streams.field[0, -1], field, 1e-3, 2e-5 * abs(field).max())


@pytest.mark.parametrize("kind", ["pyramid", "shack-hartmann"])
def test_a_real_sensor_sees_the_amplitude(kind):
    scenario = tiny(SCINTILLATION | {"sensor.kind": kind, "star.magnitude": "-inf"})
    mask = circular_mask(24, 0)
    path, amplitude = drawn(scenario, instrument_of(scenario).sensor_sightlines(), 1)
    optics = head_of(scenario, FoldedPupil(CPU, mask)).optics
    moduli = mask * np.exp(2 * np.pi / 800e-9 * amplitude)
    moduli *= np.sqrt(mask.sum() / (moduli**2).sum())
    with_it, without = (
        optics.images((x * np.exp(2j * np.pi / 800e-9 * path)).astype(np.complex64))[0]
        for x in (moduli, mask)
    )
    with warnings.catch_warnings(action="ignore"):
        image = aosim.Loop(scenario).reset(1).sensor_image
    image *= with_it.sum() / image.sum()  # the twinkling of all the light has its own test
    assert abs(image - with_it).max() < 1e-3 * abs(image - without).max()


@pytest.mark.parametrize("coronagraph", ["perfect", "lyot"])
def test_a_band_is_the_sum_of_its_colours(coronagraph):
    science = {
        "coronagraph": coronagraph,
        "radius": 4,
        "planets": [{"x": 3, "y": 1, "contrast": 0.1}],
    }
    science |= {"mask_radius": 1.5} if coronagraph == "lyot" else {}
    common = EVERYTHING | {"science": science, "science.spatial_filter": False}
    with warnings.catch_warnings(action="ignore"):
        whole = aosim.Loop(
            tiny(common | {"science.bandwidth": 0.3, "science.wavelengths": 4})
        ).reset(1)
        total = 0
        wavelengths = 1 + 0.3 * np.array([-3, -1, 1, 3]) / 8
        for stretch in wavelengths:
            own = science | {"radius": 4 / stretch, "sampling": stretch}
            own["planets"] = [{"x": 3 / stretch, "y": 1 / stretch, "contrast": 0.1}]
            own |= {"mask_radius": 1.5 / stretch} if coronagraph == "lyot" else {}
            alone = tiny(common | {"science": own, "science.wavelength": 1650e-9 * stretch})
            total += aosim.Loop(alone).reset(1).intensity / stretch**2
    np.testing.assert_allclose(whole.intensity, total / (wavelengths**-2).sum(), 2e-3, 1e-6)


def test_the_wind_driven_halo_is_brighter_downwind():
    """For a pure lag its lobes go as (θ ± ψ)². Both are of the same waves, so they scatter
    alike."""
    layer = {"height": 12000, "speed": 30, "direction": 0}
    keys = {"telescope": {"diameter": 6.5, "pixels": 64}, "mirror.actuators": 24, "loop.delay": 2}
    keys |= {"atmosphere": {"layers": [layer], "r0": 0.5, "scintillation": True}}
    loop = aosim.Loop(aosim.load("small", keys | {"sensor.spatial_filter": False}))
    frame = loop.reset(1)
    total = 0
    for index in range(1500):
        frame = loop.step(frame.open_loop)
        total += frame.intensity[12] if index > 4 and index % 10 == 0 else 0
    # A speckle takes in waves half a cycle either way, over which the ratio changes by 5 %.
    assert total[[17, 22]] / total[[7, 2]] == pytest.approx([1.48, 2.20], rel=0.05)


@pytest.mark.parametrize("source", [simulate, predict])
def test_a_band_lowers_the_speckles_variance(source):
    keys = {
        "telescope.diameter": 2,
        "telescope.pixels": 64,
        "mirror.actuators": 2,
        "atmosphere": {"layers": [{"speed": 100}], "r0": 20, "outer_scale": 0.1},
        "science": {"radius": 11, "spatial_filter": False},
        "controller.kind": "open",
        "loop.rate": 200,
        "duration": 30,
        "sweep.science.bandwidth": [0, 0.1, 0.2],
    }
    single, *bands = source(tiny(keys)).cases
    ring = abs(np.hypot(*(np.indices((23, 23)) - 11)) - 10) < 0.5
    shares = [np.mean((x.variance / x.contrast.clip(1e-30) ** 2)[ring]) for x in (single, *bands)]
    # The table is for endless wavelengths, and the default few leave up to 4 % more.
    assert np.array(shares[1:]) / shares[0] == pytest.approx([0.72, 0.44], rel=0.1)


@pytest.mark.parametrize("column", range(4))
def test_the_model_gives_the_reference_values(column):
    keys = {"star.magnitude": 5, "controller": {"kind": "integrator", "gain": 0.5}}
    keys |= [{}, SCINTILLATION, DISPERSION, SCINTILLATION | DISPERSION][column]
    keys |= {
        "atmosphere.r0_wavelength": "800 nm",
        "atmosphere.r0": 0.16 * 1.6**1.2,
    }  # as the table's
    (case,) = predict(aosim.load("paper", keys | {"model.modes": list(TABLE)})).cases
    for (m, n), row in TABLE.items():
        found = case.contrast[24 + n, 24 + m], 1e3 * case.lifetime[24 + n, 24 + m]
        assert found == pytest.approx(row[column], rel=0.03)


@pytest.mark.parametrize(
    "keys",
    [
        EVERYTHING | {"science.bandwidth": 0.2, "telescope.obscuration": 0.2},
        pytest.param(SCINTILLATION | {"controller.kind": "predictor"}, marks=pytest.mark.long),
    ],
)
def test_a_run_agrees_with_the_model_on_each_side(keys):
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        (found,) = compare(simulate(aosim.load("small", keys)))
    assert [x for x, _ in found.contrast.sides] == pytest.approx([1, 1], abs=0.1)
    assert [x for x, _ in found.lifetime.sides] == pytest.approx([1, 1], abs=0.15)
    lopsided = found.simulated.contrast / found.simulated.contrast[::-1, ::-1].clip(1e-30)
    assert lopsided.max() > 1.3


@pytest.mark.parametrize(
    "keys", [{}, SCINTILLATION, {"controller.kind": "predictor", "sensor.offset": [1, 0]}]
)
def test_the_budget_adds_up_to_the_closed_form(keys):
    (case,) = predict(tiny(keys | {"star.magnitude": 7})).cases
    total = sum(np.array(x) for name, x in case.budget.items() if name != "separation")
    # The terms interfere, and in a ring most of that cancels.
    assert total == pytest.approx(ring_medians(case, case.contrast, np.mean)[1], rel=0.25)


def test_scintillation_alone_leaves_the_reference_contrast():
    from aosim.model.budget import budget

    terms = budget(instrument_of(aosim.load("demo", SCINTILLATION)), [])
    found = [terms["scintillation"][radius - 1] for radius in (2, 5, 10, 20)]
    assert found == pytest.approx([0.94e-6, 1.30e-6, 1.64e-6, 2.00e-6], rel=0.05)


def test_a_term_that_is_off_is_named_where_it_would_matter(tmp_path):
    quick = {"star.magnitude": "-inf", "loop.rate": 8000, "duration": 0.2, "settle": 0.1}
    slanted = {"atmosphere.zenith_angle": 60, "science.wavelength": "1650 nm"}
    (case,) = simulate(tiny(quick | slanted | {"controller.gain": 0.5}), tmp_path).cases
    report = (tmp_path / "report.html").read_text()
    summary = (tmp_path / "summary.json").read_text()
    for key in "atmosphere.scintillation", "atmosphere.dispersion":
        assert any(key in x for x in json.loads(summary)["cases"][0]["warnings"])
        assert f"{key} = true" in report
    assert "Contrast budget" in report
    assert aosim.open_result(tmp_path).cases[0].budget == case.budget
    assert not any(
        "left out" in x for x in simulate(tiny({"star.magnitude": 10})).cases[0].warnings
    )


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (SCINTILLATION | {"atmosphere.layers": [{"speed": 5}]}, "no heights"),
        ({"sensor.offset": ["1 arcmin", 0], "atmosphere.layers": [{"speed": 5}]}, "no heights"),
        (SCINTILLATION | {"atmosphere.layers": [{"height": 9}, {}]}, "some have no height"),
        (SCINTILLATION | {"atmosphere.zenith_angle": 70}, "index is 0.47"),
        ({"atmosphere.zenith_direction": 10}, "no effect"),
        ({"science.bandwidth": 0.5, "science.wavelengths": 3}, "Give 9"),
    ],
)
def test_doubtful_skies_are_warned_of(keys, words):
    with pytest.warns(aosim.AosimWarning, match=words):
        aosim.load("small", keys)


def test_what_a_band_cannot_do_is_refused_by_name(tmp_path):
    wide = {"science.bandwidth": 0.2}
    with pytest.raises(aosim.InputError, match=r"record\.field.*science\.bandwidth"):
        tiny(wide | {"record.field": 1})
    with pytest.raises(aosim.InputError, match=r"science\.bandwidth"):
        simulate(tiny(wide), coronagraph=MeanRemover())
    simulate(tiny(wide | {"record": {"measurement": 1, "intensity": 1}}), tmp_path)
    with pytest.raises(aosim.InputError, match=r"science\.bandwidth"):
        subtract_folder(tmp_path, 3, 0.1, "cpu", None)
    (case,) = predict(tiny(wide | SCINTILLATION), method="monte-carlo").cases
    assert any("recipe leaves out" in x and "scintillation" in x for x in case.warnings)


def test_the_sky_is_drawn_at_few_wavelengths_however_many_are_imaged():
    few, many = (
        tiny(EVERYTHING | {"science.bandwidth": 0.2, "science.wavelengths": x}) for x in (5, 500)
    )
    assert instrument_of(few).camera_wavelengths() == instrument_of(many).camera_wavelengths()
    assert sum(x.weight for x in instrument_of(many).science.colours()) == pytest.approx(1)
    peaks = np.mean(
        [x.ratio**2 for x in instrument_of(many).science.colours()]
    ) * instrument().star_peak(1)
    assert instrument_of(many).star_peak(1) == pytest.approx(peaks)


def test_an_unsteady_sky_resumes_to_the_same_bits(tmp_path, monkeypatch):
    monkeypatch.setenv("AOSIM_CHECKPOINT_SECONDS", "0")
    unsteady = {
        "atmosphere.decorrelation_time": 0.2,
        "atmosphere.changes": [{"time": 0.3, "turn": 40}],
    }
    keys = EVERYTHING | unsteady | {"science.bandwidth": 0.1, "controller.gain": 0.4}
    scenario = tiny(keys | {"telescope.vibrations": [{"frequency": 50, "rms": "5 mas"}]})
    simulate(scenario, tmp_path / "whole", threads=1)
    with pytest.raises(Stop):
        simulate(scenario, tmp_path / "parts", threads=1, progress=stop_at(600))
    simulate(scenario, tmp_path / "parts", threads=1, resume=True)
    assert_identical(tmp_path / "whole", tmp_path / "parts")
