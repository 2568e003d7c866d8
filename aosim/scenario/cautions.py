"""The warnings about a scenario: keys that no case uses, and settings that spoil its results."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from aosim.atmosphere.profiles import PROFILES
from aosim.errors import Grave, gravest_first
from aosim.optics.science.band import enough_wavelengths
from aosim.scenario import pupil_maps
from aosim.scenario.cases import CHOICES, CaseSpec, case_spec
from aosim.scenario.instrument import Instrument
from aosim.scenario.schema import SECOND, Controller, SecondStage, Setup, stage_tables

_HIGHEST_INDEX = 0.3  # of scintillation, up to which Rytov's approximation holds


def warnings(setups: Sequence[Setup]) -> list[str]:
    """Each warning about the keys of a scenario's cases, once."""
    cases = [case_spec(setup) for setup in setups]
    found = [text for case in cases for text in case_warnings(case)]
    found += _unused_keys(setups, cases)
    found += _missing_heights(setups, cases)
    return list(gravest_first(found))


def case_warnings(case: CaseSpec, is_run: bool = True) -> Iterator[str]:
    """The warnings about one case's keys, under the worst of its sky. A model does not settle."""
    instrument = case.instrument.at_its_worst(case.duration)
    if is_run:
        yield from _settling_warnings(case)
    for up_to_stage in instrument.by_stage():
        stage = up_to_stage.stage
        if stage.has_real_sensor and stage.mirror.has_fourier_modes:
            yield (
                f'{up_to_stage.prefix}mirror.kind: "fourier" makes tilt with steep ripples at the '
                "pupil's edge, which a real sensor misreads, so the loop will hold poorly. Use "
                '"actuators".'
            )
        yield from stage.sensor.warnings(up_to_stage.prefix)
        yield from _sky_warnings(up_to_stage)
    science = instrument.science
    yield from science.coronagraph.warnings(instrument.pupil)
    if science.apodizer is not None:
        yield from pupil_maps.padding_warnings(
            "science.apodizer", science.apodizer, instrument.pupil
        )
    if science.aberrations.file is not None:
        yield from pupil_maps.static_map_warnings(science.aberrations.file, instrument.pupil)
    yield from _band_warnings(instrument)


def _sky_warnings(instrument: Instrument) -> Iterator[str]:
    """The warnings of terms that cannot act, or are too strong for their approximation."""
    sky = instrument.sky
    sensor = instrument.stage.sensor
    needs_heights = {
        "atmosphere.scintillation": sky.scintillation,
        "the parting of the beams by atmosphere.dispersion": sky.dispersion and sky.zenith_angle,
        f"{instrument.prefix}sensor.offset": any(sensor.offset),
    }
    names = [name for name, is_set in needs_heights.items() if is_set]
    if names and not sky.top:
        yield (
            f"The layers have no heights, so nothing comes of {' or '.join(names)}. Give each of "
            "atmosphere.layers a height."
        )
    if not sky.scintillation:
        return
    bluest = min(sensor.wavelength, instrument.science.blue_end)
    index = sky.scintillation_index(bluest)
    if index > _HIGHEST_INDEX:
        yield Grave(
            f"The scintillation index is {index:.2f} at {1e9 * bluest:.0f} nm, and "
            f"atmosphere.scintillation holds only up to {_HIGHEST_INDEX}. It is overstated here. "
            "Use a longer wavelength, a smaller zenith angle or better seeing."
        )


def _band_warnings(instrument: Instrument) -> Iterator[str]:
    """A warning of a band that is sampled too coarsely."""
    science = instrument.science
    enough = enough_wavelengths(science.bandwidth, science.radius)
    if science.bandwidth and science.wavelengths < enough:
        yield (
            f"science.wavelengths: {science.wavelengths} leave gaps between the colours of the "
            f"outer speckles, whose variance is then too high. Give {enough}, or leave the key out."
        )


def _settling_warnings(case: CaseSpec) -> Iterator[str]:
    stages = [(x.stage, x.closing_frames) for x in case.instrument.by_stage()]
    if any(stage.frames(case.settle) < frames for stage, frames in stages):
        needed = max(frames / stage.rate for stage, frames in stages)
        yield Grave(
            f"settle: the loop is still closing after {case.settle:g} s, which spoils every "
            f"statistic. Make it at least {needed:g} s."
        )


