"""The kinds of deformable mirror (DM)."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from aosim.optics import plain
from aosim.optics.aperture import quadrant_pixels
from aosim.optics.fourier import FourierGrid
from aosim.optics.mirrors import fourier_basis, karhunen_loeve
from aosim.optics.mirrors.actuators import ActuatorMirror, lit_actuators
from aosim.optics.mirrors.fourier_mirror import FourierMirror
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.propagation import pupil_coordinates
from aosim.scenario.kinds.kind import UNFILTERED, Kind
from aosim.scenario.pupils import MOST_PIXELS, PupilSpec
from aosim.scenario.schema import SecondStage
from aosim.support.arrays import Array


@dataclass(frozen=True)
class MirrorSpec(Kind):
    """The record of a deformable mirror."""

    has_fourier_modes: ClassVar[bool] = False  #: the paper's, which the model needs

    actuators: int  #: across the pupil
    stroke: float  #: m
    dither: float  #: m rms on each mode
    shift: tuple[float, float]  #: pitches
    rotation: float  #: deg

    @property
    def order(self) -> int:
        """The highest controlled frequency along each axis, in cycles per pupil."""
        return self.actuators // 2

    @property
    def fourier_modes(self) -> int:
        """How many Fourier modes the controlled region has."""
        return (2 * self.order + 1) ** 2 - 1

    @property
    def is_misregistered(self) -> bool:
        """Whether it has moved since it was calibrated."""
        return any(self.shift) or bool(self.rotation)

    def as_calibrated(self) -> "MirrorSpec":
        """The mirror as its calibration knows it: in its place, with no dither and no limit."""
        return dataclasses.replace(
            self, stroke=math.inf, dither=0.0, shift=(0.0, 0.0), rotation=0.0
        )

    def is_folded(self, pupil: PupilSpec) -> bool:
        """Whether it and the pupil have the symmetry of the fastest path."""
        return self.has_fourier_modes and pupil.is_circular

    def mode_count(self, pupil: PupilSpec) -> int:
        """How many modes it controls."""
        raise NotImplementedError

    def errors(self, pupil: PupilSpec, prefix: str) -> Iterator[str]:
        """Each reason why it cannot run. Its keys are named with the stage's `prefix`."""
        raise NotImplementedError

    def sizes(self, pupil: PupilSpec) -> tuple[float, float]:
        """The bytes that its modes take, and those at the peak of making them."""
        raise NotImplementedError

    def factorise(self, grid: FourierGrid, pupil: PupilSpec) -> Mapping[str, Array]:
        """The arrays that define its modes, for a `grid` on the CPU."""
        raise NotImplementedError

    def build(self, grid: FourierGrid, factors: Mapping[str, Array]) -> DeformableMirror:
        """The mirror that makes the modes which the `factors` define."""
        raise NotImplementedError

    def build_plain(self, mask: Array, factors: Mapping[str, Array]) -> plain.Mirror:
        """The same mirror for the plain loop, on a pupil `mask` [y, x]."""
        raise NotImplementedError

    def _too_few_pixels(self, pupil: PupilSpec, prefix: str) -> str:
        enough = math.ceil(2.5 * self.actuators / max(pupil.open_fraction(), 1e-3) ** 0.5)
        return (
            f"{prefix}mirror.actuators: {self.actuators} across make more modes than a pupil of "
            f"telescope.pixels = {pupil.pixels} can carry. Use fewer actuators, or about {enough} "
            "pixels."
        )


