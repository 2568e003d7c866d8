"""What the model has to assume where a scenario holds something that it cannot represent."""

import math
from collections.abc import Iterator

import numpy as np

from aosim.errors import InputError
from aosim.model.field import FieldModel
from aosim.model.stage_model import is_tolerant
from aosim.results import labels
from aosim.results.types import CaseResult
from aosim.scenario import derived, kinds
from aosim.scenario.pupils import open_fraction
from aosim.scenario.schema import Setup

_LOWEST_STREHL = 0.5
_BRIGHTEST = 1e-2  # a speckle above this contrast is no longer a small perturbation


def idealised(setup: Setup, monte_carlo: bool) -> tuple[Setup, list[str]]:
    """The nearest instrument that the model can represent, and what it assumed to get there."""
    setup, notes = _idealised(setup, monte_carlo)
    if setup.second_stage is None:
        return setup, notes
    if monte_carlo:
        raise InputError("second_stage: the paper's recipe has one loop. Use the closed form.")
    if any(is_tolerant(x) or x.controller.dark_side is not None for x in (setup, setup.last_stage)):
        raise InputError(
            "second_stage: the model cannot design for controller.speed_tolerance, "
            "controller.direction_tolerance or controller.dark_side in two stages. Leave those out."
        )
    last, later = _idealised(setup.last_stage, monte_carlo)
    return last.as_given, notes + [f"In the second stage, t{note[1:]}" for note in later]


def _idealised(setup: Setup, monte_carlo: bool) -> tuple[Setup, list[str]]:
    sensor, changes, notes = setup.sensor, {}, []

    def assume(section: str, note: str, **keys: object) -> None:
        changes[section] = getattr(setup, section).model_copy(update=keys)
        notes.append(f"The model assumes {note}.")

    if setup.telescope.pupil != "circular":
        obscuration = math.sqrt(min(0.9, max(0, 1 - open_fraction(setup))))
        note = f"a circular pupil of the same area, with an obscuration of {obscuration:.2f}"
        assume("telescope", note, pupil="circular", obscuration=obscuration)
    if kinds.sensor(setup).forms_image:
        note = f"an ideal sensor with beta = {sensor.beta:.3g}, no aliasing and no gain margin"
        assume("sensor", note, kind="ideal")
    if setup.controller.kind == "adaptive":
        note = "that the adaptive controller has learnt the sky exactly, as a Wiener design has"
        assume("controller", note, kind="wiener")
    if not kinds.mirror(setup).has_fourier_modes:
        if setup.controller.file is not None:
            raise InputError(
                "controller.file: is for an actuator mirror's modes, and the model has only "
                "Fourier modes. Leave it out."
            )
        note = "a mirror that makes every Fourier mode of the controlled square, with no limit"
        note += " and no misregistration" * derived.is_misregistered(setup)
        assume("mirror", note, kind="fourier", shift=(0.0, 0.0), rotation=0.0)
    if setup.science.apodizer or not kinds.coronagraph(setup).removes_only_the_mean(setup):
        note = "the perfect coronagraph of order 2, which has no stop and leaks no starlight"
        assume("science", note, coronagraph="perfect", order=2, apodizer=None)
    if setup.aberrations.static + setup.aberrations.drifting or setup.aberrations.file:
        assume(
            "aberrations",
            "no aberrations, and so no pinning by them",
            static=0,
            drifting=0,
            file=None,
        )
    if monte_carlo and (terms := labels.sky_terms(setup)):
        notes.append(f"The recipe leaves out these, which the closed form has: {', '.join(terms)}.")
        off: dict[str, dict[str, object]] = {
            "atmosphere": {"scintillation": False, "dispersion": False},
            "sensor": {"offset": (0.0, 0.0)},
            "science": {"bandwidth": 0.0},
        }
        for name, keys in off.items():
            changes[name] = changes.get(name, getattr(setup, name)).model_copy(update=keys)
    return setup.model_copy(update=changes), notes


def assumptions(case: CaseResult, model: FieldModel, monte_carlo: bool) -> Iterator[str]:
    """Each as a sentence. Those that hold for every scenario are in docs/model.md."""
    setup, science = case.stage, case.setup.science
    goes_beyond = science.radius > derived.order(setup) + 0.5 and setup.model.modes is None
    is_uncorrected = not case.gains.all() or (goes_beyond and not science.spatial_filter)
    variances = np.trapezoid(case.residual_psd, case.modal_frequency, axis=0)
    brightest = variances.max() * (2 * np.pi / science.wavelength) ** 2
    if setup.model.modes is not None:
        yield (
            "model.modes asks for a few modes, so the medians are of those alone. Other pixels "
            "and the Strehl ratio are NaN."
        )
    if case.strehl < _LOWEST_STREHL or (np.isnan(case.strehl) and brightest > _BRIGHTEST):
        yield (
            "The model takes the field to be linear in the phase, but the residual is too large "
            "for that. Its figures describe the phase, not the image that a run forms."
        )
    if not science.spatial_filter:
        yield (
            "The model assumes that turbulence beyond the controlled region scatters no light "
            "into it, as if science.spatial_filter were on there."
        )
    elif goes_beyond:
        yield (
            "The model assumes that science.spatial_filter leaves no speckles beyond the "
            "controlled region."
        )
    if (derived.separations(setup).round(9) % 1).any() and setup.model.modes is None:
        yield "The model assumes that a pixel between modes has the controller of the nearest mode."
    shows_star = not kinds.coronagraph(setup).blocks_star
    if shows_star or any(x.speed == 0 < x.weight for x in setup.atmosphere.layers):
        if monte_carlo:
            yield "The recipe adds static light to the contrast, and leaves out the pinning by it."
        elif shows_star:
            yield (
                "The model assumes that the Airy pattern, which pins the speckles, does not "
                "flicker."
            )
    if monte_carlo and setup.model.spatial_correlation:
        yield (
            "model.spatial_correlation assumes that modes are correlated alike at every temporal "
            "frequency, though mostly their slow parts are. In closed loop it makes lifetimes "
            "several times too short."
        )
    if setup.atmosphere.changes:
        yield "The model assumes that the wind and r0 stay as they are at the start."
    if setup.controller.file is not None and setup.controller.kind != "wiener":
        yield (
            "The model gives each Fourier mode the saved filter of the mode cos + sin of that name."
        )
    if science.bandwidth and setup.model.modes is not None:
        yield "The model gives those few modes their contrast at the band's central wavelength."
    if science.planets:
        yield "The model adds the planets to the contrast as steady light."
    if not (model.resolves_uncorrected if is_uncorrected else model.resolves_corrected):
        yield (
            "The wind, a vibration or the largest eddies change too slowly for the model's grid, "
            f"which counts all change below {model.rate / model.bins:.2g} Hz as one. The longest "
            "lifetimes are lower limits."
        )
