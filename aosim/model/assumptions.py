"""What the model has to assume where a scenario holds something that it cannot represent."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aosim.errors import InputError
from aosim.model.field import FieldModel
from aosim.results import labels
from aosim.results.types import CaseResult
from aosim.scenario.cases import instrument_of
from aosim.scenario.instrument import Instrument
from aosim.scenario.loading import table_at
from aosim.scenario.schema import Setup, with_table
from aosim.support.units import wavenumber

_LOWEST_STREHL = 0.5
_BRIGHTEST = 1e-2  # a speckle above this contrast is no longer a small perturbation


class _Assumption(NamedTuple):
    """A `note` for the user, and the `keys` that it changes, by their tables."""

    note: str
    keys: dict[str, dict[str, object]]


def idealised(setup: Setup, monte_carlo: bool) -> tuple[Setup, list[str]]:
    """The keys of the nearest instrument that the model can represent, and what it assumed."""
    instrument = instrument_of(setup)
    first, *later = instrument.by_stage()
    assumed = [*_of_pupil(instrument), *_of_stage(first), *_of_science_arm(instrument)]
    if monte_carlo:
        assumed += _of_recipe(instrument)
    for second in later:
        _require_plain_cascade(instrument, monte_carlo)
        assumed += [
            x._replace(note=f"In the second stage, t{x.note[1:]}") for x in _of_stage(second)
        ]

    for assumption in assumed:
        for name, keys in assumption.keys.items():
            setup = with_table(setup, name, table_at(setup, name).model_copy(update=keys))
    return setup, [assumption.note for assumption in assumed]


def _require_plain_cascade(instrument: Instrument, monte_carlo: bool) -> None:
    if monte_carlo:
        raise InputError("second_stage: the paper's recipe has one loop. Use the closed form.")
    controllers = [stage.controller for stage in instrument.stages]
    if any(x.is_tolerant or x.dark_side is not None for x in controllers):
        raise InputError(
            "second_stage: the model cannot design for controller.speed_tolerance, "
            "controller.direction_tolerance or controller.dark_side in two stages. Leave those out."
        )


def _assume(what: str, table: str, **keys: object) -> _Assumption:
    return _Assumption(f"The model assumes {what}.", {table: keys})


def _of_pupil(instrument: Instrument) -> Iterator[_Assumption]:
    if not instrument.pupil.is_circular:
        obscuration = instrument.pupil.equivalent_obscuration()
        what = f"a circular pupil of the same area, with an obscuration of {obscuration:.2f}"
        yield _assume(what, "telescope", pupil="circular", obscuration=obscuration)


def _of_stage(instrument: Instrument) -> Iterator[_Assumption]:
    stage = instrument.stage
    prefix = instrument.prefix
    controller = stage.controller
    if stage.has_real_sensor:
        beta = stage.sensor.beta
        what = f"an ideal sensor with beta = {beta:.3g}, no aliasing and no gain margin"
        yield _assume(what, prefix + "sensor", kind="ideal")
    if controller.modelled_as is not None:
        what = f"that the {controller.label} has learnt the sky exactly, as a Wiener design has"
        yield _assume(what, prefix + "controller", kind=controller.modelled_as)
    if stage.mirror.has_fourier_modes:
        return

    if controller.file is not None:
        raise InputError(
            f"{prefix}controller.file: is for an actuator mirror's modes, and the model has only "
            "Fourier modes. Leave it out."
        )
    what = "a mirror that makes every Fourier mode of the controlled square, with no limit"
    if stage.mirror.is_misregistered:
        what += " and no misregistration"
    yield _assume(what, prefix + "mirror", kind="fourier", shift=(0.0, 0.0), rotation=0.0)


def _of_science_arm(instrument: Instrument) -> Iterator[_Assumption]:
    science = instrument.science
    if science.apodizer is not None or not science.coronagraph.removes_only_the_mean:
        what = "a perfect coronagraph that leaks no starlight, and dims speckles as a planet"
        yield _assume(what, "science", coronagraph="perfect", order=2, apodizer=None)
    if science.aberrations.are_present:
        what = "no aberrations, and so no pinning by them"
        yield _assume(what, "aberrations", static=0, drifting=0, file=None)


def _of_recipe(instrument: Instrument) -> Iterator[_Assumption]:
    terms = labels.sky_terms(instrument)
    if terms:
        note = f"The recipe leaves out these, which the closed form has: {', '.join(terms)}."
        keys: dict[str, dict[str, object]] = {
            "atmosphere": {"scintillation": False, "dispersion": False},
            "sensor": {"offset": (0.0, 0.0)},
            "science": {"bandwidth": 0.0},
        }
        yield _Assumption(note, keys)


def assumptions(case: CaseResult, model: FieldModel, monte_carlo: bool) -> Iterator[str]:
    """The assumptions behind a modelled case, each as a sentence.

    Those that hold for every scenario are in docs/model.md.
    """
    setup = case.setup
    instrument = instrument_of(setup)
    science = instrument.science
    controller = instrument.stage.controller
    goes_beyond = science.radius > instrument.stage.mirror.order + 0.5 and setup.model.modes is None
    is_uncorrected = not case.gains.all() or (goes_beyond and not science.spatial_filter)
    variances = np.trapezoid(case.residual_psd, case.modal_frequency, axis=0)
    brightest = variances.max() * wavenumber(science.wavelength) ** 2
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
    if (science.separations().round(9) % 1).any() and setup.model.modes is None:
        yield "The model assumes that a pixel between modes has the controller of the nearest mode."
    shows_star = not science.coronagraph.blocks_star
    if shows_star or any(layer.speed == 0 for layer in instrument.sky.layers):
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
    if controller.file is not None and not controller.filters_waves:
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
