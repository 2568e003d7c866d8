"""Builds the pupil and the deformable mirror (DM) that a case's keys describe."""

from collections.abc import Mapping, Sequence

from aosim.backends.cpu.device import CPU
from aosim.backends.device import Device
from aosim.optics.folded_pupil import FoldedPupil
from aosim.optics.fourier import FourierGrid
from aosim.optics.mirrors.actuators import ActuatorMirror
from aosim.optics.mirrors.dither import Dither
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.mirrors.misregistration import Placement
from aosim.optics.whole_pupil import WholePupil
from aosim.scenario import derived, kinds, pupils
from aosim.scenario.schema import Setup
from aosim.support.arrays import Array
from aosim.support.cache import cached
from aosim.support.seeds import Stream
from aosim.system.realizations import Realization, noise_keys


def mirror_inputs(setup: Setup) -> tuple[object, ...]:
    """All that the mirror's modes depend on."""
    kind, keys = kinds.mirror(setup), setup.mirror
    shape = () if kind.has_fourier_modes else (keys.actuators, keys.coupling)
    return pupils.pupil_identity(setup), keys.kind, kind.modes(setup), shape


def _grid(device: Device, setup: Setup) -> FourierGrid:
    kind = FoldedPupil if kinds.mirror(setup).is_folded(setup) else WholePupil
    return FourierGrid(kind(device, pupils.pupil_mask(setup)), derived.order(setup))


def basis_factors(setup: Setup) -> Mapping[str, Array]:
    """The arrays that define the mirror's modes. They are made on the CPU, and cached."""

    def build() -> Mapping[str, Array]:
        return kinds.mirror(setup).factorise(_grid(CPU, setup), setup)

    return cached("basis", mirror_inputs(setup), build, "Making the modes")


def build_mirror(
    device: Device, setup: Setup, factors: Mapping[str, Array] | None = None
) -> DeformableMirror:
    """A case's deformable mirror, on its pupil."""
    return kinds.mirror(setup).build(_grid(device, setup), factors or basis_factors(setup), setup)


def as_placed(mirror: DeformableMirror, realizations: Sequence[Realization]) -> DeformableMirror:
    """The calibrated mirror, with its actuators wherever each realization has moved them."""
    if not any(derived.is_misregistered(x.setup) for x in realizations):
        return mirror
    assert isinstance(mirror, ActuatorMirror)
    keys = [x.setup.mirror for x in realizations]
    return mirror.misregistered([Placement(x.shift, x.rotation) for x in keys])


def build_dither(
    setups: Sequence[Setup], mirror: DeformableMirror, realizations: Sequence[Realization]
) -> Dither | None:
    """The random signal that is added to the mirror's commands, if any case has one."""
    stream = Stream.SECOND_DITHER if setups[0].upstream else Stream.DITHER
    levels, keys = [x.mirror.dither for x in setups], noise_keys(stream, realizations)
    return Dither(mirror.grid.device, mirror.modes, levels, keys) if any(levels) else None
