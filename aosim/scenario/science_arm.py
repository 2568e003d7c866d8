"""The science arm of an instrument: its aberrations, coronagraph, camera and detector."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aosim.backends.cpu.device import CPU
from aosim.backends.device import Device
from aosim.optics.propagation import pupil_coordinates
from aosim.optics.science import planets
from aosim.optics.science.aberrations import unresolved_share
from aosim.optics.science.band import sample_band
from aosim.optics.science.coronagraphs import Apodized, CoronagraphOptics, Perfect
from aosim.readers.mask_files import File
from aosim.scenario import pupil_maps
from aosim.scenario.kinds.coronagraphs import CoronagraphSpec, NoCoronagraph
from aosim.scenario.pupils import PupilSpec
from aosim.support.arrays import Array


class Planet(NamedTuple):
    """A planet at (x, y) in λ/D, with its contrast to the star."""

    x: float
    y: float
    contrast: float


@dataclass(frozen=True)
class AberrationSpec:
    """The non-common-path aberrations (NCPA), which the camera sees and the sensor does not."""

    static: float = 0.0  #: m rms
    drifting: float = 0.0  #: m rms
    drift_time: float = 0.0  #: s
    exponent: float = 0.0  #: with which their spatial spectrum falls
    file: File | None = None  #: a measured static map
    file_unit: str | None = None

    @property
    def are_present(self) -> bool:
        """Whether there are any."""
        return bool(self.static + self.drifting or self.file)

    def measured(self, pupil: PupilSpec) -> Array | None:
        """The measured static path [y, x] in metres, if there is one."""
        if self.file is None:
            return None
        return pupil_maps.static_map(self.file, self.file_unit, pupil)

    def unresolved_variance(self, pixels: int) -> float:
        """The variance [m²] of the random ones that is too fine for a grid of `pixels`."""
        return (self.static**2 + self.drifting**2) * unresolved_share(self.exponent, pixels)


class DetectorSpec(NamedTuple):
    """The science detector's `exposure` [s] and `read_noise` [electrons rms]."""

    exposure: float
    read_noise: float


class Colour(NamedTuple):
    """One wavelength of a band."""

    arm: "ScienceArm"  #: at that wavelength alone, with its masks and planets in their places
    ratio: float  #: the band's central wavelength over it, which is its λ/D in the image's
    weight: float  #: its share of the unaberrated peak


