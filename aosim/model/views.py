"""The views of the sky that the model follows, and the spectra between them.

The camera and each sensor see a wave of a layer in their own way. The speckle's field is a sum of
those views, each through a transfer function, so its spectra follow from those of every pair.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aosim.atmosphere.beams import Beam
from aosim.model import binning
from aosim.support.arrays import Array


class View(NamedTuple):
    """The `beams` of a camera across its band, or the one beam of a sensor."""

    beams: tuple[Beam, ...] = (Beam(),)
    is_complex: bool = False  #: whether it has the log amplitude too, as a camera's does

    def response(self, along_x: Array, along_y: Array, height: float, turn: float = 0.0) -> Array:
        """Each beam's response [beam, ...] to waves of these frequencies [1/m]."""
        see = Beam.response if self.is_complex else Beam.sensed
        return np.array([see(beam, along_x, along_y, height, turn) for beam in self.beams])


class FieldSpectra(NamedTuple):
    """A speckle field's spectra, as variances [m²].

    The first two are [point, bin], and the rest are of the layers at rest.
    """

    power: Array  #: of ⟨E E*⟩
    pseudo: Array  #: of ⟨E E⟩, which is zero for a circular field
    still: Array
    still_pseudo: Array


#: Between two views by their numbers, of which the first is not the greater.
CrossSpectra = Mapping[tuple[int, int], FieldSpectra]


def components(count: int) -> list[tuple[int, int, bool]]:
    """The real numbers that hold the spectra of `count` views: two views, and whether imaginary."""
    pairs = itertools.combinations_with_replacement(range(count), 2)
    return [(*pair, part) for pair in pairs for part in (False, True)[: 1 + (count > 1)]]


def pair_weights(
    views: Sequence[View], along: Array, across: Array, height: float, turn: float
) -> Array:
    """V₁(k) V₂(k)* and V₁(k) V₂(-k), at k and at -k, as [sign, 2, along, across, component].

    They are means over a band.
    """
    ahead, behind = (
        [x.response(s * along[:, None], s * across, height, turn) for x in views] for s in (1, -1)
    )
    listed = components(len(views))
    weights = np.empty((2, 2, len(listed), len(along), len(across)))
    for sign, (forward, opposite) in enumerate(((ahead, behind), (behind, ahead))):
        for index, (one, other, is_imaginary) in enumerate(listed):
            if not is_imaginary:
                pair = [
                    (forward[one] * x).mean(axis=0)
                    for x in (forward[other].conj(), opposite[other])
                ]
            for kind, product in enumerate(pair):
                weights[sign, kind, index] = product.imag if is_imaginary else product.real
    return np.moveaxis(weights, 2, -1)


def assemble(count: int, moving: Array, still: Array) -> CrossSpectra:
    """The spectra of each pair, from arrays [power or pseudo, component, point, ...]."""
    found: dict[tuple[int, int], FieldSpectra] = {}
    for index, (one, other, is_imaginary) in enumerate(components(count)):
        parts = [*moving[:, index], *still[:, index]]
        if is_imaginary:
            parts = [x + 1j * y for x, y in zip(found[one, other], parts, strict=True)]
        found[one, other] = FieldSpectra(*parts)
    return found


def own_spectra(cross: CrossSpectra, view: int) -> FieldSpectra:
    """The spectra of one view."""
    power, pseudo, still, still_pseudo = cross[view, view]
    return FieldSpectra(power.real.clip(0, None), pseudo, still.real, still_pseudo)


def combined(cross: CrossSpectra, transfers: Sequence[tuple[int, Array]]) -> FieldSpectra:
    """The spectra of a sum of views, each by its number and through a function [point, bin]."""
    summed: dict[int, Array] = {}
    for view, transfer in transfers:
        summed[view] = summed[view] + transfer if view in summed else transfer
    terms = []
    for (one, other), spectra in cross.items():
        if one in summed and other in summed:
            passed = summed[one] * summed[other].conj() * (1 + (one != other))
            paired = summed[one] * binning.mirrored(summed[other])
            pseudo = paired * spectra.pseudo
            if one != other:
                pseudo = pseudo + binning.mirrored(pseudo)
                paired = 2 * paired
            power = (passed * spectra.power).real
            still = (passed[:, 0] * spectra.still).real
            terms.append((power, pseudo, still, paired[:, 0] * spectra.still_pseudo))
    power, pseudo, still, still_pseudo = (sum(x[1:], x[0]) for x in zip(*terms, strict=True))
    return FieldSpectra(power.clip(0, None), pseudo, still.clip(0, None), still_pseudo)
