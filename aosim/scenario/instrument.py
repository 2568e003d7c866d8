"""The one description of an instrument, in frozen parts that are their own keys in the cache.

A builder is given the part that it needs, and its result is cached under that same part. So no key
of a scenario can change a result without changing the key in the cache.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aosim.atmosphere.beams import Beam
from aosim.atmosphere.flow import Wind
from aosim.atmosphere.sky import Sightline, Sky
from aosim.control import transfer
from aosim.loop.delay import Lag
from aosim.optics import photometry
from aosim.scenario.kinds.controllers import ControllerSpec, OpenLoop, Plant
from aosim.scenario.kinds.mirrors import MirrorSpec
from aosim.scenario.kinds.sensors import RealSensorSpec, SensorSpec
from aosim.scenario.pupils import PupilSpec
from aosim.scenario.schema import SECOND
from aosim.scenario.science_arm import ScienceArm
from aosim.support.arrays import Array, round_up
from aosim.support.units import path_per_radian


class GuideStar(NamedTuple):
    """The brightness of the star at one sensor."""

    magnitude: float = -math.inf  #: -inf gives no noise
    zero_point: float = photometry.ZERO_POINT  #: photons/(s m²) at magnitude 0
    #: Whether it is the star of an episode in a set where other episodes have no noise.
    is_among_noiseless: bool = False

    @property
    def has_no_counts(self) -> bool:
        """Whether the sensor's image holds shares of the light, for lack of electrons to count."""
        return self.magnitude == -math.inf or self.is_among_noiseless


@dataclass(frozen=True)
class Stage:
    """One loop of adaptive optics."""

    star: GuideStar
    sensor: SensorSpec
    mirror: MirrorSpec
    controller: ControllerSpec
    rate: float  #: frames per second
    lag: Lag

    @property
    def has_real_sensor(self) -> bool:
        """Whether its sensor forms an image, and so needs a calibration."""
        return isinstance(self.sensor, RealSensorSpec)

    @property
    def is_ideal(self) -> bool:
        """Whether its sensor and its mirror are the paper's."""
        return self.mirror.has_fourier_modes and not self.has_real_sensor

    def frames(self, seconds: float) -> int:
        """The nearest whole number of frames."""
        return round(seconds * self.rate)


