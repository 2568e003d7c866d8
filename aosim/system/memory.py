"""Estimates of memory, in bytes, for `runs` realizations of some cases in blocks of `block` frames.

`kind` is the device's. The factors count the arrays that are alive at the peak, and err high.
"""

import math
from collections.abc import Sequence

from aosim.analysis.analyzer import SPECTRUM_FRAMES, analyzer_bytes
from aosim.atmosphere.beams import Beam
from aosim.backends.device import TRANSFER_BYTES
from aosim.loop.pipeline import depths
from aosim.optics.entrance import LEAST_CHUNK
from aosim.optics.science.pixel_camera import FINE_IMAGE_BYTES
from aosim.results.streams import CHUNK_BYTES, frame_bytes
from aosim.scenario import derived, kinds, sky
from aosim.scenario.schema import WIENER_KINDS, Setup
from aosim.support.arrays import round_up
from aosim.system.atmosphere import wavefronts
from aosim.system.observers import MODAL_SPECTRUM_FRAMES, STREHL_BATCH

PROGRAM_BYTES = 400e6
_MODEL_THREAD_BYTES = 150e6


def _image_pixels(setup: Setup) -> int:
    return (2 * derived.reach(setup) + 1) ** 2


def _folded_bytes(side: int) -> int:
    return 16 * ((side + 1) // 2) * round_up((side + 1) // 2)


def _basis_bytes(setup: Setup) -> float:
    return kinds.mirror(setup).sizes(setup)[0]


def _set_up_bytes(setup: Setup) -> float:
    """At the peak of making the modes and calibrating the sensor, which is done in float64."""
    modes, signals = derived.modes(setup), kinds.sensor(setup).signals(setup)
    basis, making = kinds.mirror(setup).sizes(setup)
    own = max(making, (3 * basis + 24 * modes * signals + 40 * modes**2) * bool(signals))
    return own + (_set_up_bytes(setup.upstream) if setup.upstream else 0)


def _senses_pixels(setup: Setup) -> bool:
    return kinds.sensor(setup).forms_image or not setup.sensor.spatial_filter


def _frames_in_flight(setup: Setup, block: int, on_gpu: bool) -> int:
    return block * (2 if on_gpu else sum(depths(_senses_pixels(setup))) + 1)


def _instrument_bytes(setup: Setup, block: int, on_gpu: bool) -> float:
    """What real optics add to one loop. A GPU takes a whole block through the camera at once."""
    pupil, detector = 4 * setup.telescope.pixels**2, 4 * kinds.sensor(setup).side(setup) ** 2
    in_flight = _frames_in_flight(setup, block, on_gpu)
    tables = 0.6 * (1 + 2 * derived.counts_photons(setup)) + 1.5 * bool(setup.record.sensor_image)
    total = in_flight * detector * tables + 200 * detector
    total += 60 * pupil * derived.is_misregistered(setup)
    if on_gpu:  # every point of a modulation, in each frame of a step
        total += (
            (setup.loop.delay + 0.5) * 200 * detector * (setup.sensor.modulation_points or 1) / 4
        )
    if setup.upstream is not None:
        total += block * pupil * (8 + _views(setup)) + _instrument_bytes(
            setup.upstream, block, on_gpu
        )
    if not kinds.mirror(setup).has_fourier_modes:
        total += in_flight * 4 * (setup.mirror.actuators + 2) ** 2
    if not (kinds.mirror(setup).is_folded(setup) and derived.has_plain_image(setup)):
        total += block * pupil * (3 + on_gpu * (6 + 30 * kinds.coronagraph(setup).has_stop))
    total += FINE_IMAGE_BYTES * (setup.detector.exposure is not None)
    return total + 3 * block * pupil * (setup.aberrations.static + setup.aberrations.drifting > 0)


def _views(setup: Setup) -> int:
    return len(wavefronts([setup], with_camera=True)[0])


def _screen_bytes(setup: Setup) -> float:
    air = setup.atmosphere
    boiling = sum(min(x.decorrelation_time, air.decorrelation_time) < math.inf for x in air.layers)
    side, views = setup.telescope.pixels + 400, _views(setup)
    apart = max(
        abs(x.offset(max(y.height for y in air.layers))) for x in (Beam(), *sky.sky_inputs(setup))
    )
    wider = (
        side
        + 2 * sky.filter_reach(setup)
        + apart * setup.telescope.pixels / setup.telescope.diameter
    )
    patches = 4 * views * (len(air.layers) + 6 * boiling) * side**2
    return patches + ((8 + 2 * views * air.scintillation) * len(air.layers) + 60) * wider**2


def _recorded_bytes(setup: Setup, block: int) -> float:
    """Of one realization in one block."""
    return sum(frame_bytes(setup, x) * -(-block // n) for x, n in derived.strides(setup).items())


def result_bytes(setup: Setup) -> int:
    """The size of one case's finished arrays."""
    modal = 2 * derived.fourier_modes(setup) * MODAL_SPECTRUM_FRAMES
    return 2 * (_image_pixels(setup) * SPECTRUM_FRAMES + modal) + 200 * _image_pixels(setup)


def state_bytes(setup: Setup) -> int:
    """The size of one loop in a checkpoint."""
    modal = 16 * derived.fourier_modes(setup) * MODAL_SPECTRUM_FRAMES
    return analyzer_bytes(_image_pixels(setup), SPECTRUM_FRAMES, SPECTRUM_FRAMES) + modal


def stepped_loops_bytes(setup: Setup, loops: int, block: int) -> float:
    """The memory of loops that their caller steps."""
    frame = 6 * _views(setup) * _folded_bytes(setup.telescope.pixels) + 100 * derived.modes(setup)
    each = _screen_bytes(setup) + block * frame + _instrument_bytes(setup, block, False)
    return PROGRAM_BYTES + 3 * _basis_bytes(setup) + _set_up_bytes(setup) + loops * each


def _learning_bytes(setup: Setup) -> float:
    """An adaptive controller's ring and spectra, and what a design takes beside them."""
    if setup.controller.kind != "adaptive":
        return 0
    return 40 * derived.fourier_modes(setup) * derived.schedule(setup).segment


def _matrix_bytes(setup: Setup, on_gpu: bool) -> float:
    modes, pupil = derived.modes(setup), _folded_bytes(setup.telescope.pixels)
    vector = _folded_bytes(2 * derived.order(setup) + 1)
    dense = 3 * modes * (pupil + 1.4 * vector) if on_gpu else 3 * _basis_bytes(setup) + 3 * modes**2
    if not kinds.mirror(setup).has_fourier_modes:
        dense = 5 * _basis_bytes(setup) + 8 * modes * vector * (
            setup.controller.kind in WIENER_KINDS
        )
    return dense + 12 * modes * kinds.sensor(setup).signals(setup)


def stepping_bytes(setups: Sequence[Setup], runs: int, block: int, kind: str) -> float:
    """The memory on the device, while a batch runs."""
    first, on_gpu = setups[0], kind == "gpu"
    modes, pupil = derived.modes(first), _folded_bytes(first.telescope.pixels)
    vector = _folded_bytes(2 * derived.order(first) + 1)
    in_flight = _frames_in_flight(first, block, on_gpu)
    transforms = 1.5 if on_gpu else 1  # a GPU transforms an eighth of the series at once
    modal = 8 * transforms * derived.fourier_modes(first) * MODAL_SPECTRUM_FRAMES
    keeps_pixels = _senses_pixels(first) or any(
        derived.strides(setup) or not setup.science.spatial_filter for setup in setups
    )
    per_run = _screen_bytes(first) + modal + 4 * block * (vector + 12 * modes)
    per_run += block * pupil * (6 * keeps_pixels + 5 * on_gpu) * (views := _views(first))
    per_run += min(block, LEAST_CHUNK) * pupil * (views + 1)
    per_run += in_flight * (
        vector * (views - 1) + pupil * (views > 1 and not derived.is_ideal(first))
    )
    for setup in setups:
        pixels = _image_pixels(setup)
        image = _folded_bytes(2 * derived.reach(setup) + 1)
        per_run += transforms * analyzer_bytes(pixels, SPECTRUM_FRAMES, SPECTRUM_FRAMES) + modal
        per_run += in_flight * (vector + 12 * modes) + 2 * block * (vector + 4 * pixels)
        per_run += 3 * _recorded_bytes(setup, block) + 2 * block * pupil * keeps_pixels
        per_run += 2 * (setup.controller.taps or 1) * vector + _learning_bytes(setup)
        per_run += on_gpu * block * (6 + views) * (pupil + image) + _instrument_bytes(
            setup, block, on_gpu
        )
    dense = sum(_matrix_bytes(x, on_gpu) for x in (first, first.upstream) if x is not None)
    return dense + runs * per_run + 3 * STREHL_BATCH * pupil * len(setups) * views


def model_bytes(setups: Sequence[Setup], monte_carlo: bool, threads: int) -> float:
    """The memory at the peak of the semi-analytic model."""
    total = (
        PROGRAM_BYTES
        + threads * _MODEL_THREAD_BYTES
        + (2 + 3 * monte_carlo) * sum(map(result_bytes, setups))
    )
    if monte_carlo:
        longest = max(len(derived.analysed_frames(setup)) for setup in setups)
        total += longest * (threads * 300 + 200 * len(setups))
        pairs = max(derived.fourier_modes(x) // 2 * x.model.spatial_correlation for x in setups)
        total += pairs * (80 * pairs + 2e6)
    return total


def host_bytes(setups: Sequence[Setup], runs: int, block: int, kind: str) -> float:
    """The memory on the host, at the peak of the design or of the run."""
    first = setups[0]
    modes = derived.modes(first)
    design = (
        3 * _basis_bytes(first)
        + _screen_bytes(first)
        + (70 * derived.fourier_modes(first) if first.controller.kind == "wiener" else 20 * modes)
        * SPECTRUM_FRAMES
    )
    stepping = stepping_bytes(setups, runs, block, kind)
    if kind == "gpu":  # a checkpoint passes through the host one array at a time
        stepping = _basis_bytes(first) + TRANSFER_BYTES + len(setups) * runs * state_bytes(first)
    copies = 6 if kind == "gpu" else 3  # CuPy rounds pinned blocks up to powers of two
    for setup in setups:
        recording = CHUNK_BYTES * len(derived.strides(setup)) + copies * _recorded_bytes(
            setup, block
        )
        stepping += 4 * result_bytes(setup) + runs * recording
    return PROGRAM_BYTES + max(design + 3 * modes**2, stepping, _set_up_bytes(first))
