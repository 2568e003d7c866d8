"""The observers that gather a batch's statistics."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from aosim.analysis.analyzer import Analyzer, Sums, sum_runs
from aosim.analysis.spectra import StreamingSpectrum
from aosim.loop.stages import Block, every
from aosim.loop.timing import StageTimes
from aosim.optics.fourier import FourierGrid
from aosim.support.arrays import Array
from aosim.system.health import Health
from aosim.system.science_path import SciencePath

MODAL_SPECTRUM_FRAMES = 2048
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
        is_whole = self.history.shape == other.history.shape  # an earlier release kept none
        self.history = self.history + other.history if is_whole else np.zeros((2, 0))
        self.controllers += other.controllers


class Failure(NamedTuple):
    """What stands for the `Tally` of a case whose loop diverged."""

    reason: str


class _ModalSpectra:
    """Spectra of the named Fourier modes, for `loops` = (cases, realizations)."""

    SAVED = ("_spectrum",)

    def __init__(self, grid: FourierGrid, loops: tuple[int, int], frames: int) -> None:
        self._grid, self._shape = grid, (*loops, len(grid.modes))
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
        self._first, self._times = analysed.start, times
        self.spectra = _ModalSpectra(grid, (1, realizations), len(analysed))

    def pixel_frames(self, frames: range) -> list[range]:
        """Those of `frames` for which it will need the turbulence as pixels."""
        return []

    def observe(self, block: Block) -> None:
        """Take the next finished block."""
        turbulence = block.turbulence
        if frames := every(turbulence.frames, 1, self._first):
            with self._times("modal spectra"):
                self.spectra.add(turbulence.fourier[turbulence.rows(frames)])

    def flush(self) -> None:
        """Finish all that is pending, for a checkpoint or for the end."""
        pass


class ScienceObserver:
    """The images, lifetimes and Strehl ratio of some cases, over their `analysed` frames."""

    SAVED = "_analyzer", "_spectra", "_peak", "_strehl"

    def __init__(
        self, path: SciencePath, realizations: int, analysed: range, times: StageTimes
    ) -> None:
        self._path, self._analysed, self._times = path, analysed, times
        device, loops = path.device, (path.cases.stop - path.cases.start, realizations)
        self._analyzer = Analyzer(device, (*loops, path.camera.side**2), len(analysed))
        self._spectra = _ModalSpectra(path.mirror.grid, loops, len(analysed))
        self._peak, self._strehl = device.xp.zeros((2, loops[0]))
        self._runs = realizations
        self._stride = max(1, min(_STREHL_STRIDE, len(analysed) // 64))
        self._waiting: list[tuple[Array, ...]] = []

    def pixel_frames(self, frames: range) -> list[range]:
        """Those of `frames` for which it will need the turbulence as pixels."""
        stride = self._stride if self._path.spatial_filter else 1
        return [every(frames, stride, self._analysed.start)]

    def observe(self, block: Block) -> None:
        """Take the next finished block."""
        path, times = self._path, self._times
        frames = every(block.turbulence.frames, 1, self._analysed.start)
        if not frames:
            return
        with times("coronagraph and image"):
            waves = path.waves(block, frames, surfaces := path.surfaces(block, frames))
            images = path.images(block, frames, path.camera, False, waves, surfaces)
            self._peak += images.peak.sum(axis=(0, 2), dtype=np.float64)
        with times("lifetime analyzer"):
            self._analyzer.add(images.intensity)
        with times("modal spectra"):
            self._spectra.add(path.less(block.turbulence, frames, waves))
        sampled = every(frames, self._stride, self._analysed.start)
        if path.spatial_filter and sampled:
            shape, drives = (len(sampled), 1, self._runs), path.drives(block, sampled)
            dimming = path.device.xp.broadcast_to(path.dimming(sampled), shape)
            self._waiting.append((*path.incoming(block, sampled), drives, dimming))
            if sum(sample[2][..., 0].size for sample in self._waiting) >= STREHL_BATCH:
                self.flush()

    def flush(self) -> None:
        """Finish all that is pending, for a checkpoint or for the end."""
        if not self._waiting:
            return
        with self._times("Strehl ratio"):
            path = self._path
            samples = map(
                path.device.xp.concatenate, zip(*self._waiting, strict=True), (1, 1, 0, 0)
            )
            self._strehl += path.strehl(*samples).sum(axis=(0, 2), dtype=np.float64)
            self._waiting.clear()

    def finish(self, open_loop_spectrum: Array) -> list[Tally]:
        """Each case's statistics, on the host."""
        fetch = self._path.device.fetch
        peaks = strehls = fetch(self._peak) / len(self._analysed)
        if self._path.spatial_filter:
            strehls = fetch(self._strehl) / len(self._analysed[:: self._stride])
        columns = self._analyzer.finish(), peaks.tolist(), strehls.tolist(), self._spectra.finish()
        return [
            Tally(intensity, peak, strehl, open_loop_spectrum.copy(), spectrum)
            for intensity, peak, strehl, spectrum in zip(*columns, strict=True)
        ]