def _missing_heights(setups: Sequence[Setup], cases: Sequence[CaseSpec]) -> Iterator[str]:
    for setup, case in zip(setups, cases, strict=True):
        have_heights = {"height" in layer.model_fields_set for layer in setup.atmosphere.layers}
        if case.instrument.heights_matter and len(have_heights) > 1:
            yield (
                "atmosphere.layers: some have no height, and are put on the ground. Give each one."
            )


class _Need(NamedTuple):
    """Some `keys` of a `table` that have an effect only in a case which has `what`."""

    table: str
    keys: str
    what: str
    is_met: Callable[[Setup], object]


_NEEDS = (
    _Need("aberrations", "file_unit", "an aberrations.file", lambda x: x.aberrations.file),
    _Need(
        "science",
        "stop_diameter stop_obscuration stop_margin",
        "a stop that is made from them",
        lambda x: x.science.stop is None,
    ),
    _Need("aberrations", "drift_time", "a drift", lambda x: x.aberrations.drifting),
    _Need(
        "aberrations", "exponent", "any", lambda x: x.aberrations.drifting + x.aberrations.static
    ),
    _Need(
        "atmosphere", "zenith_direction altitude", "dispersion", lambda x: x.atmosphere.dispersion
    ),
    _Need("science", "wavelengths", "a science.bandwidth", lambda x: x.science.bandwidth),
    _Need("detector", "read_noise", "a detector.exposure", lambda x: x.detector.exposure),
)
#: A key that no case uses: its table, its name, and what a case would need to use it.
_Unused = tuple[str, str, str]


def _unused_keys(setups: Sequence[Setup], cases: Sequence[CaseSpec]) -> Iterator[str]:
    """A warning for each key that is not at its default, and has no effect in any case."""
    unused = list(_unused_by_kinds("science.coronagraph", setups))
    for need in _NEEDS:
        if not any(map(need.is_met, setups)):
            unused += [(need.table, key, need.what) for key in need.keys.split()]
    yield from _if_set(unused, setups, "")

    for index, prefix in enumerate(("", SECOND)):
        stages = [stage_tables(x)[prefix] for x in setups if prefix in stage_tables(x)]
        by_stage = [case.instrument.by_stage() for case in cases]
        instruments = [every[index] for every in by_stage if index < len(every)]
        yield from _if_set(list(_unused_in_stage(stages, instruments, prefix)), stages, prefix)


def _unused_by_kinds(choice: str, owners: Sequence[Setup | SecondStage]) -> Iterator[_Unused]:
    table, name = choice.split(".")
    kinds = CHOICES[choice]
    chosen = [kinds[getattr(getattr(owner, table), name)] for owner in owners]
    used = {key for kind in chosen for key in kind.keys}
    for key in sorted({key for kind in kinds.values() for key in kind.keys} - used):
        users = " or ".join(kind.label for kind in kinds.values() if key in kind.keys)
        yield table, key, f"the {users}"


def _unused_in_stage(
    stages: Sequence[SecondStage], instruments: Sequence[Instrument], prefix: str
) -> Iterator[_Unused]:
    yield from _unused_by_kinds("sensor.kind", stages)
    yield from _unused_by_kinds("mirror.kind", stages)
    if not any(tables.sensor.modulation for tables in stages):
        yield "sensor", "modulation_points", "modulation"
    if not any(instrument.stage.sensor.counts_photons for instrument in instruments):
        yield "sensor", "threshold", f'{prefix}sensor.slopes = "normalised"'

    used = {"kind", "file"}
    for instrument in instruments:
        keys = set(instrument.stage.controller.used_keys())
        used |= keys if instrument.heights_matter else keys - {"dark_side"}
    for key in Controller.model_fields:
        if key == "dark_side" and key not in used:
            yield "controller", key, "the Wiener controller and atmosphere.scintillation"
        elif key not in used:
            yield "controller", key, "a controller that uses it"


def _if_set(
    unused: Sequence[_Unused], owners: Sequence[Setup | SecondStage], prefix: str
) -> Iterator[str]:
    for table, key, what in unused:
        usual = [getattr(getattr(Setup(), table), key)]
        if key == "altitude":
            usual += [site.altitude for site in PROFILES.values()]
        if any(getattr(getattr(owner, table), key) not in usual for owner in owners):
            yield f"{prefix}{table}.{key} has no effect, because no case has {what}."
