"""Faults and doubts that involve more than one key."""

import math
import re
from collections.abc import Iterator, Sequence

from aosim.control import transfer
from aosim.errors import InputError, warn
from aosim.scenario import band, derived, instrument_checks, kinds, sky
from aosim.scenario.controller_files import SavedController
from aosim.scenario.schema import (
    CONTROLLER_KEYS,
    KEYS,
    SECOND,
    WIENER_KINDS,
    Controller,
    Detector,
    Model,
    Record,
    Setup,
)

FEWEST_FRAMES = 16
_FEWEST_TRAINING_FRAMES = 64


_MOST_RATIO = 16  # of the two stages' rates


def of_second_stage(text: str) -> str:
    """A message about a system by itself, with its keys named as a second stage's."""
    return re.sub(
        r"(?<![\w./])[a-z]+\.[a-z_]+", lambda x: SECOND * (SECOND + x[0] in KEYS) + x[0], text
    )


def faults(setup: Setup) -> Iterator[str]:
    """Each reason why a case cannot run, starting with its key."""
    if setup.second_stage is None:
        yield from _stage_faults(setup)
        return
    ratio = setup.second_stage.loop.rate / setup.loop.rate
    if not 1 <= round(ratio) <= _MOST_RATIO or abs(ratio / round(ratio) - 1) > 1e-9:
        nearest = min(max(1, round(ratio)), _MOST_RATIO) * setup.loop.rate
        yield (
            f"{SECOND}loop.rate: is {ratio:.6g} times loop.rate. Give a whole multiple of up to "
            f"{_MOST_RATIO}, like {nearest:.10g} Hz."
        )
    if setup.controller.kind == "custom":
        yield (
            'controller.kind: "custom" can only be the last stage\'s, while the first runs by '
            f"itself. Set {SECOND}controller.kind to it instead."
        )
    unobserved = {"record": Record(), "detector": Detector(), "model": Model()}
    yield from _stage_faults(setup.last_stage.first_stage.model_copy(update=unobserved))
    yield from map(of_second_stage, _stage_faults(setup.last_stage))


def _stage_faults(setup: Setup) -> Iterator[str]:
    yield from _timing_faults(setup)
    yield from instrument_checks.faults(setup)
    yield from _image_faults(setup)
    yield from _position_faults(setup)
    yield from _record_faults(setup)
    yield from _sky_faults(setup)
    controller = setup.controller
    if not any(layer.weight for layer in setup.atmosphere.layers):
        yield "atmosphere.layers: there is no turbulence. Give at least one layer a weight above 0."
    yield from band.faults(setup)
    yield from sky.faults(setup)
    # A real sensor's calibration allows for its filter.
    is_hidden = setup.sensor.spatial_filter and not kinds.sensor(setup).forms_image
    if controller.kind in WIENER_KINDS and is_hidden:
        yield (
            "sensor.spatial_filter: hides part of the mirror, which a Wiener or an adaptive "
            "controller must add back. Turn it off, or leave the key out."
        )
    if controller.kind == "adaptive":
        yield from _adaptive_faults(setup)
    if controller.leak and controller.kind == "integrator" and derived.needs_training(setup):
        yield 'controller.leak: needs a number for controller.gain, in place of "optimal".'
    has_integrator = controller.kind in ("integrator", "adaptive") and not controller.file
    if has_integrator and controller.gain != "optimal":
        limit = transfer.integrator_gain_limit(derived.lag(setup), controller.leak)
        limit /= setup.sensor.gain
        if controller.gain >= limit * (1 - 1e-6):
            yield (
                f"controller.gain: {controller.gain:g} is unstable. With a delay of "
                f"{setup.loop.delay:g} "
                f"frames{' and its mirror' * bool(setup.mirror.response_time)} "
                f"an integrator is stable below {limit:.3f}. "
                'Lower it, or use "optimal".'
            )


def _adaptive_faults(setup: Setup) -> Iterator[str]:
    keys, rate = setup.controller, setup.loop.rate
    if derived.frames(setup, keys.update_interval) < (least := 32):
        yield (
            f"controller.update_interval: is under {least} frames. Give at least {least / rate:g} "
            "s."
        )
    if derived.frames(setup, keys.memory) < (least := 8 * (keys.taps or 1)):
        yield (
            f"controller.memory: {keys.memory:g} s is too little to learn controller.taps from. "
            f"Give at least {least / rate:g} s."
        )


