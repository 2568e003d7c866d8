"""The kinds of wavefront sensor (WFS). A new one is a file in `optics.sensors` and a record."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from aosim.backends.device import Device, SlopeMoments
from aosim.optics.sensors import pyramid
from aosim.optics.sensors.custom import CustomSensor, OwnSensorOptics
from aosim.optics.sensors.head import Estimator, WavefrontSensorOptics
from aosim.optics.sensors.lenslet_moments import lenslet_moment_tables
from aosim.optics.sensors.pyramid_moments import pyramid_moment_tables
from aosim.optics.sensors.shack_hartmann import ShackHartmann, gaussian_window
from aosim.optics.sensors.zernike import Zernike
from aosim.scenario.kinds.kind import UNFILTERED, Kind
from aosim.scenario.pupils import PupilSpec
from aosim.scenario.schema import SecondStage


@dataclass(frozen=True)
class SensorSpec(Kind):
    """The record of a wavefront sensor."""

    wavelength: float  #: m
    offset: tuple[float, float]  #: arcsec, of its star from the target
    spatial_filter: bool
    gain: float
    beta: float  #: rad of noise for one photon. The model gives it to a real sensor too.

    @property
    def counts_photons(self) -> bool:
        """Whether it has whole counts, and slopes that are not linear in them."""
        return False

    @property
    def images_per_frame(self) -> int:
        """How many images are formed for one frame."""
        return 1

    def errors(self, pupil: PupilSpec, prefix: str) -> Iterable[str]:
        """Each reason why it cannot run. Its keys are named with the stage's `prefix`."""
        return ()

    def warnings(self, prefix: str) -> Iterable[str]:
        """Each warning about its keys, which are named with the stage's `prefix`."""
        return ()

    def grid_warnings(self, pupil: PupilSpec) -> Iterable[str]:
        """Each warning that the pupil's grid is too coarse for it."""
        return ()

    def side(self, pupil: PupilSpec) -> int:
        """The pixels across its detector, or 0 if it forms no image."""
        return 0

    def signals(self, pupil: PupilSpec) -> int:
        """How many signals go into its reconstructor, at most."""
        return self.side(pupil) ** 2

    def products(self, pupil: PupilSpec, may_skip_image: bool) -> float:
        """Its optics' work for one frame, in the time of so many multiply-adds."""
        return 300 * pupil.pixels**2


@dataclass(frozen=True)
class _Ideal(SensorSpec):
    label = "ideal sensor"
    keys = ("beta",)


@dataclass(frozen=True)
class RealSensorSpec(SensorSpec):
    """The record of a wavefront sensor with real optics and a noisy detector."""

    keys: ClassVar[tuple[str, ...]] = (
        "read_noise",
        "excess_noise",
        "slopes",
        "threshold",
        "optical_gain",
    )

    read_noise: float  #: electrons rms
    excess_noise: float
    slopes: str
    threshold: float  #: electrons
    optical_gain: bool

    @classmethod
    def defaults(cls, tables: SecondStage, pupil: PupilSpec) -> Mapping[str, Any]:
        """Values, by "table.key", for the keys that the user left out of a stage's `tables`."""
        return {"mirror.kind": "actuators", **UNFILTERED}

    @property
    def counts_photons(self) -> bool:
        """Whether it has whole counts, and slopes that are not linear in them."""
        return self.estimator().is_normalised

    @property
    def least_signal(self) -> float:
        """The share of a tilt's signal below which a shape of the mirror is left uncontrolled."""
        return 0.3

    def on_the_bench(self) -> "RealSensorSpec":
        """The sensor as it is calibrated: on the axis, with a perfect detector and a gain of 1."""
        return dataclasses.replace(
            self,
            offset=(0.0, 0.0),
            gain=1.0,
            beta=0.0,
            read_noise=0.0,
            excess_noise=1.0,
            threshold=0.0,
            optical_gain=False,
        )

    def estimator(self) -> Estimator:
        """How its pixels become slopes."""
        return Estimator(self.slopes == "normalised")

    def build(self, device: Device, pupil: PupilSpec) -> WavefrontSensorOptics:
        """Its optics on a device."""
        raise NotImplementedError

    @property
    def slope_shortcut(self) -> str | None:
        """The name of the form that gives its slopes with no image, if it has one."""
        return None

    def build_shortcut(self, device: Device, pupil: PupilSpec, optics: Any) -> SlopeMoments:
        """Its `slope_shortcut` on a device, for the `optics` that `build` has made."""
        raise NotImplementedError