@dataclass(frozen=True)
class _Fourier(MirrorSpec):
    label = "Fourier mirror"
    has_fourier_modes = True

    def errors(self, pupil: PupilSpec, prefix: str) -> Iterator[str]:
        if self.is_folded(pupil):
            room: float = quadrant_pixels(pupil.pixels, pupil.obscuration)
        else:
            room = pupil.mask().sum() / 4
        if (self.order + 1) ** 2 > room or 2 * self.order >= pupil.pixels:
            yield self._too_few_pixels(pupil, prefix)
        if self.is_misregistered:
            key = "shift" if any(self.shift) else "rotation"
            yield (
                f"{prefix}mirror.{key}: the {self.label} has no actuators to move. Set "
                f'{prefix}mirror.kind to "actuators".'
            )

    def mode_count(self, pupil: PupilSpec) -> int:
        return self.fourier_modes

    def sizes(self, pupil: PupilSpec) -> tuple[float, float]:
        whole = math.pi * self.fourier_modes * pupil.pixels**2
        if self.is_folded(pupil):
            return whole / 4, 3 * whole / 4
        return whole, 6 * whole

    def factorise(self, grid: FourierGrid, pupil: PupilSpec) -> Mapping[str, Array]:
        return fourier_basis.factorise(grid)

    def build(self, grid: FourierGrid, factors: Mapping[str, Array]) -> FourierMirror:
        return FourierMirror(grid, factors)

    def build_plain(self, mask: Array, factors: Mapping[str, Array]) -> plain.Mirror:
        return plain.Mirror(mask, plain.fourier_modes(mask, self.order), np.eye(self.fourier_modes))


@dataclass(frozen=True)
class _Actuators(MirrorSpec):
    label = "actuator mirror"
    keys = "modes", "coupling", "stroke", "shift", "rotation"

    modes: int | None
    coupling: float

    @classmethod
    def defaults(cls, tables: SecondStage, pupil: PupilSpec) -> Mapping[str, Any]:
        modes = cls.from_table(tables.mirror).mode_count(pupil)
        return {"mirror.modes": max(2, modes), **UNFILTERED}

    def _most_modes(self, pupil: PupilSpec) -> int:
        """How many modes the lit actuators can make. Piston is left out."""
        if max(pupil.pixels, self.actuators) > MOST_PIXELS:
            return round(math.pi / 4 * self.actuators**2)
        return int(lit_actuators(pupil.mask(), self.actuators, self.coupling).sum()) - 1

    def errors(self, pupil: PupilSpec, prefix: str) -> Iterator[str]:
        if pupil.pixels < 2 * self.actuators:
            yield self._too_few_pixels(pupil, prefix)
        most = self._most_modes(pupil)
        if self.mode_count(pupil) > most:
            yield (
                f"{prefix}mirror.modes: {self.actuators} actuators across make only {most}. Give "
                "no more."
            )

    def mode_count(self, pupil: PupilSpec) -> int:
        return self.modes or self._most_modes(pupil)

    def sizes(self, pupil: PupilSpec) -> tuple[float, float]:
        count = self.actuators**2
        return 4 * self.mode_count(pupil) * count, (36 * count + 16 * pupil.pixels) * count

    def factorise(self, grid: FourierGrid, pupil: PupilSpec) -> Mapping[str, Array]:
        modes = self.mode_count(pupil)
        return karhunen_loeve.factorise(grid.pupil.mask, self.actuators, self.coupling, modes)

    def build(self, grid: FourierGrid, factors: Mapping[str, Array]) -> ActuatorMirror:
        return ActuatorMirror(grid, factors, self.coupling, self.stroke)

    def build_plain(self, mask: Array, factors: Mapping[str, Array]) -> plain.Mirror:
        # The last three drives are those of the tip-tilt stage: a piston, and ramps in x and y.
        rows, columns = np.divmod(factors["entries"][:-3], self.actuators + 2)
        lit = rows * self.actuators + columns
        ramps = np.meshgrid(pupil_coordinates(len(mask)), pupil_coordinates(len(mask)))
        stage = np.array([np.ones(mask.shape), *ramps])

        def influence(shift: complex, rotation: float) -> Array:
            grid = len(mask), self.actuators, self.coupling
            return np.vstack([plain.influence_functions(*grid, shift, rotation)[lit], stage])

        stroke = np.append(np.full(len(lit), self.stroke), np.full(len(stage), math.inf))
        moved = influence(complex(*self.shift), self.rotation)
        return plain.Mirror(
            mask, influence(0j, 0.0), factors["drives"].astype(float), stroke, moved
        )


MIRRORS: dict[str, type[MirrorSpec]] = {"fourier": _Fourier, "actuators": _Actuators}
