"""The telescope's pupil on the grid: the circle, a named telescope, or a user's file."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from typing import TYPE_CHECKING

import numpy as np

from aosim.errors import InputError
from aosim.optics import masks
from aosim.optics.aperture import circular_mask
from aosim.readers import mask_files
from aosim.readers.mask_files import File
from aosim.scenario.schema import Telescope
from aosim.support.arrays import Array
from aosim.support.cache import cached

if TYPE_CHECKING:
    from aosim.optics.outline import Outline

#: Beyond this, a mask alone would take gigabytes, and its case is refused for its size anyway.
MOST_PIXELS = 4096
_FINE_SAMPLES = 2048  # across the diameter, at least


@dataclass(frozen=True)
class PupilSpec:
    """The shape of a pupil on a grid of `pixels` across its diameter.

    `obscuration` is a share of that diameter. With neither a `telescope` nor a `file` the pupil is
    circular.
    """

    pixels: int
    obscuration: float = 0.0
    telescope: str | None = None  #: one of `masks.TELESCOPES`
    file: File | None = None

    @classmethod
    def from_table(cls, table: Telescope) -> "PupilSpec":
        """The pupil that a scenario's [telescope] describes."""
        if table.pupil == "circular":
            return cls(table.pixels, table.obscuration)
        if table.pupil in masks.TELESCOPES:
            return cls(table.pixels, table.obscuration, telescope=table.pupil)
        return cls(table.pixels, table.obscuration, file=File.named(table.pupil))

    @property
    def is_circular(self) -> bool:
        """Whether it is a disc or an annulus, with no spiders."""
        return self.telescope is None and self.file is None

    @property
    def file_name(self) -> str | None:
        """The path of its file, if it has one."""
        return None if self.file is None else self.file.name

    def mask(self) -> Array:
        """The pupil [y, x]: boolean if it is circular, and otherwise each pixel's open share."""
        if self.telescope is not None:
            mask = _named(self.telescope, self.pixels)["mask"]
        elif self.file is not None:
            try:
                mask = mask_files.read_pupil(self.file.name, self.pixels)
            except InputError as error:
                raise InputError(f"telescope.pupil: {error}") from None
        else:
            return circular_mask(self.pixels, self.obscuration)

        if not self.obscuration:
            return mask
        return np.minimum(mask, 1 - masks.annulus(self.pixels, self.obscuration, 0))

    def open_fraction(self) -> float:
        """The share of the telescope's disc that collects light."""
        if self.is_circular:
            return 1 - self.obscuration**2
        return float(self.mask().mean()) * 4 / math.pi

    def equivalent_obscuration(self) -> float:
        """The obscuration of the circular pupil that has the same area."""
        return math.sqrt(min(0.9, max(0, 1 - self.open_fraction())))

    def lit_shares(self, count: int) -> Array:
        """The open share [y, x] of each of `count` squares across it, whatever the grid is."""
        return _kept(_lit_shares, self, count)

    def petals(self) -> Array:
        """The share [petal, y, x] of each pixel that each of its separate parts covers.

        Spiders part a pupil, and the gaps between segments do not.
        """
        return self.mask()[None] if self.is_circular else _kept(_petals, self)

    def kept_share(self, margin: float) -> Array:
        """The share [y, x] of each pixel's open area that is `margin` diameters from any edge."""
        return _kept(_kept_share, self, margin)


@functools.lru_cache(maxsize=16)
def _named(telescope: str, pixels: int) -> dict[str, Array]:
    """A telescope's "mask", and the packed bits of the fine "samples" that it is the mean of."""

    def draw() -> dict[str, Array]:
        mask, samples = masks.named_mask(telescope, pixels)
        return {"mask": mask, "samples": np.packbits(samples, axis=1)}

    return cached("pupil", (telescope, pixels, metadata.version("hcipy")), draw)


@functools.lru_cache(maxsize=32)
def _kept(draw: Callable[..., Array], pupil: PupilSpec, *arguments: float) -> Array:
    """What `draw` makes of a pupil. That of a named telescope is kept on disk too."""
    if pupil.telescope is None:
        return draw(pupil, *arguments)
    inputs = draw.__name__, pupil, arguments, metadata.version("hcipy")
    return cached("outline", inputs, lambda: {"shares": draw(pupil, *arguments)})["shares"]


def _fine_samples(telescope: str, pixels: int) -> tuple[Array, tuple[float, float], int]:
    """Where a telescope is open [y, x], and its centre and diameter in those samples."""
    packed = _named(telescope, pixels)["samples"]
    side = len(packed)
    middle = (side - 1) / 2
    return np.unpackbits(packed, axis=1, count=side), (middle, middle), side


def _outline(pupil: PupilSpec, is_refined: bool) -> "Outline":
    from aosim.optics import outline  # slow to import, and most runs have no use for it

    if pupil.telescope is not None:
        samples, centre, side = _fine_samples(pupil.telescope, pupil.pixels)
        drawn = outline.Outline(samples.view(bool), centre, side)
    else:
        assert pupil.file is not None
        mask = mask_files.read_mask(pupil.file.name)
        if is_refined:
            drawn = outline.refined(*mask)
        else:  # a spider that straddles two pixels must still part its petals
            drawn = outline.Outline(mask.image > 0.75, mask.centre, mask.diameter)
    return drawn.without_middle(pupil.obscuration)


def _petals(pupil: PupilSpec) -> Array:
    return _outline(pupil, is_refined=False).petals(pupil.pixels)


def _kept_share(pupil: PupilSpec, margin: float) -> Array:
    return _outline(pupil, is_refined=True).kept_share(margin, pupil.pixels)


def _lit_shares(pupil: PupilSpec, count: int) -> Array:
    per_square = math.ceil(_FINE_SAMPLES / count)
    side = count * per_square
    if pupil.telescope is not None:
        samples, centre, diameter = _fine_samples(pupil.telescope, pupil.pixels)
        fine = masks.resampled(samples, side, centre, diameter)
    elif pupil.file is not None:
        fine = mask_files.read_pupil(pupil.file.name, side)
    else:
        fine = np.ones(1)
    ring = masks.annulus(side, 1 if pupil.is_circular else 2, pupil.obscuration)
    squares = np.minimum(fine, ring).reshape(count, per_square, count, per_square)
    return squares.mean(axis=(1, 3))