@dataclass(frozen=True)
class ScienceArm:
    """All that lies between the last mirror and the image."""

    wavelength: float = 1e-6  #: m, in the middle of the band
    bandwidth: float = 0.0  #: a share of that wavelength
    wavelengths: int = 1  #: how many sample the band
    throughput: float = 1.0  #: its photons over the first sensor's
    spatial_filter: bool = False
    aberrations: AberrationSpec = AberrationSpec()
    apodizer: File | None = None
    coronagraph: CoronagraphSpec = NoCoronagraph()  # noqa: RUF009 (it is frozen)
    radius: float = 1.0  #: λ/D, from the star to the image's edge
    sampling: float = 1.0  #: pixels per λ/D
    detector: DetectorSpec | None = None
    planets: tuple[Planet, ...] = ()

    @property
    def reach(self) -> int:
        """The pixels from the star to the image's edge."""
        return round(self.radius * self.sampling)

    @property
    def side(self) -> int:
        """The pixels across the image."""
        return 2 * self.reach + 1

    @property
    def edge(self) -> float:
        """The distance [λ/D] from the star to the outer edge of the image's last pixel."""
        return (self.reach + 0.5) / self.sampling

    @property
    def blue_end(self) -> float:
        """The shortest wavelength [m] of its band."""
        return self.wavelength * (1 - self.bandwidth / 2)

    def separations(self) -> Array:
        """The distance [λ/D] of each row or column of the image from the star, with its sign."""
        return np.arange(-self.reach, self.reach + 1) / self.sampling

    def pixel(self, x: float, y: float) -> tuple[int, int]:
        """The row and the column of the image that are nearest to a place in λ/D."""
        return self.reach + round(y * self.sampling), self.reach + round(x * self.sampling)

    def colours(self) -> list[Colour]:
        """The wavelengths that sample its band, from blue to red."""
        if not self.bandwidth:
            return [Colour(self, 1.0, 1.0)]
        ratios, weights = sample_band(self.bandwidth, self.wavelengths)
        pairs = zip(ratios.tolist(), weights.tolist(), strict=True)
        return [Colour(self._at_wavelength(ratio), ratio, weight) for ratio, weight in pairs]

    def _at_wavelength(self, ratio: float) -> "ScienceArm":
        return dataclasses.replace(
            self,
            wavelength=self.wavelength / ratio,
            bandwidth=0.0,
            coronagraph=self.coronagraph.at_wavelength(ratio),
            planets=tuple(Planet(x * ratio, y * ratio, level) for x, y, level in self.planets),
        )

    def over_band(self, axis: Array, image: Callable[["ScienceArm", Array], Array]) -> Array:
        """The band's mean [n, m] of an `image` that one wavelength forms at an `axis` [λ/D]."""
        images = (x.weight * image(x.arm, axis * x.ratio) for x in self.colours())
        return np.asarray(sum(images))

    def has_plain_image(self, pupil: PupilSpec) -> bool:
        """Whether a planet is an Airy pattern, less at most its mean over the pupil."""
        is_circular = pupil.is_circular and self.apodizer is None
        return is_circular and self.coronagraph.removes_only_the_mean

    def build_coronagraph(self, device: Device, pupil: PupilSpec) -> CoronagraphOptics:
        """The optics of its coronagraph on a device, behind any apodizer."""
        mask = pupil.mask().astype(float)
        if self.apodizer is None:
            return self.coronagraph.build(device, pupil, mask)
        amplitudes = pupil_maps.apodizer(self.apodizer, pupil)
        coronagraph = self.coronagraph.build(device, pupil, mask * amplitudes)
        return Apodized(device, mask, amplitudes, coronagraph)

    def planet_map(self, pupil: PupilSpec, axis: Array | None = None) -> Array:
        """The planets' share [n, m] of the contrast, at the image's pixels or at `axis` [λ/D]."""

        def image(arm: ScienceArm, places: Array) -> Array:
            if arm.planets and not arm.has_plain_image(pupil):
                optics = arm.build_coronagraph(CPU, pupil)
                return planets.propagated_image(arm.planets, places, pupil.mask(), optics)
            blocks_star = arm.coronagraph.blocks_star
            return planets.planet_image(arm.planets, places, pupil.obscuration, blocks_star)

        return self.over_band(self.separations() if axis is None else axis, image)

    def planet_throughput(self, pupil: PupilSpec) -> Array:
        """The share [n, m] of its peak that a planet keeps, at each pixel of the image."""

        def shares(arm: ScienceArm, places: Array) -> Array:
            if not arm.has_plain_image(pupil):
                return arm.build_coronagraph(CPU, pupil).throughput(places)
            radius = np.hypot(places[:, None], places)
            blocks_star = arm.coronagraph.blocks_star
            return planets.planet_throughput(radius, pupil.obscuration, blocks_star)

        return self.over_band(self.separations(), shares)

    def halo_throughput(self, pupil: PupilSpec) -> Array:
        """The speckles' brightness [n, m], over that behind the paper's coronagraph.

        Many waves of turbulence add up in a pixel. By reciprocity, the share of their light that
        reaches it is that of all the light of a planet there.
        """
        axis = self.separations()
        radius = np.hypot(axis[:, None], axis)
        is_unknown = self.coronagraph.is_users_own and np.isnan(self.planet_throughput(pupil)).all()
        if self.has_plain_image(pupil) or is_unknown:
            return np.ones(radius.shape)
        mask = pupil.mask().astype(float)
        x = pupil_coordinates(pupil.pixels)
        radii = np.arange(0.5, radius.max() + 1, 0.5)
        ours = self.build_coronagraph(CPU, pupil)
        papers = Perfect(CPU, mask, 2 * self.coronagraph.blocks_star)
        shares = []
        for distance in radii.clip(0, pupil.pixels / 2):
            tilts = (np.exp(2j * np.pi * distance * share * x).astype("c8") for share in (0.6, 0.8))
            field = np.outer(*tilts) * mask.astype(np.float32)
            passed = [np.linalg.norm(each(field[None])) for each in (ours, papers)]
            shares.append((passed[0] / passed[1]) ** 2)
        return np.interp(radius, radii, shares)