def _timing_faults(setup: Setup) -> Iterator[str]:
    rate, analysed = setup.loop.rate, derived.analysed_frames(setup)
    if setup.settle >= setup.duration:
        yield (
            f"settle: {setup.settle:g} s is not less than the duration, {setup.duration:g} s, so "
            "nothing is left to analyse. Shorten settle or lengthen duration."
        )
    if len(analysed) < FEWEST_FRAMES:
        yield (
            f"duration: only {len(analysed)} frames are left after settle, and the analysis needs "
            f"{FEWEST_FRAMES}. Make it at least {setup.settle + FEWEST_FRAMES / rate:g} s."
        )
    needed = max(_FEWEST_TRAINING_FRAMES, 8 * (setup.controller.taps or 0))
    if derived.needs_training(setup) and derived.frames(setup, setup.controller.training) < needed:
        yield (
            f"controller.training: {setup.controller.training:g} s is too little to design from. "
            f"Give at least {needed / rate:g} s."
        )


def _image_faults(setup: Setup) -> Iterator[str]:
    telescope, science, order = setup.telescope, setup.science, derived.hole_order(setup)
    pixels = telescope.pixels
    if science.radius > pixels / 2:
        yield (
            f"science.radius: {science.radius:g} lambda/D is beyond the {pixels / 2:g} that "
            f"telescope.pixels = {pixels} can form. Lower it, or use more pixels."
        )
    if abs(science.radius * science.sampling - derived.reach(setup)) > 1e-9:
        yield (
            f"science.sampling: {science.sampling:g} times science.radius, {science.radius:g}, is "
            "not a whole number of pixels. Change either."
        )
    if science.sampling * order < 1:
        yield (
            f"science.sampling: {science.sampling:g} leaves no pixel in the controlled region. "
            f"Make it at least {1 / order:g}."
        )


def require_fitting(setup: Setup, saved: SavedController) -> None:
    """Refuse a saved controller that cannot run in a case, or warn if it suits another."""
    if setup.controller.kind != saved.kind:
        raise InputError(
            f'controller.file: holds the kind "{saved.kind}". Leave controller.kind out, or give '
            "that."
        )
    if saved.order != derived.order(setup):
        raise InputError(
            f"controller.file: was designed for {2 * saved.order} actuators across. Give that as "
            "mirror.actuators."
        )
    modes = derived.fourier_modes(setup) if saved.design.is_wiener else derived.modes(setup)
    if (saved.mirror, len(saved.design.gains)) != (setup.mirror.kind, modes):
        raise InputError(
            f"controller.file: was designed for {len(saved.design.gains)} modes of a mirror of the "
            f'kind "{saved.mirror}". Give those as mirror.modes and mirror.kind.'
        )
    if (saved.rate, saved.delay) != (setup.loop.rate, setup.loop.delay):
        warn(
            f"controller.file was designed for {saved.rate:g} Hz and a delay of {saved.delay:g} "
            "frames, and this loop has others."
        )


def _sky_faults(setup: Setup) -> Iterator[str]:
    air, rate = setup.atmosphere, setup.loop.rate
    if (
        shortest := min([air.decorrelation_time, *(x.decorrelation_time for x in air.layers)])
    ) < 2 / rate:
        yield (
            f"atmosphere.decorrelation_time: {shortest:g} s is under two frames. Give at least "
            f"{2 / rate:g} s."
        )
    times = [change.time for change in air.changes]
    if times != sorted(set(times)):
        yield "atmosphere.changes: their times do not rise. Put them in order, with no two alike."
    for index, line in enumerate(setup.telescope.vibrations):
        if max(line.frequency, line.width) > rate / 2:
            yield (
                f"telescope.vibrations[{index}]: reaches beyond half the frame rate, so the loop "
                f"would see it at a wrong frequency. Keep it under {rate / 2:g} Hz."
            )


def _record_faults(setup: Setup) -> Iterator[str]:
    record, frames = setup.record, derived.analysed_frames(setup).stop
    if record.average_intensity:
        if not record.intensity:
            yield (
                "record.average_intensity: needs the frames in one exposure. Set record.intensity."
            )
        elif frames % record.intensity:
            yield (
                f"record.intensity: exposures of {record.intensity} frames do not fill the run's "
                f"{frames}. Make the duration a whole number of them."
            )


