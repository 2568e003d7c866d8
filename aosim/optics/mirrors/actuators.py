"""A mirror of actuators on a square grid, with a separate stage for tip and tilt.

Its "drive" is a square of side actuators + 2. The actuators come first on each axis, and then a
constant and a ramp, so that one separable product makes the whole shape.
"""

import copy
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from aosim.backends.cpu.actuators import BandedSurface
from aosim.backends.cpu.simd import WIDE
from aosim.backends.device import Factor, Matrix, Rounded, Submatrix, rounded
from aosim.loop.stages import Block
from aosim.optics.fourier import FourierGrid
from aosim.optics.mirrors.mirror import damped_fit
from aosim.optics.mirrors.misregistration import MovedActuators, Placement
from aosim.optics.propagation import pupil_coordinates, separable_product
from aosim.optics.whole_pupil import WholePupil
from aosim.support.arrays import Array, stacked

_MODES_AT_ONCE = 64
_LOW_MODES = 96
_LEAST_LIGHT = 0.05  # of the best-lit actuator's; one that gets less would need a huge stroke


def influence_profiles(pixels: int, actuators: int, coupling: float) -> Array:
    """The influence functions [pixel, actuators + 2] along one axis, and then 1 and x.

    Each is the Gaussian coupling ** (distance / pitch)². The outer actuators are on the pupil's
    edge.
    """
    x = pupil_coordinates(pixels)
    pitches = (x[:, None] + 0.5) * (actuators - 1) - np.arange(actuators)
    gaussians = coupling ** np.minimum(pitches**2, 400)
    gaussians[gaussians < 1e-9] = 0  # numbers near underflow are very slow to multiply
    return np.column_stack([gaussians, np.ones(pixels), x])


def lit_actuators(mask: Array, actuators: int, coupling: float) -> Array:
    """A map [y, x] that is true for the actuators that get enough light to be driven."""
    squares = influence_profiles(len(mask), actuators, coupling)[:, :actuators] ** 2
    light = squares.T @ mask @ squares
    return light >= _LEAST_LIGHT * light.max()


