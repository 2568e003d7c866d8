"""Estimates of memory, in bytes, for `runs` realizations of some cases in blocks of `block` frames.

`kind` is the device's. The factors count the arrays that are alive at the peak, and err high.
"""

import math
from collections.abc import Sequence

from aosim.analysis.analyzer import MODAL_SPECTRUM_FRAMES, SPECTRUM_FRAMES, analyzer_bytes
from aosim.backends.device import TRANSFER_BYTES
from aosim.loop.pipeline import depths
from aosim.optics.entrance import LEAST_CHUNK
from aosim.optics.science.pixel_camera import FINE_IMAGE_BYTES
from aosim.results.streams import CHUNK_BYTES, frame_bytes
from aosim.scenario.cases import CaseSpec
from aosim.scenario.instrument import Instrument
from aosim.scenario.kinds.coronagraphs import FocalMaskSpec
from aosim.support.arrays import round_up
from aosim.system.atmosphere import wavefronts
from aosim.system.observers import STREHL_BATCH

PROGRAM_BYTES = 400e6
#: How to make an instrument need less.
SMALLER = "lower telescope.pixels, mirror.actuators, science.radius or science.sampling"
_MODEL_THREAD_BYTES = 150e6


def _folded_bytes(side: int) -> int:
    """The size of one image of that side, as four padded parts."""
    half = (side + 1) // 2
    return 16 * half * round_up(half)


def _vector_bytes(instrument: Instrument) -> int:
    """The size of one Fourier vector."""
    return _folded_bytes(2 * instrument.stage.mirror.order + 1)


def _basis_bytes(instrument: Instrument) -> float:
    return instrument.stage.mirror.sizes(instrument.pupil)[0]


def _set_up_bytes(instrument: Instrument) -> float:
    """The peak of making each stage's modes and calibrating its sensor, which is in float64."""
    total = 0.0
    for each in instrument.by_stage():
        signals = each.stage.sensor.signals(each.pupil)
        basis, making = each.stage.mirror.sizes(each.pupil)
        calibrating = 3 * basis + 24 * each.modes * signals + 40 * each.modes**2
        total += max(making, calibrating) if signals else making
    return total


def _senses_pixels(instrument: Instrument) -> bool:
    return instrument.stage.has_real_sensor or not instrument.stage.sensor.spatial_filter


def _frames_in_flight(instrument: Instrument, block: int, on_gpu: bool) -> int:
    blocks = 2 if on_gpu else sum(depths(_senses_pixels(instrument))) + 1
    return block * blocks


def _sightlines(instrument: Instrument) -> int:
    return len(wavefronts([instrument], with_camera=True)[0])


def _optics_bytes(case: CaseSpec, block: int, on_gpu: bool) -> float:
    """What real optics add to one loop. A GPU takes a whole block through the camera at once."""
    instrument = case.instrument
    stage = instrument.stage
    science = instrument.science
    pupil = 4 * instrument.pupil.pixels**2
    detector = 4 * stage.sensor.side(instrument.pupil) ** 2
    in_flight = _frames_in_flight(instrument, block, on_gpu)

    tables = 1.8 if stage.sensor.counts_photons else 0.6  # of random numbers
    if case.record.sensor_image:
        tables += 1.5
    total = in_flight * detector * tables + 200 * detector
    if stage.mirror.is_misregistered:
        total += 60 * pupil
    if on_gpu:  # every point of a modulation, in each frame of a step
        total += (stage.lag.delay + 0.5) * 50 * detector * stage.sensor.images_per_frame
    if instrument.upstream is not None:
        total += block * pupil * (8 + _sightlines(instrument))
        total += _optics_bytes(case.with_instrument(instrument.upstream), block, on_gpu)
    if not stage.mirror.has_fourier_modes:
        total += in_flight * 4 * (stage.mirror.actuators + 2) ** 2

    is_folded = stage.mirror.is_folded(instrument.pupil)
    if not (is_folded and science.has_plain_image(instrument.pupil)):
        fields = 3
        if on_gpu:
            fields += 36 if isinstance(science.coronagraph, FocalMaskSpec) else 6
        total += block * pupil * fields
    if science.detector is not None:
        total += FINE_IMAGE_BYTES
    if science.aberrations.static + science.aberrations.drifting:
        total += 3 * block * pupil
    return total


