"""Builds a wavefront sensor (WFS)."""

from typing import NamedTuple

import numpy as np

from aosim.loop.stages import Sensor
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.pupil import Pupil
from aosim.optics.sensors.detector import SensorDetector, SensorNoise, SlopeDetector
from aosim.optics.sensors.head import SensorHead
from aosim.optics.sensors.ideal import IdealSensor
from aosim.optics.sensors.real import Calibration, RealSensor
from aosim.optics.sensors.spatial_filter import SpatialFilter
from aosim.scenario.instrument import Instrument
from aosim.scenario.kinds.sensors import RealSensorSpec, SensorSpec
from aosim.scenario.pupils import PupilSpec
from aosim.support.arrays import Array
from aosim.support.seeds import Stream
from aosim.system.loops import Loops


class Shortcuts(NamedTuple):
    """Which of the forms that err by more than rounding a stage takes."""

    slopes: bool = False  #: its sensor's `slope_shortcut`
    reconstructor: bool = False
    modes: bool = False

    def with_images(self, keeps_images: bool) -> "Shortcuts":
        """Those that are left if the sensor's images are wanted."""
        return self._replace(slopes=self.slopes and not keeps_images)

    def names(self, sensor: RealSensorSpec) -> list[str]:
        """Those that are taken, in words."""
        every = sensor.slope_shortcut, "reconstructor in 8 bits", "mirror's high modes in 8 bits"
        return [name for name, is_taken in zip(every, self, strict=True) if name and is_taken]


def real_sensor(instrument: Instrument) -> RealSensorSpec:
    """The last sensor of an instrument that is known to have a real one."""
    sensor = instrument.stage.sensor
    assert isinstance(sensor, RealSensorSpec)
    return sensor


def build_head(sensor: RealSensorSpec, shape: PupilSpec, pupil: Pupil) -> SensorHead:
    """A real sensor's optics and slopes on a `pupil` of that `shape`, without any noise."""
    optics = sensor.build(pupil.device, shape)
    return SensorHead(pupil, optics, sensor.wavelength, sensor.estimator())


def build_filter(sensor: SensorSpec, mirror: DeformableMirror) -> SpatialFilter | None:
    """A real sensor's spatial filter, if it has one."""
    return SpatialFilter(mirror.grid) if sensor.spatial_filter else None


def noise_stream(instrument: Instrument) -> Stream:
    """The stream of random numbers that the last sensor's noise is drawn from."""
    return Stream.SECOND_PHOTON_NOISE if instrument.upstream else Stream.PHOTON_NOISE


def build_sensor(
    loops: Loops, mirror: DeformableMirror, calibration: Calibration | None, shortcuts: Shortcuts
) -> Sensor:
    """The sensor of some loops, with the noise of each. A real one needs its `calibration`."""
    instrument = loops.nominal
    keys = loops.noise_keys(noise_stream(instrument))
    gains = [x.stage.sensor.gain for x in loops.realizations()]
    if calibration is None:
        noise_rms = loops.of_each(Instrument.noise_rms)
        return IdealSensor(mirror, instrument.stage.sensor.spatial_filter, noise_rms, keys, gains)

    sensor = real_sensor(instrument)
    photons = loops.of_each(Instrument.photons_per_frame)
    are_in_shares = loops.of_each(lambda x: x.stage.star.has_no_counts)
    device = mirror.grid.device
    head = build_head(sensor, instrument.pupil, mirror.grid.pupil)
    noise = SensorNoise(photons, sensor.read_noise, sensor.excess_noise, sensor.threshold, keys)
    detector = SensorDetector(device, head, noise)
    if shortcuts.slopes:
        shortcut = sensor.build_shortcut(device, instrument.pupil, head.optics)
        detector = SlopeDetector(device, head, noise, shortcut)
    return RealSensor(
        head=head,
        mirror=mirror,
        calibration=calibration,
        spatial_filter=build_filter(sensor, mirror),
        detector=detector,
        units=np.where(are_in_shares, 1, photons),
        gains=gains,
        opens=instrument.waiting_frames,
        is_rounded=shortcuts.reconstructor,
    )


def modal_noise(instrument: Instrument, calibration: Calibration | None) -> Array:
    """The variance [mode], in m², of one frame's measurement on the instrument's star."""
    if calibration is None:
        return np.full(instrument.modes, instrument.noise_rms() ** 2)
    read_noise = real_sensor(instrument).read_noise
    return calibration.noise_variance(instrument.photons_per_frame(), read_noise)
