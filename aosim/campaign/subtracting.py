"""Post-processes a finished run from its recorded telemetry."""

import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from aosim.analysis.subtraction import Subtracted, Subtraction
from aosim.backends.cpu.device import CPU
from aosim.backends.device import Device
from aosim.campaign.devices import choose_device
from aosim.errors import InputError, naming, warn, warn_of
from aosim.optics.aperture import airy_field
from aosim.optics.mirrors.fourier_mirror import FourierMirror
from aosim.optics.science.rebuilder import Rebuilder
from aosim.readers.quantities import Quantity
from aosim.report.subtraction_sections import subtraction_sections
from aosim.report.writing import add_to_report
from aosim.results import folder, labels, saving, subtraction
from aosim.results.chunks import StreamReader
from aosim.results.types import CaseResult
from aosim.scenario import arguments, own_optics
from aosim.scenario.cases import case_spec, instrument_of
from aosim.scenario.checks import FEWEST_FRAMES
from aosim.scenario.instrument import Instrument
from aosim.scenario.schema import Setup
from aosim.support import machine
from aosim.support.arrays import Array
from aosim.support.units import wavenumber
from aosim.system.cameras import build_camera, build_dimming
from aosim.system.mirrors import build_mirror

_STREAMS = "measurement", "intensity"
_WINDOW = Quantity("s", 1e-9, 1e9, '1 or "500 ms"')
_MOST_MODES = 1000


def _whole_windows(setup: Setup, modes: int, seconds: float) -> range:
    """The analysed frames that fill whole windows. It refuses what cannot be subtracted."""
    case = case_spec(setup)
    stage = case.instrument.stage
    if not stage.is_ideal:
        raise InputError(
            "has a real sensor or mirror, whose noise and aliasing the rebuilt images would not "
            "allow for. Run it with the ideal sensor and the Fourier mirror."
        )
    own_optics.require_none(setup)
    if setup.science.bandwidth:
        raise InputError(
            "science.bandwidth: images over a band cannot be rebuilt. Run it with a bandwidth of 0."
        )
    missing = [name for name in _STREAMS if case.strides().get(name) != 1]
    if missing:
        options = " ".join(f"--set record.{name}=1" for name in _STREAMS)
        raise InputError(
            f"did not record every frame of {' and '.join(missing)}. Run it again with {options}."
        )
    analysed = case.analysed_frames
    window = stage.frames(seconds)
    if not 1 <= modes <= min(window, _MOST_MODES):
        raise InputError(
            f"--modes {modes} will not do. Give from 1 to {_MOST_MODES}, and no more than the "
            f"{window} frames of one --window."
        )
    frames = analysed[: len(analysed) // window * window]
    if len(frames) < max(2 * window, FEWEST_FRAMES):
        raise InputError(
            f"--window {seconds:g} s does not fit twice into the "
            f"{len(analysed) / stage.rate:g} s after settling. Shorten it, or run for longer."
        )
    needed = 16 * window * modes
    free = machine.free_memory()
    if needed > free:
        raise InputError(
            f"{modes} modes of {window} frames need {machine.size_text(needed)} of memory, and "
            f"{machine.size_text(free)} is free. Lower --modes or --window."
        )
    return frames


def _build_rebuilder(device: Device, instrument: Instrument) -> Rebuilder:
    science = instrument.science
    pupil = instrument.pupil
    sensor = instrument.stage.sensor
    mirror = build_mirror(device, pupil, instrument.stage.mirror)
    assert isinstance(mirror, FourierMirror)
    camera = build_camera(dataclasses.replace(science, planets=()), pupil, mirror.grid.pupil)

    if science.has_plain_image(pupil):
        axis = science.separations()
        passed = 1 - airy_field(np.hypot(axis[:, None], axis), pupil.obscuration) ** 2
    else:  # white noise gets through as a planet's light does
        passed = np.sqrt(science.planet_throughput(pupil))
    noise = (wavenumber(science.wavelength) * instrument.noise_rms() / sensor.gain) ** 2
    needs_filter = science.spatial_filter and not sensor.spatial_filter
    return Rebuilder(mirror, camera, needs_filter, noise, instrument.dark_hole() * passed)


def _subtract_case(
    path: Path,
    case: CaseResult,
    modes: int,
    seconds: float,
    device: Device,
    advance: Callable[[int], None],
) -> tuple[Subtracted, tuple[str, ...]]:
    """A case's maps before and after subtraction, in contrast, and any warnings about them."""
    setup = case.setup
    instrument = instrument_of(setup)
    stage = instrument.stage
    shape = case.contrast.shape
    frames = _whole_windows(setup, modes, seconds)
    rebuilder = _build_rebuilder(device, instrument)
    block = max(8, min(256, 2**21 // max(setup.telescope.pixels**2, math.prod(shape))))
    work = Subtraction(math.prod(shape), stage.frames(seconds), modes, block)
    dimming = build_dimming(instrument.science, CPU, [instrument])
    for realization in range(setup.realizations):
        measurement, intensity = (
            StreamReader(path / case.name / folder.STREAMS / x, realization) for x in _STREAMS
        )

        def recorded(span: range, stream: StreamReader = intensity) -> Array:
            return stream.read(span).reshape(len(span), -1)

        def rebuilt(span: range, stream: StreamReader = measurement) -> Array:
            wider = stream.read(range(span.start - 1, span.stop + 2))
            images = rebuilder.images(wider / stage.sensor.gain).reshape(len(span), -1)
            return images if setup.science.spatial_filter else images * dimming(span)[:, 0]

        work.add(recorded, rebuilt, frames, advance)
    raw, warnings = work.finish(stage.rate)
    peak = raw.mean_before.sum() / case.contrast.sum()  # streams are over the unaberrated peak
    powers = 1, 1, 2, 2, 0, 0, 0, 0
    maps = (values.reshape(shape) / peak**power for values, power in zip(raw, powers, strict=True))
    return Subtracted(*maps), warnings


def subtract_folder(
    path: Path, modes: int, window: Any, device: str, progress: arguments.Progress | None
) -> list[subtraction.Outcome]:
    """Subtract `modes` Legendre modes from each `window`, and add that to the run's folder."""
    try:
        seconds = _WINDOW(window)
    except ValueError as error:
        raise InputError(f"--window: {error}") from None
    run = saving.open_simulation(path)
    with naming(path):
        spans = [_whole_windows(case.setup, modes, seconds) for case in run.cases]
    total = sum(len(x) * case.setup.realizations for x, case in zip(spans, run.cases, strict=True))
    advance = arguments.counter(total, progress)
    chosen = choose_device(device)
    outcomes = []
    with folder.amending(path) as staging, threadpool_limits(1, "blas"), chosen.activate():
        advance(0)
        for label, case, frames in zip(labels.case_labels(run), run.cases, spans, strict=True):
            maps, warnings = _subtract_case(path, case, modes, seconds, chosen, advance)
            outcomes.append(subtraction.Outcome(label, case, len(frames), maps, warnings))
        subtraction.save(outcomes, modes, seconds, staging)
        sections = functools.partial(subtraction_sections, outcomes, modes, seconds)
        troubles = add_to_report(path, staging, folder.SUBTRACTION, sections)
    warn_of(troubles)
    for outcome in outcomes:
        for warning in outcome.warnings:
            warn(f"{outcome.case.name}: {warning}")
    return outcomes