@dataclass(frozen=True)
class Instrument:
    """A telescope under a sky, with its stages of adaptive optics and its science arm.

    Whatever concerns one stage is said of the last, which is next to the camera. For an earlier
    one, ask the instrument that ends with it: `upstream`.
    """

    sky: Sky
    diameter: float  #: m
    pupil: PupilSpec
    stages: tuple[Stage, ...]  #: in the light's order
    science: ScienceArm
    seed: int  #: of its turbulence, its noise and its aberrations
    is_exact: bool = False  #: whether its real sensors must do without any shortcut

    # The stages

    @property
    def stage(self) -> Stage:
        """The last stage."""
        return self.stages[-1]

    @property
    def upstream(self) -> "Instrument | None":
        """The instrument without its last stage, or None if it has only one."""
        if len(self.stages) == 1:
            return None
        return dataclasses.replace(self, stages=self.stages[:-1])

    def by_stage(self) -> list["Instrument"]:
        """The instrument as far as each of its stages, in the light's order."""
        upstream = self.upstream
        return [self] if upstream is None else [*upstream.by_stage(), self]

    def with_stage(self, **changes: object) -> "Instrument":
        """The instrument with other values of some fields of its last stage."""
        stage = dataclasses.replace(self.stage, **changes)  # type: ignore[arg-type]
        return dataclasses.replace(self, stages=(*self.stages[:-1], stage))

    @property
    def prefix(self) -> str:
        """What the last stage's keys begin with in a scenario."""
        return SECOND if len(self.stages) > 1 else ""

    @property
    def modes(self) -> int:
        """How many modes the last mirror controls."""
        return self.stage.mirror.mode_count(self.pupil)

    @property
    def rate_ratio(self) -> int:
        """How many frames of the last stage go to one of the first."""
        return round(self.stage.rate / self.stages[0].rate)

    def whole_frames(self, count: int) -> int:
        """A `count` of the last stage's frames, rounded up to whole frames of the first."""
        return round_up(count, self.rate_ratio)

    @property
    def waiting_frames(self) -> int:
        """How long a later stage's real sensor waits for the first, whose sky would saturate it."""
        upstream = self.upstream
        if upstream is None:
            return 0
        start = transfer.start_frames(upstream.stage.lag)
        return self.rate_ratio * min(upstream.closing_frames, start)

    @property
    def closing_frames(self) -> int:
        """How many frames pass before the last loop has closed."""
        stage = self.stage
        return self.waiting_frames + stage.controller.closing_frames(stage.lag, stage.rate)

    @property
    def may_learn(self) -> bool:
        """Whether any of its controllers can change as it runs."""
        return any(stage.controller.may_learn for stage in self.stages)

    def plant(self) -> Plant:
        """What the last controller may know of its loop."""
        stage = self.stage
        camera_noise = 0.0
        if stage.controller.knows_camera:
            camera_noise = path_per_radian(self.science.wavelength) ** 2 / self.star_peak(strehl=1)
        return Plant(
            modes=self.modes,
            lag=stage.lag,
            rate=stage.rate,
            sensor_gain=stage.sensor.gain,
            has_real_sensor=stage.has_real_sensor,
            is_ideal=stage.is_ideal,
            is_misregistered=stage.mirror.is_misregistered,
            camera_noise=camera_noise,
            prefix=self.prefix,
        )

    # The light

    @property
    def pitch(self) -> float:
        """The width [m] of one pixel of the pupil."""
        return self.diameter / self.pupil.pixels

    def photon_rate(self, stage: Stage | None = None) -> float:
        """The photons per second at the sensor of a `stage`, or of the last. It may be infinite."""
        star = (stage or self.stage).star
        area = math.pi / 4 * self.diameter**2 * self.pupil.open_fraction()
        return photometry.photon_rate(star.magnitude, star.zero_point, area)

    def photons_per_frame(self) -> float:
        """The photons in one frame of the last sensor. They may be infinite."""
        return self.photon_rate() / self.stage.rate

    def noise_rms(self) -> float:
        """The photon noise [m of path] of the ideal sensor on one mode in one frame."""
        sensor = self.stage.sensor
        return photometry.photon_noise_rms(sensor.beta, self.photons_per_frame(), sensor.wavelength)

    def star_peak(self, strehl: float) -> float:
        """The star's peak without a coronagraph, in science photons per second and (λ/D)²."""
        rate = self.photon_rate(self.stages[0]) * self.science.throughput
        open_fraction = self.pupil.open_fraction()
        return photometry.peak_photon_rate(rate, self.science.bandwidth, strehl, open_fraction)

    @property
    def hole_order(self) -> int:
        """The half-width [λ/D] of the dark hole, which the coarsest mirror sets."""
        return min(stage.mirror.order for stage in self.stages)

    def dark_hole(self) -> Array:
        """A map [n, m] that is true in the controlled region, less the star's pixel."""
        distance = np.abs(self.science.separations())
        ring = np.maximum(distance[:, None], distance)
        return (ring > 0) & (ring <= self.hole_order + 1e-9)

    # The beams through the sky

    @property
    def heights_matter(self) -> bool:
        """Whether any beam depends on the layers' heights."""
        return self.sky.is_chromatic or any(any(stage.sensor.offset) for stage in self.stages)

    def layers(self) -> tuple[Wind, ...]:
        """The layers of turbulence, with their heights only if those matter."""
        return self.sky.layers if self.heights_matter else self.sky.grounded_layers()

    @property
    def _reference(self) -> Sightline:
        """The light that crosses the layers with no offset, which is the first sensor's."""
        sensor = self.stages[0].sensor
        return Sightline(sensor.wavelength, sensor.offset)

    def beam(self, sightline: Sightline) -> Beam:
        """How a `sightline` meets the layers."""
        return self.sky.beam(sightline, self._reference)

    def sensor_sightlines(self) -> list[Sightline]:
        """The last sensor's path, and its log amplitude if it sees one."""
        sensor = self.stage.sensor
        wavelength = sensor.wavelength if self.sky.is_chromatic else self._reference.wavelength
        sightlines = [Sightline(wavelength, sensor.offset)]
        if self.sky.scintillation and self.stage.has_real_sensor:
            sightlines.append(Sightline(wavelength, sensor.offset, is_amplitude=True))
        return sightlines

    def camera_wavelengths(self) -> list[float]:
        """The wavelengths [m] at which the sky is drawn for the camera.

        The middle one is its own. A band's colours are interpolated between them, so their number
        does not grow with `science.wavelengths`.
        """
        science = self.science
        if not self.sky.is_chromatic:
            return [self._reference.wavelength]
        if not science.bandwidth:
            return [science.wavelength]
        finest = science.radius / self.diameter
        return self.sky.band_nodes(science.wavelength, science.bandwidth, finest, self._reference)

    def camera_sightlines(self) -> list[list[Sightline]]:
        """The camera's path and any log amplitude, at each of the `camera_wavelengths`."""
        kinds = (False, True) if self.sky.scintillation else (False,)
        return [
            [Sightline(wavelength, is_amplitude=is_amplitude) for is_amplitude in kinds]
            for wavelength in self.camera_wavelengths()
        ]

    def beams(self) -> list[Beam]:
        """The beams of the last sensor and of the camera."""
        imaged = [sightline for pair in self.camera_sightlines() for sightline in pair]
        return [self.beam(sightline) for sightline in (*self.sensor_sightlines(), *imaged)]

    def filter_reach(self) -> int:
        """The pixels either way that the widest of the beams' Fresnel filters draws on."""
        red_end = self.science.wavelength * (1 + self.science.bandwidth / 2)
        reddest = max(self.stage.sensor.wavelength, red_end)
        return self.beam(Sightline(reddest)).reach(self.sky.top, self.pitch)

    def unresolved_variance(self, frames: range = range(1)) -> Array:
        """The variance [frame], in m², of the turbulence that is too fine for the grid."""
        return self.sky.unresolved_variance(self.pitch, frames, self.stage.rate)

    def unimaged_variance(self, frames: range) -> Array:
        """The same with the aberrations that are too fine for the grid, which the camera meets."""
        aberrations = self.science.aberrations.unresolved_variance(self.pupil.pixels)
        return self.unresolved_variance(frames) + aberrations

    def at_its_worst(self, duration: float = math.inf) -> "Instrument":
        """The instrument under the harshest sky of its first `duration` [s]."""
        return dataclasses.replace(self, sky=self.sky.at_its_worst(duration))

    # The parts that work is shared under. Each takes out what its work does not depend on, so a
    # field that is forgotten here costs time, and never gives a wrong result.

    def _without_unused_science(self) -> "Instrument":
        if any(stage.controller.knows_camera for stage in self.stages):
            return self
        return dataclasses.replace(self, science=ScienceArm())

    def in_training(self) -> "Instrument":
        """What the last stage's design knows: the sky at the start, and no drawn error."""
        stage = self.stage
        nominal = self.with_stage(
            sensor=dataclasses.replace(stage.sensor, gain=1.0),
            mirror=stage.mirror.as_calibrated(),
        )
        steady = dataclasses.replace(nominal, sky=dataclasses.replace(self.sky, changes=()))
        if self.upstream is None:  # or the first stage's shortcuts shape this one's sky
            steady = dataclasses.replace(steady, is_exact=False)
        return steady._without_unused_science()

    def shared_in_a_batch(self) -> "Instrument":
        """All that the cases of one batch must have in common, but for the camera's beams.

        Each case has a controller, a dither and a science arm of its own. It has its own noise too,
        unless the sensor's calibration depends on the star.
        """
        stage = self.stage
        shared = self.with_stage(
            star=stage.star if stage.sensor.counts_photons else GuideStar(),
            sensor=dataclasses.replace(stage.sensor, beta=0.0),
            mirror=dataclasses.replace(stage.mirror, dither=0.0),
            controller=OpenLoop(),
        )
        return shared._without_unused_science()
