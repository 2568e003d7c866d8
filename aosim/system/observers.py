"""The observers that gather a batch's statistics."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from aosim.analysis.analyzer import MODAL_SPECTRUM_FRAMES, Analyzer, Sums, sum_runs
from aosim.analysis.spectra import StreamingSpectrum
from aosim.loop.stages import Block, every
from aosim.loop.timing import StageTimes
from aosim.optics.fourier import FourierGrid
from aosim.support.arrays import Array
from aosim.system.health import Health
from aosim.system.science_path import SciencePath

STREHL_BATCH = 32  # samples that share one pass over the dense modes

_STREHL_STRIDE = 47  # prime, so that it does not keep step with a round frequency


@dataclass
class Tally:
    """One case's statistics on the host, summed over realizations."""

    intensity: Sums
    peak: float
    strehl: float
    open_loop_spectrum: Array
    residual_spectrum: Array
    health: Health = field(default_factory=Health)
    history: Array = field(default_factory=lambda: np.zeros((2, 0)))  #: of `ContrastHistory`
    controllers: list[Any] = field(default_factory=list)  #: the user's own, after each realization

    def merge(self, other: "Tally") -> None:
        """Add the statistics of other realizations."""
        self.intensity.merge(other.intensity)
        self.peak += other.peak
        self.strehl += other.strehl
        self.open_loop_spectrum += other.open_loop_spectrum
        self.residual_spectrum += other.residual_spectrum
        self.health.merge(other.health)
        self.history = self.history + other.history
        self.controllers += other.controllers


class Failure(NamedTuple):
    """What stands for the `Tally` of a case whose loop diverged."""

    reason: str


class _ModalSpectra:
    """Spectra of the named Fourier modes, for `loops` = (cases, realizations)."""

    SAVED = ("_spectrum",)

    def __init__(self, grid: FourierGrid, loops: tuple[int, int], frames: int) -> None:
        self._grid = grid
        self._shape = (*loops, len(grid.modes))
        series = loops[0] * loops[1] * len(grid.modes)
        self._spectrum = StreamingSpectrum(
            grid.device, series, frames, MODAL_SPECTRUM_FRAMES, overlap=False
        )

    def add(self, vectors: Array) -> None:
        self._spectrum.add(self._grid.named_modes(vectors).reshape(len(vectors), -1))

    def finish(self) -> list[Array]:
        return sum_runs(self._grid.device, self._spectrum.finish(), self._shape)


class TurbulenceObserver:
    """The open-loop spectra, which all cases of a batch share."""

    SAVED = ("spectra",)

    def __init__(
        self, grid: FourierGrid, realizations: int, analysed: range, times: StageTimes
    ) -> None:
        self._first = analysed.start
        self._times = times
        self.spectra = _ModalSpectra(grid, (1, realizations), len(analysed))

    def pixel_frames(self, frames: range) -> list[range]:
        """The frames, among `frames`, for which it will need the turbulence as pixels."""
        return []

    def observe(self, block: Block) -> None:
        """Take the next finished block."""
        turbulence = block.turbulence
        frames = every(turbulence.frames, 1, self._first)
        if frames:
            with self._times("modal spectra"):
                self.spectra.add(turbulence.fourier[turbulence.rows(frames)])

    def flush(self) -> None:
        """Finish all that is pending, for a checkpoint or for the end."""


class _StrehlSample(NamedTuple):
    """What the Strehl ratio of some frames is worked out from, behind a filtered camera."""

    paths: Array  #: [wavelength, frame, ...]
    amplitudes: Array  #: [wavelength, frame, ...]
    drives: Array  #: [frame, case, realization, ...]
    dimming: Array  #: [frame, 1, realization]


class ScienceObserver:
    """The images, lifetimes and Strehl ratio of some cases, over their `analysed` frames."""

    SAVED = "_analyzer", "_spectra", "_peak", "_strehl"

    def __init__(
        self, path: SciencePath, realizations: int, analysed: range, times: StageTimes
    ) -> None:
        self._path = path
        self._runs = realizations
        self._analysed = analysed
        self._times = times
        cases = path.cases.stop - path.cases.start
        pixels = path.camera.side**2
        self._analyzer = Analyzer(path.device, (cases, realizations, pixels), len(analysed))
        self._spectra = _ModalSpectra(path.mirror.grid, (cases, realizations), len(analysed))
        self._peak = path.device.xp.zeros(cases)
        self._strehl = path.device.xp.zeros(cases)
        self._stride = max(1, min(_STREHL_STRIDE, len(analysed) // 64))
        self._waiting: list[_StrehlSample] = []

    def pixel_frames(self, frames: range) -> list[range]:
        """The frames, among `frames`, for which it will need the turbulence as pixels."""
        stride = self._stride if self._path.spatial_filter else 1
        return [every(frames, stride, self._analysed.start)]

    def observe(self, block: Block) -> None:
        """Image the analysed frames of the next finished block, and add them to the statistics."""
        path = self._path
        frames = every(block.turbulence.frames, 1, self._analysed.start)
        if not frames:
            return
        with self._times("coronagraph and image"):
            surfaces = path.surfaces(block, frames)
            waves = path.waves(block, frames, surfaces)
            images = path.images(block, frames, path.camera, False, waves, surfaces)
            self._peak += images.peak.sum(axis=(0, 2), dtype=np.float64)
        with self._times("lifetime analyzer"):
            self._analyzer.add(images.intensity)
        with self._times("modal spectra"):
            self._spectra.add(path.residual_waves(block.turbulence, frames, waves))
        if path.spatial_filter:  # or the image's own peak is the Strehl ratio
            self._sample_strehl(block, every(frames, self._stride, self._analysed.start))

    def _sample_strehl(self, block: Block, frames: range) -> None:
        if not frames:
            return
        path = self._path
        paths, amplitudes = path.incoming(block, frames)
        dimming = path.device.xp.broadcast_to(path.dimming(frames), (len(frames), 1, self._runs))
        self._waiting.append(_StrehlSample(paths, amplitudes, path.drives(block, frames), dimming))
        if sum(sample.drives[..., 0].size for sample in self._waiting) >= STREHL_BATCH:
            self.flush()

    def flush(self) -> None:
        """Work out the Strehl ratio of the samples that are waiting."""
        if not self._waiting:
            return
        with self._times("Strehl ratio"):
            concatenate = self._path.device.xp.concatenate
            paths = concatenate([sample.paths for sample in self._waiting], axis=1)
            amplitudes = concatenate([sample.amplitudes for sample in self._waiting], axis=1)
            drives = concatenate([sample.drives for sample in self._waiting])
            dimming = concatenate([sample.dimming for sample in self._waiting])
            strehl = self._path.strehl(paths, amplitudes, drives, dimming)
            self._strehl += strehl.sum(axis=(0, 2), dtype=np.float64)
            self._waiting.clear()

    def finish(self, open_loop_spectrum: Array) -> list[Tally]:
        """Each case's statistics, on the host."""
        fetch = self._path.device.fetch
        peaks = fetch(self._peak) / len(self._analysed)
        strehls = peaks
        if self._path.spatial_filter:
            strehls = fetch(self._strehl) / len(self._analysed[:: self._stride])
        columns = self._analyzer.finish(), peaks.tolist(), strehls.tolist(), self._spectra.finish()
        return [
            Tally(intensity, peak, strehl, open_loop_spectrum.copy(), spectrum)
            for intensity, peak, strehl, spectrum in zip(*columns, strict=True)
        ]