def _position_faults(setup: Setup) -> Iterator[str]:
    science, order = setup.science, derived.order(setup)
    for index, planet in enumerate(science.planets):
        if max(abs(planet.x), abs(planet.y)) > science.radius:
            yield (
                f"science.planets[{index}]: ({planet.x:g}, {planet.y:g}) is outside the image. "
                f"Keep x and y within science.radius, {science.radius:g} lambda/D."
            )
    for mode in setup.model.modes or ():
        if fault := mode_fault(setup, mode):
            yield f"model.modes: {fault}"
    if setup.model.spatial_correlation and (science.sampling != 1 or science.radius > order):
        yield (
            "model.spatial_correlation: works among the mirror's modes alone. Keep "
            f"science.sampling at 1 and science.radius within {order}."
        )


def mode_fault(setup: Setup, mode: tuple[int, int]) -> str | None:
    """Why (m, n) is not both a controlled frequency and a pixel of the image."""
    highest = min(derived.hole_order(setup), math.floor(setup.science.radius))
    if not 0 < max(map(abs, mode)) <= highest:
        return (
            f"{mode} is not a controlled mode in the image. Give m and n from -{highest} to "
            f"{highest}, not both 0."
        )
    if any(abs(math.remainder(index * setup.science.sampling, 1)) > 1e-9 for index in mode):
        return f"{mode} lies between the image's pixels. Give a whole science.sampling."
    return None


def waiting_frames(setup: Setup) -> int:
    """How long a second stage's real sensor waits for the first, whose sky would saturate it."""
    if (first := setup.upstream) is None:
        return 0
    return derived.rate_ratio(setup) * min(
        closing_frames(first), transfer.start_frames(derived.lag(first))
    )


def closing_frames(setup: Setup) -> int:
    """How many frames a case's loop takes to close, after any first stage has."""
    return waiting_frames(setup) + _own_closing_frames(setup)


def _own_closing_frames(setup: Setup) -> int:
    controller, delay = setup.controller, derived.lag(setup)
    if derived.needs_training(setup) or controller.file:
        return 2 * transfer.start_frames(delay)
    if controller.kind == "adaptive":
        return derived.schedule(setup).first_design + transfer.start_frames(delay)
    if controller.kind in ("open", "custom"):
        return 0
    return math.ceil(
        transfer.integrator_settling_frames(float(controller.gain), delay, controller.leak)
    )


def doubts(setups: Sequence[Setup]) -> Iterator[str]:
    """Settings that no case uses, or that are likely to spoil the statistics."""
    seconds = [setup.last_stage for setup in setups if setup.second_stage]
    later = map(of_second_stage, _stage_doubts(seconds) if seconds else ())
    yield from dict.fromkeys([*_stage_doubts(setups), *later])


def controller_keys(setup: Setup) -> list[str]:
    """The keys of [controller] that a stage uses."""
    controller = setup.controller
    needs = {
        "training": derived.needs_training(setup),
        "photon_noise": controller.objective == "exposure",
        "dark_side": sky.heights_matter(setup),
    }
    return [
        x for x in CONTROLLER_KEYS[controller.kind] if needs.get(x, True) and not controller.file
    ]


def _stage_doubts(setups: Sequence[Setup]) -> Iterator[str]:
    yield from instrument_checks.doubts(setups)
    yield from dict.fromkeys(x for s in setups for x in (*sky.doubts(s), *band.doubts(s)))
    for air in (x.atmosphere for x in setups if sky.heights_matter(x)):
        if len({"height" in layer.model_fields_set for layer in air.layers}) > 1:
            yield (
                "atmosphere.layers: some have no height, and are put on the ground. Give each one."
            )
            break
    controllers = [setup.controller for setup in setups]
    used = {key for setup in setups for key in controller_keys(setup)}
    for key in (key for key in Controller.model_fields if key not in {"kind", "file", *used}):
        if any(getattr(x, key) != getattr(Controller(), key) for x in controllers):
            user = "a controller that uses it"
            if key == "dark_side":
                user = "the Wiener controller and atmosphere.scintillation"
            yield f"controller.{key} has no effect, because no case has {user}."
    for setup in setups:
        if derived.analysed_frames(setup).start < (needed := closing_frames(setup)):
            yield (
                f"settle: the loop is still closing after {setup.settle:g} s, which spoils every "
                f"statistic. Make it at least {needed / setup.loop.rate:g} s."
            )
            break
