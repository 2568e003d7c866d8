"""The errors that involve more than one key. Each message starts with the key to change."""

import math
from collections.abc import Iterator

import numpy as np

from aosim.atmosphere.beams import SHORTEST_WAVELENGTH
from aosim.errors import InputError, warn
from aosim.readers.controller_files import read_controller
from aosim.scenario import pupil_maps
from aosim.scenario.cases import CaseSpec, instrument_of
from aosim.scenario.instrument import Instrument
from aosim.scenario.kinds.sensors import SENSORS, RealSensorSpec
from aosim.scenario.schema import SECOND, Setup, stage_tables

FEWEST_FRAMES = 16  # analysed
_MOST_RATIO = 16  # of the two stages' rates
_FEWEST_DRIFT_FRAMES = 20
_WIDEST_FILTER = 1024  # pixels


def errors(case: CaseSpec) -> Iterator[str]:
    """Each reason why a case cannot run."""
    instrument = case.instrument
    if not instrument.sky.layers:
        yield "atmosphere.layers: there is no turbulence. Give at least one layer a weight above 0."
        return
    yield from _cascade_errors(instrument)
    for up_to_stage in instrument.by_stage():
        yield from _timing_errors(case.with_instrument(up_to_stage))
        yield from _stage_errors(up_to_stage)
        yield from _sky_errors(up_to_stage)
    yield from _science_errors(instrument)
    yield from _image_errors(instrument)
    yield from _band_errors(instrument)
    yield from _detector_errors(case)
    yield from _record_errors(case)
    yield from _model_errors(case)
    yield from _separation_errors(case)


def _cascade_errors(instrument: Instrument) -> Iterator[str]:
    if instrument.upstream is None:
        return
    first = instrument.stages[0]
    ratio = instrument.stage.rate / first.rate
    if not 1 <= round(ratio) <= _MOST_RATIO or abs(ratio / round(ratio) - 1) > 1e-9:
        nearest = min(max(1, round(ratio)), _MOST_RATIO) * first.rate
        yield (
            f"{SECOND}loop.rate: is {ratio:.6g} times loop.rate. Give a whole multiple of up to "
            f"{_MOST_RATIO}, like {nearest:.10g} Hz."
        )
    if first.controller.is_users_own:
        yield (
            'controller.kind: "custom" can only be the last stage\'s, while the first runs by '
            f"itself. Set {SECOND}controller.kind to it instead."
        )


def _timing_errors(case: CaseSpec) -> Iterator[str]:
    if case.settle >= case.duration:
        yield (
            f"settle: {case.settle:g} s is not less than the duration, {case.duration:g} s, so "
            "nothing is left to analyse. Shorten settle or lengthen duration."
        )
    analysed = len(case.analysed_frames)
    if analysed < FEWEST_FRAMES:
        shortest = case.settle + FEWEST_FRAMES / case.instrument.stage.rate
        yield (
            f"duration: only {analysed} frames are left after settle, and the analysis needs "
            f"{FEWEST_FRAMES}. Make it at least {shortest:g} s."
        )


def _stage_errors(instrument: Instrument) -> Iterator[str]:
    stage = instrument.stage
    prefix = instrument.prefix
    yield from stage.mirror.errors(instrument.pupil, prefix)
    yield from stage.sensor.errors(instrument.pupil, prefix)
    # A real sensor's calibration allows for its filter.
    hides_mirror = stage.sensor.spatial_filter and not stage.has_real_sensor
    if stage.controller.filters_waves and hides_mirror:
        yield (
            f"{prefix}sensor.spatial_filter: hides part of the mirror, which a Wiener or an "
            "adaptive controller must add back. Turn it off, or leave the key out."
        )
    yield from stage.controller.errors(instrument.plant())


