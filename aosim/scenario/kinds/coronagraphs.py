"""The kinds of coronagraph."""

import dataclasses
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

from aosim.backends.device import Device
from aosim.errors import InputError
from aosim.optics.disc import Disc
from aosim.optics.science import coronagraphs, stops
from aosim.optics.science.coronagraphs import CoronagraphOptics
from aosim.optics.science.custom import CustomCoronagraph, OwnCoronagraphOptics
from aosim.readers import mask_files
from aosim.readers.mask_files import File
from aosim.scenario.kinds.kind import Kind
from aosim.scenario.pupil_maps import padding_warnings
from aosim.scenario.pupils import MOST_PIXELS, PupilSpec
from aosim.support.arrays import Array

_SMALLEST_STOP = 0.7  # of the telescope across. A file with a smaller one is likely to be padded.
_WIDEST_DISC = 8  # λ/D in radius, beyond which Fourier transforms are quicker than its low rank


@dataclass(frozen=True)
class CoronagraphSpec(Kind):
    """The record of a coronagraph."""

    blocks_star: ClassVar[bool] = True
    passes: ClassVar[int] = 8  #: its work, in the time of so many passes over the pupil

    @property
    def removes_only_the_mean(self) -> bool:
        """Whether it takes no more from the field than its mean, as the paper's does."""
        return False

    def at_wavelength(self, ratio: float) -> "CoronagraphSpec":
        """The same masks on the sky, for light whose wavelength is `ratio` times shorter."""
        return self

    def errors(self, pupil: PupilSpec) -> Iterable[str]:
        """Each reason why it cannot run, starting with the key to change."""
        return ()

    def warnings(self, pupil: PupilSpec) -> Iterable[str]:
        """Each warning about its keys, starting with the key to change."""
        return ()

    def build(self, device: Device, pupil: PupilSpec, entering: Array) -> CoronagraphOptics:
        """Its optics on a device, for a star whose field in the pupil is `entering` [y, x]."""
        raise NotImplementedError


def _odd(key: str, value: int) -> Iterator[str]:
    if value % 2:
        yield f"science.{key}: {value} is odd. Give {value - 1} or {value + 1}."


@dataclass(frozen=True)
class NoCoronagraph(CoronagraphSpec):
    """The record of a camera that sees the star itself."""

    label = "no coronagraph"
    blocks_star = False

    @property
    def removes_only_the_mean(self) -> bool:
        """True, since it takes nothing at all."""
        return True

    def build(self, device: Device, pupil: PupilSpec, entering: Array) -> CoronagraphOptics:
        """Optics that leave the field as it is."""
        return coronagraphs.Perfect(device, entering, 0)


@dataclass(frozen=True)
class _Perfect(CoronagraphSpec):
    label = "perfect coronagraph"
    keys = ("order",)

    order: int

    @property
    def removes_only_the_mean(self) -> bool:
        return self.order == 2

    def errors(self, pupil: PupilSpec) -> Iterator[str]:
        return _odd("order", self.order)

    def build(self, device: Device, pupil: PupilSpec, entering: Array) -> CoronagraphOptics:
        return coronagraphs.Perfect(device, entering, self.order)


@dataclass(frozen=True)
class FocalMaskSpec(CoronagraphSpec):
    """The record of a coronagraph that has a mask in a focal plane, and then a Lyot stop."""

    keys: ClassVar[tuple[str, ...]] = ("stop", "stop_diameter", "stop_obscuration", "stop_margin")
    file_keys = ("stop",)

    stop: File | None
    stop_diameter: float  #: a share of the pupil's diameter, as the next two are
    stop_obscuration: float
    stop_margin: float

    def stop_mask(self, pupil: PupilSpec) -> Array:
        """The open share of each pixel [y, x] of the Lyot stop."""
        if self.stop is not None:
            try:
                return mask_files.read_stop(self.stop.name, pupil.file_name, pupil.pixels)
            except InputError as error:
                raise InputError(f"science.stop: {error}") from None

        mask = pupil.mask().astype(float)
        ring = self.stop_diameter, self.stop_obscuration
        if self.stop_margin and pupil.is_circular:
            ring = stops.ring_with_margin(*ring, pupil.obscuration, self.stop_margin)
        elif self.stop_margin:
            mask *= pupil.kept_share(self.stop_margin)
        return stops.ring_stop(mask, *ring)

    def errors(self, pupil: PupilSpec) -> Iterator[str]:
        """Each reason why it cannot run, starting with the key to change."""
        if pupil.pixels <= MOST_PIXELS and not (self.stop_mask(pupil) * pupil.mask()).any():
            yield (
                "science.stop: passes none of the pupil. Raise science.stop_diameter, or lower "
                "science.stop_obscuration or science.stop_margin."
            )

    def warnings(self, pupil: PupilSpec) -> Iterator[str]:
        """A warning of a stop's file that seems to be padded."""
        if self.stop is not None:
            yield from padding_warnings("science.stop", self.stop, pupil, _SMALLEST_STOP)


@dataclass(frozen=True)
class _Lyot(FocalMaskSpec):
    label = "Lyot coronagraph"
    keys = *FocalMaskSpec.keys, "mask_radius"

    mask_radius: float  #: λ/D

    def at_wavelength(self, ratio: float) -> CoronagraphSpec:
        return dataclasses.replace(self, mask_radius=self.mask_radius * ratio)

    def errors(self, pupil: PupilSpec) -> Iterator[str]:
        if self.mask_radius >= pupil.pixels / 2:
            yield (
                f"science.mask_radius: covers all the {pupil.pixels / 2:g} lambda/D that "
                f"telescope.pixels = {pupil.pixels} can form. Lower it."
            )
        yield from super().errors(pupil)

    def build(self, device: Device, pupil: PupilSpec, entering: Array) -> CoronagraphOptics:
        kernel = coronagraphs.lyot_kernel(pupil.pixels, self.mask_radius)
        disc = None
        if self.mask_radius <= _WIDEST_DISC:
            disc = Disc(device, pupil.pixels, self.mask_radius)
        # The disc's wave is smooth within a pixel, so it meets the stop's own share of one. The
        # rest of the field is still where it entered.
        stop = self.stop_mask(pupil)
        passed = stops.passed_share(pupil.mask().astype(float), stop)
        return coronagraphs.FocalMask(device, entering, kernel, stop, passed - stop, disc)


@dataclass(frozen=True)
class _Vortex(FocalMaskSpec):
    label = "vortex coronagraph"
    passes = 100
    keys = *FocalMaskSpec.keys, "charge"

    charge: int

    def errors(self, pupil: PupilSpec) -> Iterator[str]:
        yield from _odd("charge", self.charge)
        yield from super().errors(pupil)

    def build(self, device: Device, pupil: PupilSpec, entering: Array) -> CoronagraphOptics:
        kernel = coronagraphs.vortex_kernel(pupil.pixels, self.charge)
        passed = stops.passed_share(pupil.mask().astype(float), self.stop_mask(pupil))
        return coronagraphs.FocalMask(device, entering, kernel, passed)


@dataclass(frozen=True)
class _Custom(CoronagraphSpec):
    label = "custom coronagraph"
    is_users_own = True

    optics: OwnCoronagraphOptics | None = None

    def build(self, device: Device, pupil: PupilSpec, entering: Array) -> CoronagraphOptics:
        return CustomCoronagraph(device, self.optics)


CORONAGRAPHS: dict[str, type[CoronagraphSpec]] = {
    "perfect": _Perfect,
    "none": NoCoronagraph,
    "lyot": _Lyot,
    "vortex": _Vortex,
    "custom": _Custom,
}
