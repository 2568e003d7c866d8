"""Builds the plain loop of `loop/plain.py` for an instrument.

It takes four things as given, which are the same as in a run: the turbulence and aberrations, the
random numbers, a real sensor's calibration, and the controller's design.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from aosim.atmosphere.sky import Sightline
from aosim.backends.cpu.device import CPU
from aosim.control.design import Design
from aosim.loop import plain as loop
from aosim.optics import plain as optics
from aosim.optics.science.band import interpolation_weights
from aosim.optics.sensors.real import Calibration
from aosim.optics.whole_pupil import WholePupil
from aosim.scenario.cases import CaseSpec
from aosim.scenario.instrument import Instrument
from aosim.scenario.kinds.controllers import PlainWiring
from aosim.support.arrays import Array, round_up, zeros
from aosim.support.seeds import Stream
from aosim.system import atmosphere, cameras, mirrors, preparing, sensors
from aosim.system.loops import Loops

#: From a frame's number to the OPD [beam, y, x].
Turbulence = Callable[[int], Array]


def build_plain_system(instrument: Instrument, realization: int = 0) -> loop.System:
    """An instrument's last stage in one `realization`, behind any earlier stage."""
    loops = Loops([CaseSpec("plain", instrument)], [realization])
    guide_star = instrument.sensor_sightlines()
    target = instrument.camera_sightlines()
    turbulence = _sky(loops, [guide_star, *target])
    if instrument.upstream is not None:
        turbulence = _behind_first_stage(loops, turbulence)
    return _stage(loops, turbulence, build_plain_camera(instrument), _ncpa(loops))


def build_plain_camera(instrument: Instrument, axis: Array | None = None) -> optics.Camera:
    """An instrument's science camera, with its own pixels or with some at `axis` [λ/D]."""
    science = instrument.science
    pupil = instrument.pupil
    if axis is None:
        axis = science.separations()
    colours = [
        optics.Colour(
            wavelength=arm.wavelength,
            weight=weight,
            beams=interpolation_weights(instrument.camera_wavelengths(), arm.wavelength),
            coronagraph=arm.build_coronagraph(CPU, pupil).plain,
            axis=axis * ratio,
            planets=arm.planet_map(pupil, axis * ratio),
        )
        for arm, ratio, weight in science.colours()
    ]
    filter_order = instrument.stage.mirror.order if science.spatial_filter else None
    frames = (range(time, time + 1) for time in itertools.count())
    unresolved = (instrument.unimaged_variance(frame).item() for frame in frames)
    return optics.Camera(_mask(instrument), colours, filter_order, unresolved)


def _mask(instrument: Instrument) -> Array:
    return instrument.pupil.mask().astype(float)


def _sky(loops: Loops, beams: Sequence[Sequence[Sightline]]) -> Turbulence:
    """The turbulence along some `beams`, each of which is a path and perhaps a log amplitude."""
    mask = _mask(loops.nominal)
    pixels = len(mask)
    sightlines = list(dict.fromkeys(itertools.chain(*beams)))
    render = atmosphere.build_sky(loops, WholePupil(CPU, mask), sightlines)

    def turbulence(time: int) -> Array:
        images = zeros(len(sightlines), 1, 1, pixels, round_up(pixels))
        render(time, *images)
        opd = np.zeros((len(beams), pixels, pixels), complex)
        for index, beam in enumerate(beams):
            for sightline in beam:
                image = images[sightlines.index(sightline), 0, 0, :, :pixels]
                opd[index] += -1j * image if sightline.is_amplitude else image
        return optics.without_piston(opd.real, mask) + 1j * opd.imag * (mask > 0)

    return turbulence