class ActuatorMirror:
    """A deformable mirror (DM) of actuators, controlled in Karhunen-Loève modes.

    No actuator moves the path by more than `stroke` [m] either way.
    """

    def __init__(
        self,
        grid: FourierGrid,
        factors: Mapping[str, Array],
        coupling: float,
        stroke: float = math.inf,
    ) -> None:
        assert isinstance(grid.pupil, WholePupil)
        self.grid = grid
        self._pupil = grid.pupil
        device = grid.device
        profiles = factors["profiles"]
        drives = factors["drives"]
        self._side = profiles.shape[1]
        self._coupling = coupling
        self.modes = drives.shape[1]
        self.fourier_size = grid.size
        self.drive_size = self._side**2
        self.is_limited = stroke < math.inf
        self.is_misregistered = False
        self._moved: MovedActuators | None = None
        matrix = Submatrix(factors["entries"], np.arange(self.modes), drives)
        self._factor = Factor((self.drive_size, self.modes), [matrix])
        self._to_drive = self._in_the_loop = device.matrix(self._factor)
        self._from_drive = device.matrix(self._factor.transposed())
        self._profiles = device.upload(profiles)
        self._transposed = device.upload(profiles.T)
        self._banded = None
        if device.kind == "cpu" and len(profiles) >= WIDE:
            self._banded = BandedSurface(profiles, self._pupil.weight)
        limits = np.full((self._side, self._side), np.inf, np.float32)
        limits[:-2, :-2] = stroke
        self._limits = device.upload(-limits.ravel()), device.upload(limits.ravel())

    def misregistered(self, places: Sequence[Placement]) -> "ActuatorMirror":
        """This mirror with its actuators moved in each realization. Only its `surface` knows."""
        twin = copy.copy(self)
        grid = (self._pupil.pixels, self._side - 2)
        twin._moved = MovedActuators(self.grid.device, *grid, self._coupling, places)
        twin.is_misregistered = True
        return twin

    def _drives(self) -> Array:
        """Each mode's drive, as [entry, mode] on the host."""
        drives = np.zeros((self.drive_size, self.modes), np.float32)
        ((entries, _, values),) = self._factor.submatrices
        drives[entries] = values
        return drives

    def rounded_modes(self) -> Rounded:
        """The matrix from commands to a drive, in 8 bits but for the low modes, which carry
        microns.
        """
        return rounded(self._drives(), by_row=False, kept=min(_LOW_MODES, self.modes // 2))

    def with_rounded_modes(self) -> "ActuatorMirror":
        """This mirror, but that `move` uses the `rounded_modes`."""
        twin = copy.copy(self)
        twin._in_the_loop = self.grid.device.rounded_matrix(self.rounded_modes())
        return twin

    def move(self, block: Block, step: slice) -> None:
        """Fill `drive`, and move what cannot be made from `command` to `excess`."""
        command = block.command[step]
        drive = block.drive[step]
        self._in_the_loop.apply(command, drive)
        if block.excess is not None:
            xp = self.grid.device.xp
            reached = xp.minimum(xp.maximum(drive, self._limits[0]), self._limits[1])
            lost = drive - reached
            excess = block.excess[step.start + 1 : step.stop + 1]
            if self.grid.device.kind == "cpu" and not lost.any():  # a GPU would stall on the test
                excess[...] = 0
            else:
                excess[...] = self.coefficients(self._surface(lost, None))
                command -= excess
                drive[...] = reached

    def waves(self, drive: Array, surface: Array | None = None, out: Array | None = None) -> Array:
        """The Fourier vectors of the true shapes. Pass their `surface` if it is at hand."""
        if out is None:
            out = self.grid.device.empty(*drive.shape[:-1], self.grid.size)
        step = self.grid.device.chunk_frames(drive[0, ..., 0].size * self._pupil.pixels**2)
        for rows in (slice(start, start + step) for start in range(0, len(drive), step)):
            self.grid.analyse(
                self.surface(drive[rows]) if surface is None else surface[rows], out[rows]
            )
        return out

    def drive(self, commands: Array) -> Array:
        """What the `commands` ask of the actuators, whatever their stroke."""
        return self._to_drive.apply(commands)

    def _surface(self, drive: Array, moved: MovedActuators | None) -> Array:
        squares = drive.reshape(-1, self._side, self._side)
        shape = *drive.shape[:-1], *self._pupil.folded_shape
        if moved is None and self._banded is not None:
            return self._banded(np.ascontiguousarray(squares, np.float32)).reshape(shape)
        if moved is None:
            images = separable_product(self._profiles, squares, self._transposed)
        else:  # tip and tilt have a stage of their own
            images = moved(squares[:, :-2, :-2])
            images += separable_product(
                self._profiles[:, -2:], squares[:, -2:, -2:], self._transposed[-2:]
            )
        return self._pupil.fold(images).reshape(shape)

    def surface(self, drive: Array) -> Array:
        """The shapes that a `drive` [..., realization, entry] truly makes, in folded form."""
        return self._surface(drive, self._moved)

    def shape(self, commands: Array) -> Array:
        """The OPD [m] that `commands` [..., mode] make as calibrated, in folded form."""
        return self._surface(self.drive(commands), None)

    @functools.cached_property
    def _waves(self) -> Submatrix:
        """The Fourier vector of each mode, without its padding."""
        device = self.grid.device
        vectors = device.empty(self.modes, self.grid.size)
        for start in range(0, self.modes, _MODES_AT_ONCE):
            rows = vectors[start : start + _MODES_AT_ONCE]
            units = np.eye(len(rows), self.modes, start, np.float32)
            self.grid.analyse(self.shape(device.upload(units)), rows)
        values = device.fetch(vectors).T
        used = np.flatnonzero(values.any(axis=1))
        return Submatrix(used, np.arange(self.modes), values[used])

    @functools.cached_property
    def _to_waves(self) -> Matrix:
        return self.grid.device.matrix(Factor((self.grid.size, self.modes), [self._waves]))

    def fourier(self, commands: Array, out: Array | None = None) -> Array:
        """The Fourier vectors of the shapes that `commands` make as calibrated."""
        return self._to_waves.apply(commands, out)

    def fitting(self, damping: float) -> Matrix:
        """The damped least-squares matrix from Fourier vectors to commands."""
        fit = damped_fit(self._waves.transposed(), self.grid.fill, damping)
        return self.grid.device.matrix(Factor((self.modes, self.grid.size), [fit]))

    def heights(self) -> Array:
        """Each mode's path at the actuators, as [y, x, mode] on the host. Unlit ones have 0."""
        count = self._side - 2
        squares = self._drives().astype(float).reshape(self._side, self._side, -1)
        places = np.arange(count)
        gaussians = self._coupling ** ((places[:, None] - places) ** 2)
        profiles = np.column_stack([gaussians, np.ones(count), places / (count - 1) - 0.5])
        heights = np.einsum("ya,xb,abm->yxm", profiles, profiles, squares, optimize=True)
        return heights * squares[:-2, :-2].any(axis=2, keepdims=True)

    def coefficients(self, opd: Array) -> Array:
        """The projection [..., mode] of an OPD [m] on the modes."""
        weighted = self._pupil.weighted(opd.reshape(-1, *opd.shape[-2:]))
        means = separable_product(self._transposed, weighted, self._profiles)
        return self._from_drive.apply(means.reshape(*opd.shape[:-3], self.drive_size))

    def filtered_coefficients(self, vectors: Array, out: Array | None = None) -> Array:
        """The projection [..., mode] of the low-pass filtered OPD with these Fourier vectors."""
        opd = self.grid.device.empty(*vectors.shape[:-1], *self._pupil.folded_shape)
        self.grid.low_pass(vectors, opd)
        if out is None:
            return self.coefficients(opd)
        stacked(out, 1)[...] = stacked(self.coefficients(opd), 1)
        return out
