"""Builds the science path: the NCPA, the coronagraph with its camera, and the detector."""

import itertools
from collections.abc import Iterator, Sequence

from aosim.optics.folded_pupil import FoldedPupil
from aosim.optics.pupil import Pupil
from aosim.optics.science.aberrations import Aberrations
from aosim.optics.science.camera import Camera
from aosim.optics.science.detector import Detector
from aosim.optics.science.folded_camera import FoldedCamera
from aosim.optics.science.general_camera import GeneralCamera
from aosim.results.planets import planet_map
from aosim.scenario import derived, kinds
from aosim.scenario.schema import Setup
from aosim.seeds import Stream, stream_keys
from aosim.system.realizations import Realization, noise_keys, of_each_loop


def build_camera(setup: Setup, pupil: Pupil) -> Camera:
    """A case's coronagraph and camera, in the fastest form that suits them."""
    science, kind = setup.science, kinds.coronagraph(setup)
    planets = planet_map(setup) if science.planets else None
    if isinstance(pupil, FoldedPupil) and derived.has_plain_image(setup):
        image = science.wavelength, derived.reach(setup), science.sampling
        return FoldedCamera(pupil, *image, kind.blocks_star, planets)
    axis, coronagraph = derived.separations(setup), kind.build(pupil.device, setup)
    return GeneralCamera(pupil, science.wavelength, axis, coronagraph, planets)


def build_aberrations(
    setup: Setup, pupil: Pupil, realizations: Sequence[Realization]
) -> Aberrations | None:
    """A case's non-common-path aberrations (NCPA), if it has any.

    The static part is the instrument's, so all realizations share it.
    """
    given = setup.aberrations
    if not given.static + given.drifting:
        return None
    static_key = stream_keys(setup.seed, [(int(Stream.STATIC_ABERRATION),)])
    drift = (
        given.drifting,
        given.drift_time * setup.loop.rate,
        noise_keys(Stream.DRIFT, realizations),
    )
    return Aberrations(pupil, given.exponent, given.static, static_key, *drift)


def build_detector(
    setups: Sequence[Setup], group: slice, realizations: Sequence[Realization]
) -> Detector | None:
    """The science detector, if there is one, for a `group` of a batch's cases that are imaged
    together.
    """
    first, exposure = setups[group][0], setups[group][0].detector.exposure
    if exposure is None:
        return None
    peaks = of_each_loop(lambda x: derived.star_peak(x, strehl=1), setups, realizations)[group]
    keys = noise_keys(Stream.SCIENCE_NOISE, realizations)
    return Detector(peaks * exposure / first.science.sampling**2, first.detector.read_noise, keys)


def observing_inputs(setup: Setup) -> str:
    """All that a case's images and recording depend on.

    Neighbouring cases that agree in this can be imaged and recorded together.
    """
    return repr((setup.science, setup.record, setup.aberrations, setup.detector))


def imaged_together(setups: Sequence[Setup], kind: str) -> Iterator[slice]:
    """The groups of cases that share a camera on that `kind` of device.

    Apart, cases keep more of a CPU's cores busy; together, they need fewer of a GPU's launches.
    """
    start = 0
    for _, alike in itertools.groupby(setups, observing_inputs):
        count = len(list(alike))
        size = count if kind == "gpu" else 1
        yield from (slice(first, first + size) for first in range(start, start + count, size))
        start += count