def _behind_first_stage(loops: Loops, turbulence: Turbulence) -> Turbulence:
    """What a first stage leaves of some turbulence. One of its frames lasts several of these."""
    ratio = loops.nominal.rate_ratio
    first = loops.upstream()
    fast_sky = _sky(loops, [first.nominal.sensor_sightlines()])

    def slow_sky(time: int) -> Array:
        return np.mean([fast_sky(time * ratio + step) for step in range(ratio)], axis=0)

    def no_camera(residual: Array, ncpa: Array | float) -> loop.Image:
        return loop.Image(np.zeros((0, 0)), np.zeros((0, 0)), math.nan, math.nan)

    slow_frames = loop.run(_stage(first, slow_sky, no_camera, lambda time: 0.0))

    @functools.lru_cache(maxsize=1)
    def held_shape(slow_time: int) -> Array:
        return next(slow_frames).correction.opd

    return lambda time: turbulence(time) - held_shape(time // ratio)


def _ncpa(loops: Loops) -> Callable[[int], Array | float]:
    pupil = WholePupil(CPU, _mask(loops.nominal))
    aberrations = cameras.build_aberrations(loops.nominal, pupil, loops)
    if aberrations is None:
        return lambda time: 0.0
    return lambda time: pupil.unfold(aberrations(range(time, time + 1)))[0, 0].astype(float)


def _deviates(loops: Loops, stream: Stream, *shape: int) -> Iterator[Array]:
    """Unit normal numbers of that `shape` for each frame."""
    keys = loops.noise_keys(stream)
    for time in itertools.count():
        yield CPU.normal_table(keys, time, 0, 1, math.prod(shape)).reshape(shape).astype(float)


def _stage(
    loops: Loops,
    turbulence: Turbulence,
    camera: Callable[[Array, Array | float], loop.Image],
    ncpa: Callable[[int], Array | float],
) -> loop.System:
    instrument = loops.nominal
    stage = instrument.stage
    modes = instrument.modes
    mask = _mask(instrument)
    factors = mirrors.basis_factors(instrument.pupil, stage.mirror)
    mirror = stage.mirror.build_plain(mask, factors)

    sensor: Callable[[Array], Array]
    calibration = preparing.calibration_of(instrument, None, 1)
    if calibration is None:
        sensor, unseen = _ideal_sensor(loops, mirror)
    else:
        sensor = _real_sensor(loops, calibration)
        unseen = calibration.unseen.T.astype(float) @ calibration.unseen

    def design() -> Design:
        return preparing.design_controllers([instrument], 1)[0]

    waves = optics.fourier_waves(len(mask), stage.mirror.order).conj() * mask
    waves_of_modes = np.tensordot(waves, mirror.modes, ((1, 2), (1, 2)))
    waves_of_modes /= len(mask) * math.sqrt(mask.sum())
    controller = stage.controller.build_plain(
        PlainWiring(design, stage.lag, unseen, waves_of_modes)
    )

    dither = _deviates(loops, mirrors.dither_stream(instrument), modes)
    return loop.System(
        turbulence=turbulence,
        mirror=mirror,
        dither=lambda time: stage.mirror.dither * next(dither),
        ncpa=ncpa,
        camera=camera,
        sensor=sensor,
        controller=controller,
        delay=loop.Delay(stage.lag, modes),
    )


def _ideal_sensor(loops: Loops, mirror: optics.Mirror) -> tuple[loop.IdealSensor, Array]:
    """The sensor, and the matrix [mode, mode] that gives the part of a command that it misses."""
    instrument = loops.nominal
    stage = instrument.stage
    mask = _mask(instrument)

    def modes_of(opd: Array) -> Array:
        if stage.sensor.spatial_filter:
            opd = optics.low_pass(opd, mask, stage.mirror.order)
        return mirror.modes_of(opd)

    noise_rms = instrument.noise_rms()
    deviates = _deviates(loops, sensors.noise_stream(instrument), instrument.modes)
    noise = (noise_rms * frame for frame in deviates)
    unseen = np.zeros((instrument.modes, instrument.modes))
    if stage.sensor.spatial_filter:
        seen = np.column_stack([modes_of(mode) for mode in mirror.modes])
        unseen = np.eye(instrument.modes) - seen
    return loop.IdealSensor(modes_of, noise, stage.sensor.gain), unseen


def _real_sensor(loops: Loops, calibration: Calibration) -> optics.RealSensor:
    instrument = loops.nominal
    sensor = sensors.real_sensor(instrument)
    side = sensor.side(instrument.pupil)
    detector = optics.Detector(
        photons=instrument.photons_per_frame(),
        read_noise=sensor.read_noise,
        excess=sensor.excess_noise,
        counts_whole_photons=sensor.counts_photons,
        deviates=_deviates(loops, sensors.noise_stream(instrument), 3, side, side),
    )
    return optics.RealSensor(
        mask=_mask(instrument),
        wavelength=sensor.wavelength,
        stop=instrument.stage.mirror.order if sensor.spatial_filter else None,
        optics=sensor.build(CPU, instrument.pupil),
        detector=detector,
        threshold=sensor.threshold,
        estimator=sensor.estimator(),
        calibration=calibration,
        gain=sensor.gain,
        closed_frames=instrument.waiting_frames,
    )
