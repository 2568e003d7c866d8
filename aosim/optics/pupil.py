"""What every form of the telescope's pupil offers."""

from typing import Any, Protocol

import numpy as np

from aosim.backends.device import Device
from aosim.support.arrays import Array


class Pupil(Protocol):
    """The telescope's pupil, and the form in which images on it are kept.

    That is an image's folded form, [part, y, x]. `FoldedPupil` has four parts, one for each
    symmetry in x and y, which makes every matrix four times smaller. `WholePupil` has one.
    """

    device: Device
    mask: Array  #: [y, x] on the host: each pixel's open share, which is the field's amplitude
    pixels: int  #: across the diameter
    area: float  #: in pixels
    coordinates: Array  #: of a part's rows and columns, in diameters from the centre
    weight: Array  #: on the host: the share of each pixel of a part in a mean over the pupil
    folded_shape: tuple[int, ...]

    def fold(self, images: Array, out: Array | None = None) -> Array:
        """The folded form of `images` [..., y, padded x], masked and less their mean."""

    def unfold(self, folded: Array) -> Array:
        """Whole images [..., y, x] from their folded form."""

    def mean_square(self, folded: Array) -> Array:
        """The mean square of each image over the pupil."""

    def averaging_tables(self, waves: Array) -> Any:
        """What `analyse` needs, from the output of `waves`."""

    def synthesis_tables(self, waves: Array, scale: float) -> tuple[Array, Array]:
        """The left and right factors for `synthesise`, times `scale`."""

    def analyse(self, tables: Any, folded: Array, out: Array) -> None:
        """Write each image's mean times each 2-D wave to `out` [image, sector, n, padded m]."""

    def synthesise(self, tables: tuple[Array, Array], vectors: Array, out: Array) -> None:
        """Write the sums of 2-D waves with the coefficients `vectors` to `out`, in folded form."""

    def waves(self, frequencies: Array) -> Array:
        """Cosines and sines [2, frequency, coordinate], for frequencies in cycles per pupil."""
        angle = 2 * np.pi * np.outer(frequencies, self.coordinates)
        return np.stack([np.cos(angle), np.sin(angle)])
