"""Measures the spectra of the training turbulence with the loop open, on the CPU."""

from collections.abc import Iterator

import numpy as np

from aosim.analysis.analyzer import SPECTRUM_FRAMES
from aosim.analysis.spectra import StreamingSpectrum, bin_variances
from aosim.backends.cpu.device import CPU
from aosim.control import spectra
from aosim.control.wiener import Aim, dark_signs
from aosim.loop.pipeline import BLOCK_PIXELS
from aosim.loop.stages import Turbulence
from aosim.optics.mirrors.fourier_mirror import FourierMirror
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.sensors.ideal import IdealSensor
from aosim.scenario.instrument import Instrument
from aosim.support.arrays import Array
from aosim.support.cores import Cores
from aosim.support.seeds import Stream, stream_keys
from aosim.system.atmosphere import TrainingSky
from aosim.system.mirrors import build_mirror

_AIM_FRAMES = 1024  # in a segment: the layers' shares change slowly with frequency


def _blocks(
    sky: TrainingSky,
    mirror: DeformableMirror,
    frames: int,
    cores: Cores,
    with_pixels: bool,
    with_camera: bool = False,
) -> Iterator[Turbulence]:
    """So many `frames` of the training turbulence, drawn a block ahead of their reader."""
    area = mirror.grid.pupil.pixels**2
    step = max(4 * CPU.chunk_frames(area), min(32, BLOCK_PIXELS // area))
    entrance = sky(mirror.grid, step, with_camera)
    spans = [range(start, min(start + step, frames)) for start in range(0, frames, step)]
    return cores.ahead(lambda span: entrance.block(span, [span] if with_pixels else []), spans, 1)


def modal_power(instrument: Instrument, sky: TrainingSky, frames: int, cores: Cores) -> Array:
    """The variance [m²] that an ideal sensor sees in each [mode, frequency bin], without noise.

    A real sensor would saturate with the loop open.
    """
    stage = instrument.stage
    mirror = build_mirror(CPU, instrument.pupil, stage.mirror)
    no_noise = np.zeros((1, 1))
    sensor = IdealSensor(mirror, stage.sensor.spatial_filter, no_noise, np.zeros((1, 2)), [1])
    spectrum = StreamingSpectrum(CPU, mirror.modes, frames, SPECTRUM_FRAMES)
    blocks = _blocks(sky, mirror, frames, cores, sensor.needs_pixels)
    for seen in cores.ahead(sensor.see, blocks, 2):  # which can take twice as long as drawing
        spectrum.add(seen[:, 0])
    # About zero, not about the mean: a wavefront that stands still needs correcting too.
    return bin_variances(spectrum.finish(0.0))


def _fourier_vectors(mirror: DeformableMirror, turbulence: Turbulence) -> Array:
    """The Fourier vectors [frame, ...] of the part of the turbulence that the mirror can make."""
    frames = turbulence.frames
    if not isinstance(mirror, FourierMirror):
        return mirror.fourier(mirror.coefficients(turbulence.opd(frames)))[:, 0]
    vectors = turbulence.fourier
    if not len(vectors):
        vectors = CPU.empty(len(frames), 1, mirror.grid.size)
        mirror.grid.analyse(turbulence.opd(frames), vectors)
    return vectors[:, 0]


def _complex_waves(mirror: DeformableMirror, vectors: Array) -> Array:
    return spectra.complex_waves(mirror.grid.named_modes(vectors))


def wave_power(
    instrument: Instrument, sky: TrainingSky, frames: int, noise: Array, cores: Cores
) -> tuple[Array, Array | float]:
    """The turbulence's two-sided spectra [spatial frequency, bin] in m², and each one's noise.

    They are estimated from what a linear sensor would record with the loop open: means of two
    frames, with the variance `noise` [mode], in m².
    """
    stage = instrument.stage
    mirror = build_mirror(CPU, instrument.pupil, stage.mirror)
    keys = stream_keys(instrument.seed, [(int(Stream.TRAINING_NOISE),)])
    noise_rms = np.sqrt(noise).astype(np.float32)
    hop = SPECTRUM_FRAMES // 2
    segments = max(1, frames // hop - 1)
    used = min(frames, (segments + 1) * hop)
    frequencies = len(mirror.grid.modes) // 2
    spectrum = StreamingSpectrum(CPU, frequencies, used, SPECTRUM_FRAMES, dtype=np.complex64)

    last = None
    needs_pixels = not (stage.mirror.has_fourier_modes and stage.sensor.spatial_filter)
    for turbulence in _blocks(sky, mirror, used, cores, needs_pixels):
        now = _fourier_vectors(mirror, turbulence)
        before = np.concatenate([now[:1] if last is None else last, now[:-1]])
        last = now[-1:]
        vectors = (now + before) / 2
        if noise_rms.any():
            span = turbulence.frames
            deviates = CPU.normal_table(keys, span.start, 0, len(span), mirror.modes)[0]
            vectors += mirror.fourier(noise_rms * deviates)
        spectrum.add(_complex_waves(mirror, vectors))

    wave_noise: Array | float = float(noise[0])
    if not stage.is_ideal:
        of_each_mode = _complex_waves(mirror, mirror.fourier(np.diag(noise_rms)))
        wave_noise = (abs(of_each_mode) ** 2).sum(axis=0, dtype=float)
    measured = np.ascontiguousarray(spectrum.finish().T) / SPECTRUM_FRAMES
    window_bins = max(1, SPECTRUM_FRAMES / frames)
    return spectra.without_sensor(measured, wave_noise, segments, window_bins), wave_noise


def dark_side_aim(
    instrument: Instrument, sky: TrainingSky, frames: int, dark_side: float, cores: Cores
) -> Aim:
    """How the camera's field towards `dark_side` [deg] follows from the sensor's noiseless path.

    This is the one place where a design knows the layers' heights.
    """
    mirror = build_mirror(CPU, instrument.pupil, instrument.stage.mirror)
    sides = dark_signs(dark_side, *mirror.grid.modes[::2, :2].T).astype(np.float32)
    spectrum = StreamingSpectrum(CPU, 4 * len(sides), frames, _AIM_FRAMES, dtype=np.complex64)

    def waves(turbulence: Turbulence) -> Array:
        return _complex_waves(mirror, _fourier_vectors(mirror, turbulence))

    for turbulence in _blocks(sky, mirror, frames, cores, with_pixels=True, with_camera=True):
        camera = turbulence.towards_target
        path = waves(turbulence)
        rest = waves(camera) - path
        if camera.amplitude is not None:
            rest -= 1j * sides * waves(camera.amplitude)
        # The power of these four series gives the cross-spectrum of the first two.
        spectrum.add(np.concatenate([path, rest, path + rest, path - 1j * rest], axis=1))

    of_path, of_rest, *of_sums = spectrum.finish().T.reshape(4, len(sides), -1)
    of_path = of_path + 1e-300
    real, imaginary = ((x - of_path - of_rest) / (2 * of_path) for x in of_sums)
    ratio = (1 + real + 1j * imaginary).astype(np.complex64)
    unexplained = (of_rest / of_path - real**2 - imaginary**2).clip(0, None).astype(np.float32)

    finer_bins = np.arange(SPECTRUM_FRAMES) * _AIM_FRAMES / SPECTRUM_FRAMES
    nearest = finer_bins.round().astype(int) % _AIM_FRAMES
    return Aim(ratio[:, nearest], unexplained[:, nearest])
