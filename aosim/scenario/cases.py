"""Resolves a case's keys, once, into its `Instrument` and the way in which that is run."""

import dataclasses
import math
from dataclasses import dataclass

from aosim.atmosphere import spectrum
from aosim.atmosphere.flow import Wind
from aosim.atmosphere.sky import Change, Sky
from aosim.atmosphere.vibration import Line
from aosim.loop.delay import Lag
from aosim.readers.mask_files import File
from aosim.scenario import schema
from aosim.scenario.instrument import GuideStar, Instrument, Stage
from aosim.scenario.kinds.controllers import CONTROLLERS
from aosim.scenario.kinds.coronagraphs import CORONAGRAPHS
from aosim.scenario.kinds.kind import Kind
from aosim.scenario.kinds.mirrors import MIRRORS
from aosim.scenario.kinds.sensors import SENSORS, RealSensorSpec
from aosim.scenario.pupils import PupilSpec
from aosim.scenario.schema import Setup
from aosim.scenario.science_arm import AberrationSpec, DetectorSpec, Planet, ScienceArm

#: The keys that choose a kind, and their choices. Each kind's defaults may choose a later one.
CHOICES: dict[str, dict[str, type[Kind]]] = {
    "sensor.kind": dict(SENSORS),
    "mirror.kind": dict(MIRRORS),
    "controller.kind": dict(CONTROLLERS),
    "science.coronagraph": dict(CORONAGRAPHS),
}


@dataclass(frozen=True)
class CaseSpec:
    """One case as it is run: its instrument, for how long, and what is kept of it."""

    name: str
    instrument: Instrument
    duration: float = 0.0  #: s
    settle: float = 0.0  #: s
    realizations: int = 1
    record: schema.Record = dataclasses.field(default_factory=schema.Record)
    model: schema.Model = dataclasses.field(default_factory=schema.Model)
    sensitivity: schema.Sensitivity = dataclasses.field(default_factory=schema.Sensitivity)

    @property
    def analysed_frames(self) -> range:
        """The frames of a realization that go into its statistics."""
        stage = self.instrument.stage
        return range(stage.frames(self.settle), stage.frames(self.duration))

    @property
    def frames(self) -> int:
        """How many frames a realization has."""
        return self.analysed_frames.stop

    @property
    def may_skip_sensor_image(self) -> bool:
        """Whether its last sensor has a shortcut to its slopes, which calibration may choose."""
        stage = self.instrument.stage
        is_wanted = self.record.sensor_image or stage.controller.is_users_own
        has_shortcut = isinstance(stage.sensor, RealSensorSpec) and stage.sensor.slope_shortcut
        return bool(has_shortcut and not (is_wanted or self.instrument.is_exact))

    def strides(self) -> dict[str, int]:
        """The streams to record, and the frames from one of their rows to the next."""
        strides = {name: x for name, x in self.record if x and name != "average_intensity"}
        detector = self.instrument.science.detector
        if detector is not None:
            strides["counts"] = self.instrument.stage.frames(detector.exposure)
        return strides

    def frames_averaged(self, stream: str) -> int:
        """How many frames each row of a recorded `stream` is the mean of."""
        if stream == "counts" or (stream == "intensity" and self.record.average_intensity):
            return self.strides()[stream]
        return 1

    def with_instrument(self, instrument: Instrument) -> "CaseSpec":
        """The same case on another instrument."""
        return dataclasses.replace(self, instrument=instrument)


def _layers(table: schema.Atmosphere, r0: float) -> tuple[Wind, ...]:
    total = sum(layer.weight for layer in table.layers)
    layers = []
    for layer in table.layers:
        if layer.weight == 0:
            continue
        boiling = layer.decorrelation_time
        if boiling == math.inf:
            boiling = table.decorrelation_time
        layer_r0 = r0 * (layer.weight / total) ** (-3 / 5)
        layers.append(Wind(layer_r0, layer.speed, layer.direction, boiling, layer.height))
    return tuple(layers)