@dataclass(frozen=True)
class _SlopeSensor(RealSensorSpec):
    keys: ClassVar[tuple[str, ...]] = (*RealSensorSpec.keys, "subapertures")

    subapertures: int  #: across the pupil

    def errors(self, pupil: PupilSpec, prefix: str) -> Iterator[str]:
        if pupil.pixels < 2 * self.subapertures:
            yield (
                f"{prefix}sensor.subapertures: {self.subapertures} across need telescope.pixels "
                f"of at least {2 * self.subapertures}. Raise that, or use fewer."
            )

    def signals(self, pupil: PupilSpec) -> int:
        return 2 * self.subapertures**2


def _enough_points(modulation: float) -> int:
    return max(8, 4 * math.ceil(math.pi * modulation / 2))  # no more than λ/D apart


@dataclass(frozen=True)
class _Pyramid(_SlopeSensor):
    label = "pyramid sensor"
    keys = *_SlopeSensor.keys, "modulation", "modulation_points", "separation"

    modulation: float  #: λ/D
    modulation_points: int | None
    separation: float  #: pupil diameters

    @classmethod
    def defaults(cls, tables: SecondStage, pupil: PupilSpec) -> Mapping[str, Any]:
        values = {**super().defaults(tables, pupil), "sensor.subapertures": tables.mirror.actuators}
        if tables.sensor.modulation:
            values["sensor.modulation_points"] = _enough_points(tables.sensor.modulation)
        return values

    @property
    def images_per_frame(self) -> int:
        return self.modulation_points or 1

    def _sparse_modulation(self, widest: float, harm: str, prefix: str) -> Iterator[str]:
        spacing = 2 * math.pi * self.modulation / (self.modulation_points or math.inf)
        if spacing > widest:
            yield (
                f"{prefix}sensor.modulation_points: {self.modulation_points} are {spacing:.2f} "
                f"lambda/D apart, so the pyramid {harm}. Give {_enough_points(self.modulation)}, "
                "or leave the key out."
            )

    def errors(self, pupil: PupilSpec, prefix: str) -> Iterator[str]:
        yield from super().errors(pupil, prefix)
        if (self.modulation_points or 0) % 4:
            yield (
                f"{prefix}sensor.modulation_points: would not light the faces alike. Give a "
                "multiple of 4."
            )
        yield from self._sparse_modulation(3, "cannot sense the modes between them", prefix)
        if self.modulation > self.subapertures / 2:
            yield (
                f"{prefix}sensor.modulation: {self.modulation:g} lambda/D is beyond what "
                f"{self.subapertures} subapertures sample. Keep it within half their number."
            )

    def warnings(self, prefix: str) -> Iterator[str]:
        return self._sparse_modulation(2, "senses the modes between them poorly", prefix)

    def side(self, pupil: PupilSpec) -> int:
        return pyramid.detector_side(self.subapertures, self.separation)

    def products(self, pupil: PupilSpec, may_skip_image: bool) -> float:
        resampling = 2 * self.subapertures * pupil.pixels**2
        if may_skip_image and self.modulation >= 2:  # as calibration finds
            return resampling + 35 * self.subapertures**3
        return resampling + 1000 * (6 + self.images_per_frame) * self.subapertures**2

    def build(self, device: Device, pupil: PupilSpec) -> WavefrontSensorOptics:
        points = self.images_per_frame
        return pyramid.Pyramid(
            device, pupil.mask(), self.subapertures, self.separation, self.modulation, points
        )

    @property
    def slope_shortcut(self) -> str | None:
        is_possible = self.modulation and not self.counts_photons
        return "pyramid slopes without the image" if is_possible else None

    def build_shortcut(self, device: Device, pupil: PupilSpec, optics: Any) -> SlopeMoments:
        return device.pyramid_moments(pyramid_moment_tables(device, optics, pupil.mask()))


