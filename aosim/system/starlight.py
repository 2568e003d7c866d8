"""The star's image without any turbulence: its static light, and how a drift makes that vary."""

import dataclasses

import numpy as np

from aosim.analysis.drift import Drift
from aosim.backends.cpu.device import CPU
from aosim.optics.science.camera import Images
from aosim.optics.whole_pupil import WholePupil
from aosim.results.detection import Starlight
from aosim.scenario.cases import CaseSpec
from aosim.scenario.instrument import Instrument
from aosim.support.arrays import Array
from aosim.support.cache import cached
from aosim.system import cameras
from aosim.system.loops import Loops

_DRAWS = 256  # of the drift, which give a ring's variance to a few percent
_DRAWS_AT_ONCE = 16


def _maps(instrument: Instrument) -> dict[str, Array]:
    pupil = WholePupil(CPU, instrument.pupil.mask())
    science = dataclasses.replace(instrument.science, planets=())
    star_alone = dataclasses.replace(instrument, science=science)
    camera = cameras.build_band(star_alone, pupil, cameras.build_camera)
    drawn = len(instrument.camera_wavelengths())

    def contrast(opd: Array) -> Array:
        """The contrast [image, n, m] of an OPD [image, ...] in metres."""
        paths = np.array([opd[:, None, None]] * drawn)
        images: Images = camera.allocate((len(opd), 1, 1))
        camera.expose(paths, paths[:0], images)
        return (images.intensity / images.peak[..., None, None])[:, 0, 0].astype(float)

    static = CPU.zeros(1, *pupil.folded_shape)
    squares = np.zeros((3, science.side, science.side))
    for first in range(0, _DRAWS if science.aberrations.drifting else 1, _DRAWS_AT_ONCE):
        loops = Loops([CaseSpec("", instrument)], range(first, first + _DRAWS_AT_ONCE))
        aberrations = cameras.build_aberrations(instrument, pupil, loops)
        if aberrations is None:
            break
        static = aberrations.static
        if science.aberrations.drifting:
            drift = aberrations(range(1))[0] - static
            plus = contrast(static + drift)
            minus = contrast(static - drift)
            pinned = (plus - minus) / 2  # the part that changes its sign with the drift
            own = (plus + minus) / 2
            squares += [(pinned**2).sum(axis=0), (own**2).sum(axis=0), own.sum(axis=0)]
    pinned_variance, own_square, own_mean = squares / _DRAWS
    return {
        "static": contrast(static)[0],
        "pinned_variance": pinned_variance,
        "own_variance": (own_square - own_mean**2).clip(0, None),
    }


def starlight(instrument: Instrument) -> Starlight:
    """An instrument's static light, any drift of it, and a planet's throughput."""
    science = instrument.science
    throughput = science.planet_throughput(instrument.pupil)
    if np.isnan(throughput).all():  # the user's own coronagraph is not at hand
        return Starlight(throughput, throughput, None)
    maps = cached(
        "starlight", (science, instrument.pupil, instrument.seed), lambda: _maps(instrument)
    )
    drift = None
    if science.aberrations.drifting:
        drift = Drift(maps["pinned_variance"], maps["own_variance"], science.aberrations.drift_time)
    return Starlight(maps["static"], throughput, drift)
