"""Designs each case's controller from open-loop data that the run itself never sees.

This is always done on the CPU: the search makes discrete choices, which another device's rounding
would change.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from aosim.analysis.analyzer import SPECTRUM_FRAMES
from aosim.analysis.spectra import StreamingSpectrum, bin_variances
from aosim.backends.cpu.device import CPU
from aosim.control import design, spectra
from aosim.control.wiener import Aim
from aosim.loop.pipeline import BLOCK_PIXELS
from aosim.loop.stages import Turbulence
from aosim.optics.mirrors.fourier_mirror import FourierMirror
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.sensors.ideal import IdealSensor
from aosim.optics.sensors.real import Calibration
from aosim.scenario import derived, kinds, sky
from aosim.scenario.schema import Setup
from aosim.support.arrays import Array
from aosim.support.cache import cached
from aosim.support.cores import Cores
from aosim.support.seeds import Stream, stream_keys
from aosim.system import controllers, sensors
from aosim.system.atmosphere import TrainingSky
from aosim.system.calibrating import aliased_power, open_loop_segments
from aosim.system.mirrors import build_mirror

_ALIASING_SEGMENTS = 6
_AIM_FRAMES = 1024  # in a segment: the layers' shares change slowly with frequency


def _open_loop(
    source: TrainingSky,
    mirror: DeformableMirror,
    frames: int,
    cores: Cores,
    pixels: bool,
    with_camera: bool = False,
) -> Iterator[Turbulence]:
    area = mirror.grid.pupil.pixels**2
    step = max(4 * CPU.chunk_frames(area), min(32, BLOCK_PIXELS // area))
    entrance = source(mirror.grid, step, with_camera)
    spans = [range(start, min(start + step, frames)) for start in range(0, frames, step)]
    return cores.ahead(lambda span: entrance.block(span, [span] * pixels), spans, 1)


def open_loop_power(setup: Setup, source: TrainingSky, cores: Cores) -> Array:
    """The variance [m²] that an ideal sensor sees in each [mode, frequency bin], without noise.

    A real one would saturate with the loop open.
    """
    mirror = build_mirror(CPU, setup)
    frames = derived.frames(setup, setup.controller.training)
    sensor = IdealSensor(
        mirror, setup.sensor.spatial_filter, np.zeros((1, 1)), np.zeros((1, 2)), [1]
    )
    spectrum = StreamingSpectrum(CPU, mirror.modes, frames, SPECTRUM_FRAMES)
    blocks = _open_loop(source, mirror, frames, cores, sensor.needs_pixels)
    for seen in cores.ahead(sensor.see, blocks, 2):  # which can take twice as long as drawing
        spectrum.add(seen[:, 0])
    # About zero, not about the mean: a wavefront that stands still needs correcting too.
    return bin_variances(spectrum.finish(0.0))


def _vectors(mirror: DeformableMirror, air: Turbulence) -> Array:
    """The Fourier vectors [frame, ...] of the part of a view that the mirror can make."""
    if not isinstance(mirror, FourierMirror):
        return mirror.fourier(mirror.coefficients(air.parts(air.frames)))[:, 0]
    if not len(vectors := air.fourier):
        mirror.grid.analyse(
            air.parts(air.frames), vectors := CPU.empty(len(air.frames), 1, mirror.grid.size)
        )
    return vectors[:, 0]


def wave_power(
    setup: Setup, source: TrainingSky, noise: Array, cores: Cores
) -> tuple[Array, Array | float]:
    """The turbulence's two-sided spectra [spatial frequency, bin] in m², and each one's noise.

    They are estimated from what a linear sensor would record with the loop open: means of two
    frames, with the variance `noise` [m²] on each mode.
    """
    mirror, has_waves = build_mirror(CPU, setup), kinds.mirror(setup).has_fourier_modes
    frames, grid = derived.frames(setup, setup.controller.training), mirror.grid
    keys, rms = (
        stream_keys(setup.seed, [(int(Stream.TRAINING_NOISE),)]),
        np.sqrt(noise).astype(np.float32),
    )
    hop, last, is_filtered = SPECTRUM_FRAMES // 2, None, setup.sensor.spatial_filter
    segments = max(1, frames // hop - 1)
    used = min(frames, (segments + 1) * hop)
    spectrum = StreamingSpectrum(
        CPU, len(grid.modes) // 2, used, SPECTRUM_FRAMES, dtype=np.complex64
    )
    for turbulence in _open_loop(source, mirror, used, cores, not (has_waves and is_filtered)):
        now, span = _vectors(mirror, turbulence), turbulence.frames
        vectors = (now + np.concatenate([now[:1] if last is None else last, now[:-1]])) / 2
        last = now[-1:]
        if rms.any():
            vectors += mirror.fourier(
                rms * CPU.normal_table(keys, span.start, 0, len(span), mirror.modes)[0]
            )
        spectrum.add(spectra.complex_waves(grid.named_modes(vectors)))

    own: Array | float = float(noise[0])
    if not derived.is_ideal(setup):
        own = (abs(spectra.complex_waves(grid.named_modes(mirror.fourier(np.diag(rms))))) ** 2).sum(
            axis=0, dtype=float
        )
    measured = np.ascontiguousarray(spectrum.finish().T) / SPECTRUM_FRAMES
    return spectra.without_sensor(measured, own, segments, max(1, SPECTRUM_FRAMES / frames)), own


def dark_side_aim(setup: Setup, source: TrainingSky, cores: Cores) -> Aim:
    """How the camera's field on the dark side follows from the sensor's path, without noise.

    This is the one place where a design knows the layers' heights.
    """
    mirror, frames = build_mirror(CPU, setup), derived.frames(setup, setup.controller.training)
    sides = derived.dark_signs(setup, *mirror.grid.modes[::2, :2].T).astype(np.float32)
    spectrum = StreamingSpectrum(CPU, 4 * len(sides), frames, _AIM_FRAMES, dtype=np.complex64)

    def waves(air: Turbulence) -> Array:
        return spectra.complex_waves(mirror.grid.named_modes(_vectors(mirror, air)))

    for air in _open_loop(source, mirror, frames, cores, True, with_camera=True):
        camera = air.at_camera[len(air.at_camera) // 2] if air.at_camera else air
        path = waves(air)
        rest = waves(camera) - path
        if camera.amplitude is not None:
            rest -= 1j * sides * waves(camera.amplitude)
        spectrum.add(np.concatenate([path, rest, path + rest, path - 1j * rest], axis=1))

    own, other, *mixed = spectrum.finish().T.reshape(4, len(sides), -1)
    own = own + 1e-300
    real, imaginary = ((x - own - other) / (2 * own) for x in mixed)
    unexplained = (other / own - real**2 - imaginary**2).clip(0, None)
    finer = np.arange(SPECTRUM_FRAMES) * _AIM_FRAMES / SPECTRUM_FRAMES
    nearest = finer.round().astype(int) % _AIM_FRAMES
    return Aim(
        (1 + real + 1j * imaginary).astype(np.complex64)[:, nearest],
        unexplained.astype(np.float32)[:, nearest],
    )


def designs_for(
    setups: Sequence[Setup], source: TrainingSky, calibration: Calibration | None, threads: int
) -> list[design.Design]:
    """A design for each of some cases that share their `sensing_inputs`, and any `calibration`."""
    # One thread measures, so cases that wait for the same spectra get them from one measurement.
    with ThreadPoolExecutor(1) as measuring, ThreadPoolExecutor(threads) as designing:
        measured: dict[object, Any] = {}
        cores = Cores(threads)

        def once(key: object, measure: Callable[[], Any]) -> Any:
            def first_time() -> Any:
                if key not in measured:
                    measured[key] = measure()
                return measured[key]

            return measuring.submit(first_time).result()

        def noise_of(setup: Setup) -> Array:
            """Aliasing counts as white noise, at the level that it has around the bandwidth."""
            noise = sensors.modal_noise(setup, calibration)
            if calibration is None:
                return noise
            inputs = setups[0], source, calibration, _ALIASING_SEGMENTS, threads
            aliased = once("aliasing", lambda: aliased_power(list(open_loop_segments(*inputs))))
            bins = aliased.shape[1] - 1
            return noise + bins * aliased[:, bins // 10 : bins // 2].mean(axis=1)

        def optimal(setup: Setup) -> design.Design:
            keys, noise = setup.controller, noise_of(setup)
            if keys.kind == "wiener":
                power, own = once(
                    (keys.training, noise.tobytes()),
                    lambda: wave_power(setup, source, noise, cores),
                )
                aim = None
                if keys.dark_side is not None and sky.heights_matter(setup):
                    which = keys.training, keys.dark_side, sky.sky_inputs(setup)
                    aim = once(which, lambda: dark_side_aim(setup, source, cores))
                return controllers.wiener_design(
                    setup, controllers.over_tolerances(setup, power), own, aim
                )
            power = once(keys.training, lambda: open_loop_power(setup, source, cores))
            if calibration is None:
                return controllers.design_from(setup, power)
            # Each mode has its own noise, so each is taken in the unit that makes its noise 1.
            power = power / np.maximum(noise, 1e-6 * noise.max())[:, None]
            return controllers.design_from(setup, power, 1.0, design.REAL_GAIN_MARGIN)

        def design_one(setup: Setup) -> design.Design:
            def arrays() -> dict[str, Array]:
                return {name: x for name, x in optimal(setup)._asdict().items() if x is not None}

            if derived.needs_training(setup):
                noise = (
                    derived.noise_rms(setup),
                    derived.photon_rate(setup),
                    controllers.photon_level(setup),
                )
                aimed = setup.controller.dark_side is not None and sky.sky_inputs(setup)
                inputs = (
                    sensors.sensing_inputs(setup),
                    setup.controller,
                    noise,
                    derived.lag(setup),
                    aimed,
                )
                result = design.Design(**cached("controller", inputs, arrays))
            else:
                result = controllers.given_design(setup)
            controllers.require_stable(setup, result)
            return result

        return list(designing.map(design_one, setups))
