"""Builds a deformable mirror (DM) on its pupil."""

from collections.abc import Mapping

from aosim.backends.cpu.device import CPU
from aosim.backends.device import Device
from aosim.optics.folded_pupil import FoldedPupil
from aosim.optics.fourier import FourierGrid
from aosim.optics.mirrors.actuators import ActuatorMirror
from aosim.optics.mirrors.dither import Dither
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.mirrors.misregistration import Placement
from aosim.optics.whole_pupil import WholePupil
from aosim.scenario.instrument import Instrument
from aosim.scenario.kinds.mirrors import MirrorSpec
from aosim.scenario.pupils import PupilSpec
from aosim.support.arrays import Array
from aosim.support.cache import cached, digest
from aosim.support.seeds import Stream
from aosim.system.loops import Loops

#: The arrays that define a mirror's modes, by name.
Factors = Mapping[str, Array]


def _grid(device: Device, pupil: PupilSpec, mirror: MirrorSpec) -> FourierGrid:
    form = FoldedPupil if mirror.is_folded(pupil) else WholePupil
    return FourierGrid(form(device, pupil.mask()), mirror.order)


def basis_factors(pupil: PupilSpec, mirror: MirrorSpec) -> Factors:
    """The arrays that define a mirror's modes. They are made on the CPU, and cached."""
    mirror = mirror.as_calibrated()

    def factorise() -> Factors:
        return mirror.factorise(_grid(CPU, pupil, mirror), pupil)

    return cached("basis", (pupil, mirror), factorise, "Making the modes")


def factors_digest(factors: Factors) -> str:
    """What stands for some modes in the key of a cached result."""
    return digest(*(factors[name] for name in sorted(factors)))


def build_mirror(
    device: Device, pupil: PupilSpec, mirror: MirrorSpec, factors: Factors | None = None
) -> DeformableMirror:
    """A mirror as it was calibrated. Stored `factors` give it the very modes of earlier work."""
    return mirror.build(_grid(device, pupil, mirror), factors or basis_factors(pupil, mirror))


def as_placed(mirror: DeformableMirror, loops: Loops) -> DeformableMirror:
    """The calibrated mirror, with its actuators wherever each realization has moved them."""
    specs = [instrument.stage.mirror for instrument in loops.realizations()]
    if not any(spec.is_misregistered for spec in specs):
        return mirror
    assert isinstance(mirror, ActuatorMirror)
    return mirror.misregistered([Placement(spec.shift, spec.rotation) for spec in specs])


def dither_stream(instrument: Instrument) -> Stream:
    """The stream of random numbers that the last mirror's dither is drawn from."""
    return Stream.SECOND_DITHER if instrument.upstream else Stream.DITHER


def build_dither(loops: Loops, mirror: DeformableMirror) -> Dither | None:
    """The random signal that is added to the mirror's commands, if any case has one."""
    levels = [case.instrument.stage.mirror.dither for case in loops.cases]
    if not any(levels):
        return None
    keys = loops.noise_keys(dither_stream(loops.nominal))
    return Dither(mirror.grid.device, mirror.modes, levels, keys)
