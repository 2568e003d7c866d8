"""The points of the image at which the model is worked out.

Without scintillation, a point stands for its twin across the star too, which has the same
statistics.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aosim.optics.fourier import mode_table
from aosim.support.arrays import Array

_Frequency = tuple[float, float]


class Points(NamedTuple):
    """The points of the image that the model works out, and what each stands for."""

    positions: Array  #: [point, (m, n)], with the modes' own frequencies first
    modes: int  #: how many of them are frequencies of the mirror
    owners: Array  #: [point], the frequency whose controller acts on it, or -1 for none
    pixels: Array  #: [n, m], each pixel's point, or -1 for none


def half_plane(m: float, n: float) -> _Frequency:
    """The one of a frequency and its opposite that the modes are named after."""
    return (m, n) if n > 0 or (n == 0 and m >= 0) else (-m, -n)


def _nearest_mode(m: float, n: float) -> _Frequency:
    scale = max(1, 1 / max(abs(m), abs(n), 1e-9))  # piston is no mode
    nearest = np.copysign(np.ceil(np.abs([m, n]) * scale - 0.5), [m, n])
    return half_plane(*nearest.tolist())


def choose_points(
    order: int,
    axis: Array,
    beyond: bool,
    chosen: Sequence[tuple[int, int]] | None,
    is_symmetric: bool = True,
) -> Points:
    """The points for an image with this `axis` [λ/D], and a mirror that controls frequencies up to
    `order`.

    `beyond` takes in the pixels outside the controlled region, and `chosen` keeps only some modes.
    """
    frequencies = [(m, n) for m, n in mode_table(order)[::2, :2].tolist()]
    if chosen is not None:
        wanted = {half_plane(*mode) for mode in chosen}
        frequencies = [frequency for frequency in frequencies if frequency in wanted]
    modes: dict[_Frequency, int] = {frequency: i for i, frequency in enumerate(frequencies)}
    index = dict(modes)
    pixels = np.full((len(axis), len(axis)), -1)
    for row, n in enumerate(axis.tolist()):
        for column, m in enumerate(axis.tolist()):
            place = round(m, 9), round(n, 9)
            point = half_plane(*place)
            is_inside = 0 < max(map(abs, point)) <= order + 0.5
            if point in modes or (chosen is None and (is_inside or (beyond and any(point)))):
                pixels[row, column] = index.setdefault(point if is_symmetric else place, len(index))
    owners = np.array([modes.get(_nearest_mode(*point), -1) for point in index])
    return Points(np.array(list(index), float), len(modes), owners, pixels)
