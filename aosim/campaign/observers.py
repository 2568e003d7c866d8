"""The observers that gather a realization's statistics and guard it."""

from dataclasses import dataclass

import numpy as np

from aosim.analysis.analyzer import Analyzer, Sums
from aosim.analysis.spectra import StreamingSpectrum
from aosim.arrays import Array
from aosim.campaign.residual import Residual, every, rows, turbulence_parts
from aosim.errors import SimulationError
from aosim.loop.stages import Block
from aosim.loop.timing import StageTimes
from aosim.optics.fourier import FourierGrid

MODAL_SPECTRUM_FRAMES = 2048
STREHL_BATCH = 32  # samples that share one pass over the dense modes

_STREHL_STRIDE = 47  # prime, so that it does not keep step with a round frequency
_NO_FRAMES = np.empty(0, np.int64)


@dataclass
class Tally:
    """One case's statistics, summed over realizations."""

    intensity: Sums
    peak: float
    strehl: float
    open_loop_spectrum: Array
    residual_spectrum: Array

    def merge(self, other: "Tally") -> None:
        self.intensity.merge(other.intensity)
        self.peak += other.peak
        self.strehl += other.strehl
        self.open_loop_spectrum += other.open_loop_spectrum
        self.residual_spectrum += other.residual_spectrum


def _modal_spectrum(grid: FourierGrid, analysed: range) -> StreamingSpectrum:
    return StreamingSpectrum(len(grid.modes), len(analysed), MODAL_SPECTRUM_FRAMES, overlap=False)


class TurbulenceObserver:
    """The open-loop spectra of the named Fourier modes, which all loops of a batch share."""

    def __init__(self, grid: FourierGrid, analysed: range, times: StageTimes) -> None:
        self._grid, self._first, self._times = grid, analysed.start, times
        self.spectrum = _modal_spectrum(grid, analysed)

    def pixel_frames(self, frames: range) -> Array:
        return _NO_FRAMES

    def observe(self, block: Block) -> None:
        if frames := every(block.turbulence.frames, 1, self._first):
            with self._times("modal spectra"):
                vectors = block.turbulence.fourier[rows(block, frames)]
                self.spectrum.add(self._grid.named_modes(vectors))


class ScienceObserver:
    """Images and analyses each of one loop's `analysed` frames, and samples its true Strehl."""

    def __init__(self, residual: Residual, analysed: range, times: StageTimes) -> None:
        self._residual, self._analysed, self._times = residual, analysed, times
        self._analyzer = Analyzer(residual.camera.side**2, len(analysed))
        self._spectrum = _modal_spectrum(residual.mirror.grid, analysed)
        self._peak = self._strehl = 0.0
        self._stride = max(1, min(_STREHL_STRIDE, len(analysed) // 64))
        self._waiting: list[tuple[Array, Array]] = []

    def pixel_frames(self, frames: range) -> Array:
        stride = self._stride if self._residual.spatial_filter else 1
        return np.array(every(frames, stride, self._analysed.start), np.int64)

    def observe(self, block: Block) -> None:
        residual, times = self._residual, self._times
        frames = every(block.turbulence.frames, 1, self._analysed.start)
        if not frames:
            return
        with times("coronagraph and image"):
            fourier = residual.fourier(block, frames)
            images = residual.images(block, frames, fourier=fourier)
            self._peak += images.peak.sum(dtype=np.float64)
        with times("lifetime analyzer"):
            self._analyzer.add(images.intensity.reshape(len(frames), -1))
        with times("modal spectra"):
            self._spectrum.add(residual.mirror.grid.named_modes(fourier))
        if residual.spatial_filter:
            with times("Strehl ratio"):
                self._sample_strehl(block)

    def _sample_strehl(self, block: Block) -> None:
        residual, span = self._residual, block.turbulence.frames
        if frames := every(span, self._stride, self._analysed.start):
            sample = turbulence_parts(block.turbulence, frames), residual.commands(block, frames)
            self._waiting.append(sample)
        count = sum(len(commands) for _, commands in self._waiting)
        if count >= (1 if span.stop == self._analysed.stop else STREHL_BATCH):
            parts, commands = map(np.concatenate, zip(*self._waiting, strict=True))
            parts -= residual.mirror.shape(commands)
            self._strehl += residual.camera.expose(parts).peak.sum(dtype=np.float64)
            self._waiting.clear()

    def finish(self, open_loop_spectrum: Array) -> Tally:
        peak = float(self._peak) / len(self._analysed)
        sampled = float(self._strehl) / len(self._analysed[:: self._stride])
        strehl = sampled if self._residual.spatial_filter else peak
        intensity = self._analyzer.finish()
        return Tally(intensity, peak, strehl, open_loop_spectrum.copy(), self._spectrum.finish())


class DivergenceGuard:
    """Stops the run when a mirror's shape is far larger than turbulence and noise could ask for.

    `noise_rms` [m] is each loop's, per mode.
    """

    def __init__(self, names: list[str], noise_rms: list[float], rate: float) -> None:
        self._names, self._noise_rms, self._rate = names, np.array(noise_rms), rate
        self._turbulence_rms = 0.0

    def pixel_frames(self, frames: range) -> Array:
        return _NO_FRAMES

    def observe(self, block: Block) -> None:
        # A Fourier vector's norm is never much below the rms of the modes that it drives.
        vectors = block.turbulence.fourier[::16].astype(np.float64)
        self._turbulence_rms = max(self._turbulence_rms, np.linalg.norm(vectors, axis=1).max())
        noise_rms = self._noise_rms * np.sqrt(block.command.shape[2])
        with np.errstate(all="ignore"):
            mirror_rms = np.linalg.norm(block.command[-1].astype(np.float64), axis=1)
        for loop in np.flatnonzero(~(mirror_rms <= 20 * self._turbulence_rms + 100 * noise_rms)):
            raise SimulationError(
                f"The loop of case {self._names[loop]} diverged within "
                f"{block.turbulence.frames.stop / self._rate:.3g} s. Lower controller.gain, or "
                "give the design a longer controller.training."
            )