def _screen_bytes(instrument: Instrument) -> float:
    sky = instrument.sky
    layers = len(sky.layers)
    boiling = sum(layer.decorrelation_time < math.inf for layer in sky.layers)
    sightlines = _sightlines(instrument)
    side = instrument.pupil.pixels + 400
    patches = 4 * sightlines * (layers + 6 * boiling) * side**2

    apart = max(abs(beam.offset(sky.top)) for beam in instrument.beams())
    wider = side + 2 * instrument.filter_reach() + apart / instrument.pitch
    per_layer = 8 + 2 * sightlines if sky.scintillation else 8
    return patches + (per_layer * layers + 60) * wider**2


def _recorded_bytes(case: CaseSpec, block: int) -> float:
    """What one realization records in one block."""
    strides = case.strides().items()
    return sum(frame_bytes(case, name) * math.ceil(block / stride) for name, stride in strides)


def result_bytes(case: CaseSpec) -> int:
    """The size of one case's finished arrays."""
    pixels = case.instrument.science.side**2
    modal = 2 * case.instrument.stage.mirror.fourier_modes * MODAL_SPECTRUM_FRAMES
    return 2 * (pixels * SPECTRUM_FRAMES + modal) + 200 * pixels


def state_bytes(instrument: Instrument) -> int:
    """The size of one loop in a checkpoint."""
    modal = 16 * instrument.stage.mirror.fourier_modes * MODAL_SPECTRUM_FRAMES
    return analyzer_bytes(instrument.science.side**2, SPECTRUM_FRAMES, SPECTRUM_FRAMES) + modal


def stepped_loops_bytes(case: CaseSpec, loops: int, block: int) -> float:
    """The memory of so many `loops` that their caller steps."""
    instrument = case.instrument
    frame = 6 * _sightlines(instrument) * _folded_bytes(instrument.pupil.pixels)
    frame += 100 * instrument.modes
    each = _screen_bytes(instrument) + block * frame + _optics_bytes(case, block, False)
    return PROGRAM_BYTES + 3 * _basis_bytes(instrument) + _set_up_bytes(instrument) + loops * each


def _matrix_bytes(instrument: Instrument, on_gpu: bool) -> float:
    """The matrices of the last stage's mirror and sensor, on the device."""
    stage = instrument.stage
    modes = instrument.modes
    vector = _vector_bytes(instrument)
    if not stage.mirror.has_fourier_modes:
        mirror = 5 * _basis_bytes(instrument)
        if stage.controller.filters_waves:
            mirror += 8 * modes * vector
    elif on_gpu:
        mirror = 3 * modes * (_folded_bytes(instrument.pupil.pixels) + 1.4 * vector)
    else:
        mirror = 3 * _basis_bytes(instrument) + 3 * modes**2
    return mirror + 12 * modes * stage.sensor.signals(instrument.pupil)


def stepped_card_bytes(case: CaseSpec, loops: int, block: int) -> float:
    """The memory that so many stepped `loops` take on a GPU."""
    instrument = case.instrument
    frame = 6 * _sightlines(instrument) * _folded_bytes(instrument.pupil.pixels)
    each = _screen_bytes(instrument) + block * frame + _optics_bytes(case, 1, True)
    return sum(_matrix_bytes(x, True) for x in instrument.by_stage()) + loops * each