def _changes(table: schema.Atmosphere) -> tuple[Change, ...]:
    """The changes of the weather. What one leaves out stays as it was."""
    changes = [Change(time=0, r0=1, speed=1, turn=0)]
    for given in table.changes:
        last = changes[-1]
        r0 = last.r0 if given.r0 is None else given.r0 / table.r0
        speed = last.speed if given.speed_factor is None else given.speed_factor
        turn = last.turn if given.turn is None else math.radians(given.turn)
        changes.append(Change(given.time, r0, speed, turn))
    return tuple(changes[1:])


def _sky(table: schema.Atmosphere, vibrations: tuple[schema.Vibration, ...]) -> Sky:
    r0 = spectrum.line_of_sight_r0(table.r0, table.r0_wavelength, table.zenith_angle)
    lines = (Line(x.frequency, math.radians(x.rms), x.direction, x.width) for x in vibrations)
    return Sky(
        r0=r0,
        r0_wavelength=table.r0_wavelength,
        layers=_layers(table, r0),
        outer_scale=table.outer_scale,
        zenith_angle=table.zenith_angle,
        zenith_direction=table.zenith_direction,
        altitude=table.altitude,
        scintillation=table.scintillation,
        dispersion=table.dispersion,
        changes=_changes(table),
        vibrations=tuple(lines),
    )


def _stage(tables: schema.SecondStage) -> Stage:
    rate = tables.loop.rate
    return Stage(
        star=GuideStar(tables.star.magnitude, tables.star.zero_point),
        sensor=SENSORS[tables.sensor.kind].from_table(tables.sensor),
        mirror=MIRRORS[tables.mirror.kind].from_table(tables.mirror),
        controller=CONTROLLERS[tables.controller.kind].from_table(tables.controller),
        rate=rate,
        lag=Lag(tables.loop.delay, tables.mirror.response_time * rate),
    )


def _science_arm(
    science: schema.Science, aberrations: schema.Aberrations, detector: schema.Detector
) -> ScienceArm:
    counting = None
    if detector.exposure is not None:
        counting = DetectorSpec(detector.exposure, detector.read_noise)
    return ScienceArm(
        wavelength=science.wavelength,
        bandwidth=science.bandwidth,
        wavelengths=science.wavelengths or 1,
        throughput=science.throughput,
        spatial_filter=science.spatial_filter,
        aberrations=AberrationSpec(
            static=aberrations.static,
            drifting=aberrations.drifting,
            drift_time=aberrations.drift_time,
            exponent=aberrations.exponent,
            file=File.named(aberrations.file),
            file_unit=aberrations.file_unit,
        ),
        apodizer=File.named(science.apodizer),
        coronagraph=CORONAGRAPHS[science.coronagraph].from_table(science),
        radius=science.radius,
        sampling=science.sampling,
        detector=counting,
        planets=tuple(Planet(x.x, x.y, x.contrast) for x in science.planets),
    )


def instrument_of(setup: Setup) -> Instrument:
    """The instrument that a case's keys describe."""
    return Instrument(
        sky=_sky(setup.atmosphere, setup.telescope.vibrations),
        diameter=setup.telescope.diameter,
        pupil=PupilSpec.from_table(setup.telescope),
        stages=tuple(map(_stage, schema.stage_tables(setup).values())),
        science=_science_arm(setup.science, setup.aberrations, setup.detector),
        seed=setup.seed,
        is_exact=setup.exact,
    )


def case_spec(setup: Setup, name: str | None = None) -> CaseSpec:
    """The case that some keys describe, under its `name` or that of its scenario."""
    return CaseSpec(
        name=name or setup.name,
        instrument=instrument_of(setup),
        duration=setup.duration,
        settle=setup.settle,
        realizations=setup.realizations,
        record=setup.record,
        model=setup.model,
        sensitivity=setup.sensitivity,
    )


def case_specs(scenario: schema.Scenario) -> list[CaseSpec]:
    """All the cases of a scenario."""
    return [case_spec(case.setup, case.name) for case in scenario.cases]
