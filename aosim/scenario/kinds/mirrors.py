"""The kinds of deformable mirror (DM)."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from aosim.optics.aperture import quadrant_pixels
from aosim.optics.fourier import FourierGrid
from aosim.optics.mirrors import fourier_basis, karhunen_loeve
from aosim.optics.mirrors.actuators import ActuatorMirror, lit_actuators
from aosim.optics.mirrors.fourier_mirror import FourierMirror
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.scenario import pupils
from aosim.scenario.kinds.kind import UNFILTERED, Kind
from aosim.scenario.schema import Setup
from aosim.support.arrays import Array


class MirrorKind(Kind):
    """The record of a DM."""

    has_fourier_modes = False  #: the paper's, which the model needs

    def is_folded(self, setup: Setup) -> bool:
        """Whether it and the pupil have the symmetry of the fastest path."""
        return self.has_fourier_modes and setup.telescope.pupil == "circular"

    def modes(self, setup: Setup) -> int:
        """How many modes it controls."""
        raise NotImplementedError

    def sizes(self, setup: Setup) -> tuple[float, float]:
        """The bytes that its modes take, and those at the peak of making them."""
        raise NotImplementedError

    def factorise(self, grid: FourierGrid, setup: Setup) -> Mapping[str, Array]:
        """The arrays that define its modes, for a `grid` on the CPU."""
        raise NotImplementedError

    def build(
        self, grid: FourierGrid, factors: Mapping[str, Array], setup: Setup
    ) -> DeformableMirror:
        """The mirror that makes those modes."""
        raise NotImplementedError


def _too_few_pixels(setup: Setup) -> str:
    actuators = setup.mirror.actuators
    enough = math.ceil(2.5 * actuators / max(pupils.open_fraction(setup), 1e-3) ** 0.5)
    return (
        f"mirror.actuators: {actuators} across make more modes than a pupil of telescope.pixels = "
        f"{setup.telescope.pixels} can carry. Use fewer actuators, or about {enough} pixels."
    )


class _Fourier(MirrorKind):
    label, has_fourier_modes = "Fourier mirror", True

    def faults(self, setup: Setup) -> Iterator[str]:
        telescope, order = setup.telescope, setup.mirror.actuators // 2
        if self.is_folded(setup):
            room: float = quadrant_pixels(telescope.pixels, telescope.obscuration)
        else:
            room = pupils.pupil_mask(setup).sum() / 4
        if (order + 1) ** 2 > room or 2 * order >= telescope.pixels:
            yield _too_few_pixels(setup)

    def modes(self, setup: Setup) -> int:
        return (2 * (setup.mirror.actuators // 2) + 1) ** 2 - 1

    def sizes(self, setup: Setup) -> tuple[float, float]:
        whole = math.pi * self.modes(setup) * setup.telescope.pixels**2
        return (whole / 4, 3 * whole / 4) if self.is_folded(setup) else (whole, 6 * whole)

    def factorise(self, grid: FourierGrid, setup: Setup) -> Mapping[str, Array]:
        return fourier_basis.factorise(grid)

    def build(self, grid: FourierGrid, factors: Mapping[str, Array], setup: Setup) -> FourierMirror:
        return FourierMirror(grid, factors)


def _most_modes(setup: Setup) -> int:
    """Tip and tilt are made apart from the actuators, and piston is left out."""
    mirror = setup.mirror
    if max(setup.telescope.pixels, mirror.actuators) > pupils.MOST_PIXELS:
        return round(math.pi / 4 * mirror.actuators**2)
    return int(lit_actuators(pupils.pupil_mask(setup), mirror.actuators, mirror.coupling).sum()) - 1


class _Actuators(MirrorKind):
    label, keys = "actuator mirror", ("modes", "coupling", "stroke", "shift", "rotation")

    def defaults(self, setup: Setup) -> Mapping[str, Any]:
        return {"mirror.modes": setup.mirror.modes or max(2, _most_modes(setup)), **UNFILTERED}

    def faults(self, setup: Setup) -> Iterator[str]:
        if setup.telescope.pixels < 2 * (count := setup.mirror.actuators):
            yield _too_few_pixels(setup)
        if self.modes(setup) > (most := _most_modes(setup)):
            yield f"mirror.modes: {count} actuators across make only {most}. Give no more."

    def modes(self, setup: Setup) -> int:
        return setup.mirror.modes or _most_modes(setup)

    def sizes(self, setup: Setup) -> tuple[float, float]:
        count = setup.mirror.actuators**2
        return 4 * self.modes(setup) * count, (36 * count + 16 * setup.telescope.pixels) * count

    def factorise(self, grid: FourierGrid, setup: Setup) -> Mapping[str, Array]:
        keys, mask = setup.mirror, grid.pupil.mask
        return karhunen_loeve.factorise(mask, keys.actuators, keys.coupling, self.modes(setup))

    def build(
        self, grid: FourierGrid, factors: Mapping[str, Array], setup: Setup
    ) -> ActuatorMirror:
        return ActuatorMirror(grid, factors, setup.mirror.coupling, setup.mirror.stroke)


MIRRORS = {"fourier": _Fourier(), "actuators": _Actuators()}
