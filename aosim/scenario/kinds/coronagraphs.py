"""The kinds of coronagraph."""

from collections.abc import Iterator

from aosim.backends.device import Device
from aosim.optics.disc import Disc
from aosim.optics.science import coronagraphs
from aosim.optics.science.coronagraphs import CoronagraphOptics
from aosim.optics.science.custom import CustomCoronagraph
from aosim.readers import mask_files
from aosim.scenario import pupil_maps, pupils
from aosim.scenario.kinds.kind import Kind
from aosim.scenario.schema import OwnScience, Setup
from aosim.support.arrays import Array

_WIDEST_DISC = 8  # λ/D in radius, beyond which Fourier transforms are quicker than its low rank


class CoronagraphKind(Kind):
    """The record of a coronagraph."""

    blocks_star = True
    has_stop = False  #: that the keys describe

    def removes_only_the_mean(self, setup: Setup) -> bool:
        """Whether it takes no more from the field than its mean, as the paper's does."""
        return not self.blocks_star

    def build(self, device: Device, setup: Setup) -> CoronagraphOptics:
        """Its optics, behind any apodizer."""
        mask, apodizer = pupils.pupil_mask(setup).astype(float), pupil_maps.apodizer(setup)
        if apodizer is None:
            return self.masks(device, mask, setup)
        return coronagraphs.Apodized(
            device, mask, apodizer, self.masks(device, mask * apodizer, setup)
        )

    def masks(self, device: Device, entering: Array, setup: Setup) -> CoronagraphOptics:
        """Its own optics, for a star whose field is `entering` [y, x]."""
        return coronagraphs.Perfect(device, entering, setup.science.order * self.blocks_star)


def _odd(key: str, value: int) -> Iterator[str]:
    if value % 2:
        yield f"science.{key}: {value} is odd. Give {value - 1} or {value + 1}."


class _Absent(CoronagraphKind):
    label, blocks_star = "no coronagraph", False


class _Perfect(CoronagraphKind):
    label, keys = "perfect coronagraph", ("order",)

    def faults(self, setup: Setup) -> Iterator[str]:
        return _odd("order", setup.science.order)

    def removes_only_the_mean(self, setup: Setup) -> bool:
        return setup.science.order == 2


class _FocalMask(CoronagraphKind):
    has_stop = True
    #: It leaves the field as it is, less the wave of a disc, which is smooth within a pixel.
    diffracts_smoothly = False
    keys: tuple[str, ...] = "stop", "stop_diameter", "stop_obscuration", "stop_margin"

    def kernel(self, setup: Setup) -> Array:
        raise NotImplementedError

    def faults(self, setup: Setup) -> Iterator[str]:
        is_made = setup.telescope.pixels <= pupils.MOST_PIXELS
        if is_made and not (pupils.stop_mask(setup) * pupils.pupil_mask(setup)).any():
            yield (
                "science.stop: passes none of the pupil. Raise science.stop_diameter, or lower "
                "science.stop_obscuration or science.stop_margin."
            )

    def doubts(self, setup: Setup) -> Iterator[str]:
        if (name := setup.science.stop) is not None:
            _, telescope = mask_files.stop_circle(name, pupils.pupil_file(setup))
            if (share := mask_files.read_mask(name).diameter / telescope) < 0.7:
                yield (
                    f"science.stop: is only {share:.0%} of the telescope across. If its array is "
                    "padded, crop it to the telescope, or draw it on the same array as the pupil."
                )

    def masks(self, device: Device, entering: Array, setup: Setup) -> CoronagraphOptics:
        mask, stop = pupils.pupil_mask(setup).astype(float), pupils.stop_mask(setup)
        passed = coronagraphs.passed_share(mask, stop) if setup.revision > 1 else stop
        if self.diffracts_smoothly:  # that light meets the stop's own share of a pixel
            radius = setup.science.mask_radius
            disc = Disc(device, len(mask), radius) if radius <= _WIDEST_DISC else None
            return coronagraphs.FocalMask(
                device, entering, self.kernel(setup), stop, passed - stop, disc
            )
        return coronagraphs.FocalMask(device, entering, self.kernel(setup), passed)


class _Lyot(_FocalMask):
    label, keys = "Lyot coronagraph", (*_FocalMask.keys, "mask_radius")
    diffracts_smoothly = True

    def faults(self, setup: Setup) -> Iterator[str]:
        if setup.science.mask_radius >= (pixels := setup.telescope.pixels) / 2:
            yield (
                f"science.mask_radius: covers all the {pixels / 2:g} lambda/D that "
                f"telescope.pixels = {pixels} can form. Lower it."
            )
        yield from super().faults(setup)

    def kernel(self, setup: Setup) -> Array:
        return coronagraphs.lyot_kernel(setup.telescope.pixels, setup.science.mask_radius)


class _Vortex(_FocalMask):
    label, keys = "vortex coronagraph", (*_FocalMask.keys, "charge")

    def faults(self, setup: Setup) -> Iterator[str]:
        yield from _odd("charge", setup.science.charge)
        yield from super().faults(setup)

    def kernel(self, setup: Setup) -> Array:
        return coronagraphs.vortex_kernel(setup.telescope.pixels, setup.science.charge)


class _Custom(CoronagraphKind):
    label = "custom coronagraph"

    def faults(self, setup: Setup) -> Iterator[str]:
        if setup.science.apodizer:
            yield "science.apodizer: cannot stand ahead of your own coronagraph. Apply it in that."
        if setup.science.bandwidth:
            yield (
                "science.bandwidth: your own coronagraph is not told the wavelength, so its mask "
                "could not keep its size on the sky. Set it to 0, or use a built-in coronagraph."
            )

    def build(self, device: Device, setup: Setup) -> CoronagraphOptics:
        keys = setup.science
        return CustomCoronagraph(device, keys.optics if isinstance(keys, OwnScience) else None)


CORONAGRAPHS = {
    "perfect": _Perfect(),
    "none": _Absent(),
    "lyot": _Lyot(),
    "vortex": _Vortex(),
    "custom": _Custom(),
}
