"""Builds the sensor that a case's keys describe."""

from collections.abc import Sequence

import numpy as np

from aosim.loop.stages import Sensor
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.pupil import Pupil
from aosim.optics.sensors.head import SensorHead
from aosim.optics.sensors.ideal import IdealSensor
from aosim.optics.sensors.real import Calibration, RealSensor, SensorNoise
from aosim.optics.sensors.spatial_filter import SpatialFilter
from aosim.readers import mask_files
from aosim.scenario import checks, derived, kinds, sky
from aosim.scenario.schema import SecondStage, Setup
from aosim.support.arrays import Array
from aosim.support.seeds import Stream
from aosim.system.mirrors import mirror_inputs
from aosim.system.realizations import Realization, noise_keys, of_each_loop


def build_head(setup: Setup, pupil: Pupil) -> SensorHead:
    """A real sensor's optics and slopes, without its detector's noise."""
    optics = kinds.sensor(setup).build(pupil.device, pupil.mask, setup)
    return SensorHead(pupil, optics, setup.sensor.wavelength, kinds.sensor(setup).estimator(setup))


def build_sensor(
    setups: Sequence[Setup],
    mirror: DeformableMirror,
    realizations: Sequence[Realization],
    known: Calibration | None = None,
) -> Sensor:
    """The wavefront sensor (WFS) of some cases, with each loop's noise.

    A real sensor needs its `known` calibration.
    """
    stream = Stream.SECOND_PHOTON_NOISE if setups[0].upstream else Stream.PHOTON_NOISE
    sensor, keys = setups[0].sensor, noise_keys(stream, realizations)
    gains = [x.setup.sensor.gain for x in realizations]
    if known is None:
        noise_rms = of_each_loop(derived.noise_rms, setups, realizations)
        return IdealSensor(mirror, sensor.spatial_filter, noise_rms, keys, gains)
    head = build_head(setups[0], mirror.grid.pupil)
    photons = of_each_loop(derived.photon_rate, setups, realizations) / setups[0].loop.rate
    in_shares = of_each_loop(derived.sensor_image_is_in_shares, setups, realizations)
    noise = SensorNoise(photons, sensor.read_noise, sensor.excess_noise, sensor.threshold, keys)
    units = np.where(in_shares, 1, photons)
    return RealSensor(
        head,
        mirror,
        known,
        build_filter(setups[0], mirror),
        noise,
        units,
        gains,
        checks.waiting_frames(setups[0]),
    )


def build_filter(setup: Setup, mirror: DeformableMirror) -> SpatialFilter | None:
    """A real sensor's spatial filter, if it has one."""
    return SpatialFilter(mirror.grid, setup.revision > 1) if setup.sensor.spatial_filter else None


def modal_noise(setup: Setup, known: Calibration | None) -> Array:
    """The variance [mode], in m², of one frame's measurement at the case's star."""
    if known is None:
        return np.full(derived.modes(setup), derived.noise_rms(setup) ** 2)
    photons = derived.photon_rate(setup) / setup.loop.rate
    return known.noise_variance(photons, setup.sensor.read_noise)


def sensing_inputs(setup: Setup) -> tuple[object, ...]:
    """All that the noiseless open-loop measurements depend on, but for the realization."""
    air, first = setup.atmosphere, setup.upstream
    return (
        mirror_inputs(setup),
        setup.telescope.diameter,
        (tuple(sky.winds(setup)), air.outer_scale, setup.telescope.vibrations),
        tuple(sky.beam(setup, view) for view in sky.sensor_views(setup)),
        setup.loop.rate,
        setup.sensor.spatial_filter,
        kinds.sensor(setup).forms_image and (setup.sensor, derived.lag(setup), setup.revision),
        derived.counts_photons(setup) and derived.photon_rate(setup),
        first and (sensing_inputs(first), *(getattr(first, x) for x in SecondStage.model_fields)),
        first and first.controller.file and mask_files.file_stamp(first.controller.file),
        first and first.controller.kind != "integrator" and (first.science, air),
        setup.seed,
    )
