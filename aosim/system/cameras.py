"""Builds the science path: the NCPA, the coronagraph with its camera, and the detector."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from aosim.backends.device import Device
from aosim.optics.folded_pupil import FoldedPupil
from aosim.optics.pupil import Pupil
from aosim.optics.science.aberrations import Aberrations
from aosim.optics.science.band_camera import Band, Channel
from aosim.optics.science.camera import Camera
from aosim.optics.science.detector import Detector
from aosim.optics.science.folded_camera import FoldedCamera
from aosim.optics.science.general_camera import GeneralCamera
from aosim.optics.science.pixel_camera import PixelCamera, pixel_nodes
from aosim.results.planets import planet_map
from aosim.scenario import band, derived, kinds, pupil_maps, pupils, sky
from aosim.scenario.schema import Setup
from aosim.support.arrays import Array
from aosim.support.seeds import Stream, stream_keys
from aosim.system.atmosphere import unresolved
from aosim.system.realizations import Realization, noise_keys, of_each_loop

_DIMMEST = 10  # rad²: nothing is left by then, and fainter images would underflow


def build_camera(setup: Setup, pupil: Pupil, axis: Array | None = None) -> Camera:
    """A case's coronagraph and camera, in the fastest form that suits them.

    It samples the image at the pixels' centres, or at another symmetric `axis` [λ/D].
    """
    science, kind = setup.science, kinds.coronagraph(setup)
    axis = derived.separations(setup) if axis is None else axis
    planets = planet_map(setup, axis) if science.planets else None
    if isinstance(pupil, FoldedPupil) and derived.has_plain_image(setup):
        return FoldedCamera(pupil, science.wavelength, axis, kind.blocks_star, planets)
    return GeneralCamera(pupil, science.wavelength, axis, kind.build(pupil.device, setup), planets)


def build_aberrations(
    setup: Setup, pupil: Pupil, realizations: Sequence[Realization]
) -> Aberrations | None:
    """A case's non-common-path aberrations (NCPA), if it has any.

    The static part is the instrument's, so all realizations share it.
    """
    given = setup.aberrations
    if not (given.static + given.drifting or given.file):
        return None
    static_key = stream_keys(setup.seed, [(int(Stream.STATIC_ABERRATION),)])
    drift = (
        given.drifting,
        given.drift_time * setup.loop.rate,
        noise_keys(Stream.DRIFT, realizations),
    )
    return Aberrations(
        pupil, given.exponent, given.static, static_key, *drift, pupil_maps.static_map(setup)
    )


def build_detector(
    setups: Sequence[Setup], group: slice, realizations: Sequence[Realization]
) -> Detector | None:
    """The science detector, if any, of a `group` of cases that are imaged together."""
    first, exposure = setups[group][0], setups[group][0].detector.exposure
    if exposure is None:
        return None
    peaks = of_each_loop(lambda x: derived.star_peak(x, strehl=1), setups, realizations)[group]
    if first.revision > 1:  # a ragged circle's own area, or it would pass more than all the light
        peaks *= pupils.pupil_mask(first).mean() / (np.pi / 4 * pupils.open_fraction(first))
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


def build_dimming(
    setup: Setup, device: Device, realizations: Sequence[Realization]
) -> Callable[[range], Array]:
    """The share [frame or 1, 1, realization] of the light that stays in the image.

    Turbulence that is finer than the grid scatters the share 1 - exp(-σ²) beyond the image
    (Maréchal), for its phase variance σ². That dims the peak and the speckles alike.
    """

    ratios, weights = np.array([colour[1:] for colour in band.colours(setup)]).T

    def dimming(frames: range) -> Array:
        variances = np.array([unresolved(x.setup, frames) for x in realizations]).T[:, None]
        phase = variances[..., None] * (2 * np.pi / setup.science.wavelength * ratios) ** 2
        return device.upload((np.exp(-phase.clip(0, _DIMMEST)) @ weights).astype(np.float32))

    steady = dimming(range(1))
    return dimming if setup.atmosphere.changes else lambda frames: steady


def _pixel_camera(setup: Setup, pupil: Pupil, axis: Array) -> Camera:
    nodes, weights = pixel_nodes(axis, pupil.pixels)
    return PixelCamera(build_camera(setup, pupil, nodes), weights)


def build_bands(setup: Setup, pupil: Pupil) -> tuple[Band, Band | None]:
    """A case's cameras over its band.

    The first samples the image. The second is for a detector, and takes means over its pixels.
    """
    axis, drawn = derived.separations(setup), sky.camera_wavelengths(setup)

    def cameras(build: Callable[[Setup, Pupil, Array], Camera]) -> Band:
        channels = [
            Channel(build(alone, pupil, axis * ratio), alone.science.wavelength, weight)
            for alone, ratio, weight in band.colours(setup)
        ]
        return Band(pupil, channels, drawn)

    has_pixels = setup.detector.exposure is not None and setup.revision > 1
    return cameras(build_camera), cameras(_pixel_camera) if has_pixels else None