@dataclass(frozen=True)
class _ShackHartmann(_SlopeSensor):
    label = "Shack-Hartmann sensor"
    keys = *_SlopeSensor.keys, "pixels", "sampling", "weighting"

    pixels: int  #: across one lenslet's detector
    sampling: float  #: pixels per λ/d of a lenslet
    weighting: float | None  #: pixels, the full width of a Gaussian window

    @classmethod
    def defaults(cls, tables: SecondStage, pupil: PupilSpec) -> Mapping[str, Any]:
        pixels = tables.sensor.pixels
        lenslets = tables.sensor.subapertures or max(2, tables.mirror.actuators - 1)
        return {
            **super().defaults(tables, pupil),
            "sensor.subapertures": lenslets,
            "sensor.sampling": max(pixels / 3, pixels * lenslets / pupil.pixels),
        }

    @property
    def least_signal(self) -> float:
        # On an annulus no shape has under 1 / √2 of a tilt's rms slope. One that gives less, as
        # waffle does, is seen only through the pupil's edge, and so as the grid draws that.
        return 0.7

    def errors(self, pupil: PupilSpec, prefix: str) -> Iterator[str]:
        yield from super().errors(pupil, prefix)
        across = pupil.pixels / self.subapertures
        field = self.pixels / self.sampling
        if field > across * (1 + 1e-9):
            yield (
                f"{prefix}sensor.sampling: gives each lenslet a field of {field:.3g} lambda/d, and "
                f"{across:.3g} pupil pixels across it can form no more than {across:.3g}. Raise "
                f"it, or raise telescope.pixels to {math.ceil(field * self.subapertures)}."
            )

    def grid_warnings(self, pupil: PupilSpec) -> Iterator[str]:
        enough = 3 * self.subapertures
        if pupil.pixels < enough:
            yield (
                "A lenslet has under 3 pixels of the pupil across it, so its aliasing and the "
                f"halo depend on the grid by up to 10 %. Raise telescope.pixels to {enough}."
            )

    def side(self, pupil: PupilSpec) -> int:
        return self.subapertures * self.pixels

    def products(self, pupil: PupilSpec, may_skip_image: bool) -> float:
        steps = self.pixels / self.sampling + 2
        return (14 if may_skip_image else 100) * steps**3 * self.subapertures**2

    def estimator(self) -> Estimator:
        window = 1.0 if self.weighting is None else gaussian_window(self.pixels, self.weighting)
        return super().estimator()._replace(by_cell=True, window=window)

    def build(self, device: Device, pupil: PupilSpec) -> WavefrontSensorOptics:
        # A ring of lenslets more or less changes the loop, so the grid must not choose them.
        lit = pupil.lit_shares(self.subapertures)
        return ShackHartmann(
            device, pupil.mask(), self.subapertures, self.pixels, self.sampling, lit
        )

    @property
    def slope_shortcut(self) -> str | None:
        is_possible = self.weighting is None and not self.counts_photons
        return "lenslet slopes without the spots" if is_possible else None

    def build_shortcut(self, device: Device, pupil: PupilSpec, optics: Any) -> SlopeMoments:
        return device.lenslet_moments(lenslet_moment_tables(optics))


@dataclass(frozen=True)
class _Zernike(RealSensorSpec):
    label = "Zernike sensor"
    keys = *RealSensorSpec.keys, "subapertures", "dot_diameter"

    subapertures: int  #: pixels across the pupil
    dot_diameter: float  #: λ/D

    @classmethod
    def defaults(cls, tables: SecondStage, pupil: PupilSpec) -> Mapping[str, Any]:
        # A pixel gives one signal where a subaperture gives two, and it averages the phase.
        pixels = min(3 * tables.mirror.actuators, pupil.pixels)
        return {**super().defaults(tables, pupil), "sensor.subapertures": pixels}

    def errors(self, pupil: PupilSpec, prefix: str) -> Iterator[str]:
        if self.subapertures > pupil.pixels:
            yield (
                f"{prefix}sensor.subapertures: are finer than the {pupil.pixels} "
                "telescope.pixels. Use no more."
            )
        if self.dot_diameter >= pupil.pixels:
            yield (
                f"{prefix}sensor.dot_diameter: covers all that {pupil.pixels} telescope.pixels "
                "form. Lower it."
            )

    def side(self, pupil: PupilSpec) -> int:
        return self.subapertures

    def build(self, device: Device, pupil: PupilSpec) -> WavefrontSensorOptics:
        return Zernike(device, pupil.mask(), self.subapertures, self.dot_diameter)


@dataclass(frozen=True)
class _Custom(RealSensorSpec):
    label = "custom sensor"
    is_users_own = True

    optics: OwnSensorOptics | None = None

    def side(self, pupil: PupilSpec) -> int:
        # Before the object is given, the size only serves an estimate of memory.
        return pupil.pixels if self.optics is None else self.optics.side

    def build(self, device: Device, pupil: PupilSpec) -> WavefrontSensorOptics:
        assert self.optics is not None
        return CustomSensor(device, self.optics)


SENSORS: dict[str, type[SensorSpec]] = {
    "ideal": _Ideal,
    "pyramid": _Pyramid,
    "shack-hartmann": _ShackHartmann,
    "zernike": _Zernike,
    "custom": _Custom,
}