def _sky_errors(instrument: Instrument) -> Iterator[str]:
    sky = instrument.sky
    rate = instrument.stage.rate
    shortest = min(layer.decorrelation_time for layer in sky.layers)
    if shortest < 2 / rate:
        yield (
            f"atmosphere.decorrelation_time: {shortest:g} s is under two frames. Give at least "
            f"{2 / rate:g} s."
        )
    times = [change.time for change in sky.changes]
    if times != sorted(set(times)):
        yield "atmosphere.changes: their times do not rise. Put them in order, with no two alike."
    for index, line in enumerate(sky.vibrations):
        if max(line.frequency, line.width) > rate / 2:
            yield (
                f"telescope.vibrations[{index}]: reaches beyond half the frame rate, so the loop "
                f"would see it at a wrong frequency. Keep it under {rate / 2:g} Hz."
            )

    bluest = min(instrument.stage.sensor.wavelength, instrument.science.blue_end, sky.r0_wavelength)
    if sky.dispersion and bluest < SHORTEST_WAVELENGTH:
        yield (
            f"atmosphere.dispersion: the air's index is not known at {1e9 * bluest:.0f} nm. Use "
            f"wavelengths from {1e9 * SHORTEST_WAVELENGTH:.0f} nm on."
        )
        return
    reach = instrument.filter_reach()
    if reach > _WIDEST_FILTER:
        most = math.floor(instrument.pupil.pixels * math.sqrt(0.98 * _WIDEST_FILTER / reach))
        yield (
            "atmosphere.scintillation: spreads the light of one pixel of the highest layer over "
            f"{reach} others. Lower telescope.pixels to {most}."
        )


def _science_errors(instrument: Instrument) -> Iterator[str]:
    science = instrument.science
    yield from science.coronagraph.errors(instrument.pupil)
    if science.coronagraph.is_users_own and science.apodizer:
        yield "science.apodizer: cannot stand ahead of your own coronagraph. Apply it in that."
    if science.coronagraph.is_users_own and science.bandwidth:
        yield (
            "science.bandwidth: your own coronagraph is not told the wavelength, so its mask "
            "could not keep its size on the sky. Set it to 0, or use a built-in coronagraph."
        )
    try:
        if science.apodizer is not None:
            pupil_maps.apodizer(science.apodizer, instrument.pupil)
        science.aberrations.measured(instrument.pupil)
    except InputError as error:
        yield str(error)

    aberrations = science.aberrations
    rate = instrument.stages[0].rate
    if aberrations.drifting and aberrations.drift_time * rate < _FEWEST_DRIFT_FRAMES:
        yield (
            f"aberrations.drift_time: {aberrations.drift_time:g} s is under "
            f"{_FEWEST_DRIFT_FRAMES} frames, which is no slow drift. Give at least "
            f"{_FEWEST_DRIFT_FRAMES / rate:g} s."
        )


def _image_errors(instrument: Instrument) -> Iterator[str]:
    science = instrument.science
    pixels = instrument.pupil.pixels
    if science.radius > pixels / 2:
        yield (
            f"science.radius: {science.radius:g} lambda/D is beyond the {pixels / 2:g} that "
            f"telescope.pixels = {pixels} can form. Lower it, or use more pixels."
        )
    if abs(science.radius * science.sampling - science.reach) > 1e-9:
        yield (
            f"science.sampling: {science.sampling:g} times science.radius, {science.radius:g}, is "
            "not a whole number of pixels. Change either."
        )
    if science.sampling * instrument.hole_order < 1:
        yield (
            f"science.sampling: {science.sampling:g} leaves no pixel in the controlled region. "
            f"Make it at least {1 / instrument.hole_order:g}."
        )
    for index, planet in enumerate(science.planets):
        if max(abs(planet.x), abs(planet.y)) > science.radius:
            yield (
                f"science.planets[{index}]: ({planet.x:g}, {planet.y:g}) is outside the image. "
                f"Keep x and y within science.radius, {science.radius:g} lambda/D."
            )


def _band_errors(instrument: Instrument) -> Iterator[str]:
    science = instrument.science
    if not science.bandwidth:
        return
    if science.wavelengths == 1:
        yield "science.wavelengths: 1 is no band. Give more, or set science.bandwidth to 0."
    widest = instrument.pupil.pixels / 2
    ratio = science.colours()[0].ratio
    if science.radius <= widest < science.radius * ratio:
        yield (
            "science.radius: is beyond what telescope.pixels can form at the blue end of "
            f"science.bandwidth. Keep it within {math.floor(widest / ratio)}, or use more pixels."
        )


def _detector_errors(case: CaseSpec) -> Iterator[str]:
    detector = case.instrument.science.detector
    if detector is None:
        return
    stage = case.instrument.stage
    frames = stage.frames(detector.exposure)
    if not frames or abs(frames / (detector.exposure * stage.rate) - 1) > 1e-4:
        yield (
            f"detector.exposure: {detector.exposure:g} s is not a whole number of frames. Give one "
            f"like {max(1, frames) / stage.rate:.6g} s."
        )
    if detector.exposure > case.duration:
        yield f"detector.exposure: is longer than the run. Keep it within {case.duration:g} s."
    if stage.star.magnitude == -math.inf:
        yield "detector.exposure: a star of magnitude -inf has no photons to count. Give another."