def stepping_bytes(cases: Sequence[CaseSpec], runs: int, block: int, kind: str) -> float:
    """The memory on the device, while a batch runs."""
    first = cases[0].instrument
    on_gpu = kind == "gpu"
    modes = first.modes
    fourier_modes = first.stage.mirror.fourier_modes
    pupil = _folded_bytes(first.pupil.pixels)
    vector = _vector_bytes(first)
    sightlines = _sightlines(first)
    in_flight = _frames_in_flight(first, block, on_gpu)
    transforms = 1.5 if on_gpu else 1  # a GPU transforms an eighth of the series at once
    modal_spectra = 8 * transforms * fourier_modes * MODAL_SPECTRUM_FRAMES
    keeps_pixels = _senses_pixels(first) or any(
        case.strides() or not case.instrument.science.spatial_filter for case in cases
    )

    per_run = _screen_bytes(first) + modal_spectra + 4 * block * (vector + 12 * modes)
    per_run += min(block, LEAST_CHUNK) * pupil * (sightlines + 1)
    per_run += in_flight * vector * (sightlines - 1)
    if keeps_pixels:
        per_run += block * pupil * (6 * sightlines + 2 * len(cases))
    if on_gpu:
        per_run += 5 * block * pupil * sightlines
    if sightlines > 1 and not first.stage.is_ideal:
        per_run += in_flight * pupil

    for case in cases:
        stage = case.instrument.stage
        side = case.instrument.science.side
        per_run += transforms * analyzer_bytes(side**2, SPECTRUM_FRAMES, SPECTRUM_FRAMES)
        per_run += modal_spectra
        per_run += in_flight * (vector + 12 * modes) + 2 * block * (vector + 4 * side**2)
        per_run += 3 * _recorded_bytes(case, block)
        per_run += 2 * (stage.controller.taps or 1) * vector
        per_run += stage.controller.learning_bytes(fourier_modes, stage.lag, stage.rate)
        per_run += _optics_bytes(case, block, on_gpu)
        if on_gpu:
            per_run += block * (6 + sightlines) * (pupil + _folded_bytes(side))

    matrices = sum(_matrix_bytes(each, on_gpu) for each in first.by_stage())
    return matrices + runs * per_run + 3 * STREHL_BATCH * pupil * len(cases) * sightlines


def model_bytes(cases: Sequence[CaseSpec], monte_carlo: bool, threads: int) -> float:
    """The memory at the peak of the semi-analytic model."""
    results = sum(map(result_bytes, cases))
    total = PROGRAM_BYTES + threads * _MODEL_THREAD_BYTES + 2 * results
    if not monte_carlo:
        return total
    longest = max(len(case.analysed_frames) for case in cases)
    correlated = [case for case in cases if case.model.spatial_correlation]
    pairs = max((x.instrument.stage.mirror.fourier_modes // 2 for x in correlated), default=0)
    series = longest * (threads * 300 + 200 * len(cases))
    return total + 3 * results + series + pairs * (80 * pairs + 2e6)


def host_bytes(cases: Sequence[CaseSpec], runs: int, block: int, kind: str) -> float:
    """The memory on the host, at the peak of the design or of the run."""
    first = cases[0].instrument
    controller = first.stage.controller
    per_bin = 20 * first.modes
    if controller.filters_waves and not controller.may_learn:
        per_bin = 70 * first.stage.mirror.fourier_modes
    designing = 3 * _basis_bytes(first) + _screen_bytes(first) + per_bin * SPECTRUM_FRAMES
    designing += 3 * first.modes**2

    if kind == "gpu":  # a checkpoint passes through the host one array at a time
        stepping = _basis_bytes(first) + TRANSFER_BYTES + len(cases) * runs * state_bytes(first)
        copies = 6  # CuPy rounds pinned blocks up to powers of two
    else:
        stepping = stepping_bytes(cases, runs, block, kind)
        copies = 3
    for case in cases:
        recording = CHUNK_BYTES * len(case.strides()) + copies * _recorded_bytes(case, block)
        stepping += 4 * result_bytes(case) + runs * recording
    return PROGRAM_BYTES + max(designing, stepping, _set_up_bytes(first))
