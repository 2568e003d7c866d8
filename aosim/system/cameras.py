"""Builds a science arm: its aberrations, its coronagraph with a camera, and its detector."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from aosim.backends.device import Device
from aosim.optics.folded_pupil import FoldedPupil
from aosim.optics.mirrors.mirror import DeformableMirror
from aosim.optics.pupil import Pupil
from aosim.optics.science.aberrations import Aberrations
from aosim.optics.science.band_camera import Band, Channel
from aosim.optics.science.camera import Camera, unresolved_dimming
from aosim.optics.science.coronagraphs import low_rank
from aosim.optics.science.detector import Detector
from aosim.optics.science.folded_camera import FoldedCamera
from aosim.optics.science.general_camera import GeneralCamera
from aosim.optics.science.low_rank_camera import LowRankCamera
from aosim.optics.science.pixel_camera import PixelCamera, pixel_nodes
from aosim.scenario.cases import CaseSpec
from aosim.scenario.instrument import Instrument
from aosim.scenario.pupils import PupilSpec
from aosim.scenario.science_arm import ScienceArm
from aosim.support.arrays import Array
from aosim.support.seeds import Stream, stream_keys
from aosim.system.loops import Loops
from aosim.system.science_path import SciencePath


def build_camera(
    science: ScienceArm, shape: PupilSpec, pupil: Pupil, axis: Array | None = None
) -> Camera:
    """A coronagraph and its camera at one wavelength, in the fastest form that suits them.

    It samples the image at the pixels' centres, or at another symmetric `axis` [λ/D].
    """
    if axis is None:
        axis = science.separations()
    planets = science.planet_map(shape, axis) if science.planets else None
    if isinstance(pupil, FoldedPupil) and science.has_plain_image(shape):
        blocks_star = science.coronagraph.blocks_star
        return FoldedCamera(pupil, science.wavelength, axis, blocks_star, planets)
    coronagraph = science.build_coronagraph(pupil.device, shape)
    form = low_rank(coronagraph) if pupil.device.kind == "cpu" else None
    if form is not None:
        return LowRankCamera(pupil, science.wavelength, axis, form, planets)
    return GeneralCamera(pupil, science.wavelength, axis, coronagraph, planets)


def _pixel_camera(science: ScienceArm, shape: PupilSpec, pupil: Pupil, axis: Array) -> Camera:
    nodes, weights = pixel_nodes(axis, pupil.pixels)
    return PixelCamera(build_camera(science, shape, pupil, nodes), weights)


def build_band(instrument: Instrument, pupil: Pupil, build: Callable[..., Camera]) -> Band:
    """The cameras that `build` makes, one for each colour of the instrument's band."""
    axis = instrument.science.separations()
    channels = [
        Channel(build(arm, instrument.pupil, pupil, axis * ratio), arm.wavelength, weight)
        for arm, ratio, weight in instrument.science.colours()
    ]
    return Band(pupil, channels, instrument.camera_wavelengths())


def build_aberrations(instrument: Instrument, pupil: Pupil, loops: Loops) -> Aberrations | None:
    """An instrument's non-common-path aberrations (NCPA) in some loops, if it has any.

    The static part is the instrument's, so all realizations share it.
    """
    aberrations = instrument.science.aberrations
    if not aberrations.are_present:
        return None
    return Aberrations(
        pupil,
        exponent=aberrations.exponent,
        static=aberrations.static,
        static_key=stream_keys(instrument.seed, [(int(Stream.STATIC_ABERRATION),)]),
        drifting=aberrations.drifting,
        drift_frames=aberrations.drift_time * instrument.stage.rate,
        drift_keys=loops.noise_keys(Stream.DRIFT),
        measured=aberrations.measured(instrument.pupil),
    )


def build_dimming(
    science: ScienceArm, device: Device, realizations: Sequence[Instrument]
) -> Callable[[range], Array]:
    """The share [frame or 1, 1, realization] of the light that stays in the image.

    The rest is scattered beyond it by the paths that are finer than the grid.
    """
    ratios, weights = np.array([(x.ratio, x.weight) for x in science.colours()]).T

    def dimming(frames: range) -> Array:
        variances = np.array([x.unimaged_variance(frames) for x in realizations]).T[:, None]
        shares = unresolved_dimming(variances[..., None], science.wavelength, ratios)
        return device.upload((shares @ weights).astype(np.float32))

    if realizations[0].sky.changes:
        return dimming
    steady = dimming(range(1))
    return lambda frames: steady


def build_science_path(loops: Loops, group: slice, mirror: DeformableMirror) -> SciencePath:
    """The path from the mirror to the image, for a `group` of cases that are imaged together."""
    instrument = loops.cases[group.start].instrument
    science = instrument.science
    pupil = mirror.grid.pupil
    pixel_camera = None
    if science.detector is not None:
        pixel_camera = build_band(instrument, pupil, _pixel_camera)
    return SciencePath(
        cases=group,
        mirror=mirror,
        spatial_filter=science.spatial_filter,
        aberrations=build_aberrations(instrument, pupil, loops),
        dimming=build_dimming(science, pupil.device, loops.realizations()),
        camera=build_band(instrument, pupil, build_camera),
        pixel_camera=pixel_camera,
    )


def build_detector(loops: Loops, group: slice) -> Detector | None:
    """The science detector, if any, of a `group` of cases that are imaged together."""
    instrument = loops.cases[group.start].instrument
    science = instrument.science
    if science.detector is None:
        return None
    peaks = loops.of_each(lambda x: x.star_peak(strehl=1))[group]
    # A ragged circle's own area, or it would pass more than all the light.
    peaks *= instrument.pupil.mask().mean() / (np.pi / 4 * instrument.pupil.open_fraction())
    photons = peaks * science.detector.exposure / science.sampling**2
    return Detector(photons, science.detector.read_noise, loops.noise_keys(Stream.SCIENCE_NOISE))


def observed_part(case: CaseSpec) -> str:
    """All that a case's images and recording depend on, as text by which cases can be sorted.

    Neighbouring cases that agree in this can be imaged and recorded together.
    """
    return repr((case.instrument.science, case.record))


def imaged_together(cases: Sequence[CaseSpec], kind: str) -> Iterator[slice]:
    """The groups of cases that share a camera on that `kind` of device.

    Apart, cases keep more of a CPU's cores busy. Together, they need fewer of a GPU's launches.
    """
    start = 0
    for _, alike in itertools.groupby(cases, observed_part):
        count = len(list(alike))
        size = count if kind == "gpu" else 1
        yield from (slice(first, first + size) for first in range(start, start + count, size))
        start += count