def _record_errors(case: CaseSpec) -> Iterator[str]:
    record = case.record
    if record.sensor_image and not case.instrument.stage.has_real_sensor:
        real = [f'"{name}"' for name, kind in SENSORS.items() if issubclass(kind, RealSensorSpec)]
        yield (
            "record.sensor_image: the ideal sensor forms no image. Use the kind "
            f"{' or '.join(real)}."
        )
    if record.field and case.instrument.science.bandwidth:
        yield "record.field: a band has no one field. Leave it out, or set science.bandwidth to 0."
    if not record.average_intensity:
        return
    if not record.intensity:
        yield "record.average_intensity: needs the frames in one exposure. Set record.intensity."
    elif case.frames % record.intensity:
        yield (
            f"record.intensity: exposures of {record.intensity} frames do not fill the run's "
            f"{case.frames}. Make the duration a whole number of them."
        )


def _separation_errors(case: CaseSpec) -> Iterator[str]:
    science = case.instrument.science
    farthest = math.floor(science.radius)
    if science.spatial_filter:
        farthest = min(farthest, case.instrument.hole_order)
    separation = case.sensitivity.separation
    if separation is not None and separation > farthest:
        yield (
            f"sensitivity.separation: {separation:g} lambda/D is beyond the image's halo. Keep it "
            f"within {farthest}, or raise science.radius with science.spatial_filter off."
        )


def _model_errors(case: CaseSpec) -> Iterator[str]:
    instrument = case.instrument
    for mode in case.model.modes or ():
        error = mode_error(instrument, mode)
        if error:
            yield f"model.modes: {error}"
    science = instrument.science
    order = instrument.stage.mirror.order
    if case.model.spatial_correlation and (science.sampling != 1 or science.radius > order):
        yield (
            "model.spatial_correlation: works among the mirror's modes alone. Keep "
            f"science.sampling at 1 and science.radius within {order}."
        )


def mode_error(instrument: Instrument, mode: tuple[int, int]) -> str | None:
    """Why a `mode` (m, n) is not both a controlled frequency and a pixel of the image."""
    science = instrument.science
    highest = min(instrument.hole_order, math.floor(science.radius))
    if not 0 < max(map(abs, mode)) <= highest:
        return (
            f"{mode} is not a controlled mode in the image. Give m and n from -{highest} to "
            f"{highest}, not both 0."
        )
    if any(abs(math.remainder(index * science.sampling, 1)) > 1e-9 for index in mode):
        return f"{mode} lies between the image's pixels. Give a whole science.sampling."
    return None


def require_fitting_controllers(setup: Setup) -> None:
    """Refuse a saved controller that cannot run in its stage, or warn if it suits another."""
    instruments = instrument_of(setup).by_stage()
    for instrument, tables in zip(instruments, stage_tables(setup).values(), strict=True):
        stage = instrument.stage
        if stage.controller.file is None:
            continue
        prefix = instrument.prefix
        key = f"{prefix}controller.file"
        saved = read_controller(stage.controller.file.name, key)
        if tables.controller.kind != saved.kind:
            raise InputError(
                f'{key}: holds the kind "{saved.kind}". Leave {prefix}controller.kind out, or give '
                "that."
            )
        if np.iscomplexobj(saved.design.coefficients) != stage.controller.filters_waves:
            raise InputError(f"{key}: its filters are not those of its kind. Save it again.")
        if saved.order != stage.mirror.order:
            raise InputError(
                f"{key}: was designed for {2 * saved.order} actuators across. Give that as "
                f"{prefix}mirror.actuators."
            )
        modes = stage.mirror.fourier_modes if stage.controller.filters_waves else instrument.modes
        if (saved.mirror, len(saved.design.gains)) != (tables.mirror.kind, modes):
            raise InputError(
                f"{key}: was designed for {len(saved.design.gains)} modes of a mirror of the kind "
                f'"{saved.mirror}". Give those as {prefix}mirror.modes and {prefix}mirror.kind.'
            )
        if (saved.rate, saved.delay) != (stage.rate, stage.lag.delay):
            warn(
                f"{key} was designed for {saved.rate:g} Hz and a delay of {saved.delay:g} frames, "
                "and this loop has others."
            )
