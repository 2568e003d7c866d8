"""The frozen flow of many different skies at once, for a GPU.

`Flow` fits each patch to its own wind, which spares a CPU work. A card would then need new Fourier
plans and a thousand calls for every episode. Here all layers of all skies have square patches of
one size, so they are made together. The noise and the filters are the same, and so is the sky.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from aosim.atmosphere.beams import Beam
from aosim.atmosphere.flow import FIRST_FRACTION, Wind, cubic_weights, row_spans
from aosim.atmosphere.screen import RATIO, REACH, band_count, band_filter, refinement
from aosim.atmosphere.weather import Weather
from aosim.backends.device import PATCH_MARGIN, Device
from aosim.support.arrays import Array, round_up
from aosim.support.seeds import stream_keys

_LEG_PIXELS = 160  # how far the fastest layer moves before new patches are made
_LONGEST_LEG = 512  # frames


class FrozenSky(NamedTuple):
    """One realization of `merged` layers that do not boil, for a beam with no Fresnel filter."""

    layers: Sequence[Wind]
    outer_scale: float  #: m
    seed: int
    label: tuple[int, ...]
    weather: Weather
    beam: Beam


class _Screens:
    """The `Screen` of each layer of each sky, in patches of `size` by `size`."""

    def __init__(self, device: Device, skies: Sequence[FrozenSky], pitch: float, size: int) -> None:
        self._device = device
        layers = range(len(skies[0].layers))
        counts = [band_count(pitch, sky.outer_scale) for sky in skies]
        self._bands = []
        for band in range(max(counts)):
            keys = [
                stream_keys(x.seed, [(*x.label, index, band)]) for index in layers for x in skies
            ]
            taps = np.zeros((len(skies), 2 * REACH + 1, 2 * REACH + 1), "f8" if band else "f4")
            for sky, count, own in zip(skies, counts, taps, strict=True):
                own[...] = band_filter(pitch, sky.outer_scale, band) if band < count else 0
            side = fft.next_fast_len(size + 2 * REACH, real=True)
            response = device.fft.rfft2(device.upload(taps), (side, side))
            phases = np.stack([refinement(size)[start:][:size] for start in range(RATIO)])
            self._bands.append(
                (size, device.upload(np.concatenate(keys)), response, device.upload(phases))
            )
            size = size // RATIO + 5

    def coefficients(self, corners: Array, band: int = 0) -> Array:
        """The sum [layer and sky, y, x] of this band and the coarser ones, from `corners` on."""
        device = self._device
        size, keys, response, phases = self._bands[band]
        side = response.shape[1]
        noise = device.normal_windows(keys, device.upload(corners - REACH), side, side)
        spectrum = device.fft.rfft2(noise.astype(np.float64) if band else noise)
        spectrum = spectrum.reshape(-1, *response.shape) * response
        filtered = device.fft.irfft2(spectrum.reshape(-1, *response.shape[1:]), (side, side))
        detail = filtered[:, 2 * REACH :, 2 * REACH :][:, :size, :size]
        if band + 1 == len(self._bands):
            return detail.astype(np.float64)
        coarse = self.coefficients(corners // RATIO - 1, band + 1)
        down, along = phases[device.upload((corners % RATIO).T)]
        return detail + down @ coarse @ along.swapaxes(1, 2)


class VariedFlow:
    """The summed path [m] of each of some `skies`, up to a piston. All have as many layers."""

    def __init__(
        self, device: Device, skies: Sequence[FrozenSky], mask: Array, pitch: float, rate: float
    ) -> None:
        self._device = device
        self._weathers = [sky.weather for sky in skies]
        speeds, directions, r0 = (
            np.array([[getattr(x, name) for x in sky.layers] for sky in skies])
            for name in ("speed", "direction", "r0")
        )
        steps = speeds / (pitch * rate)
        self._velocities = steps * np.exp(1j * np.radians(directions)).round(15)
        self._offsets = (
            np.array([[x.beam.offset(y.height) for y in x.layers] for x in skies]) / pitch
        )
        scales = np.array([sky.beam.scale * (not sky.beam.is_amplitude) for sky in skies])
        self._strengths = device.upload((scales * r0.T ** (-5 / 6)).reshape(-1, 1, 1))
        fastest = (steps.max(axis=1) * [x.fastest for x in self._weathers]).max()
        self._leg_frames = max(1, int(_LEG_PIXELS / max(fastest, _LEG_PIXELS / _LONGEST_LEG)))

        self._size = size = len(mask) + _LEG_PIXELS + 4
        self._screens = _Screens(device, skies, pitch, size)
        self._patches = device.zeros(steps.size, size, round_up(size) + 2 * PATCH_MARGIN)
        self._spans = device.upload(row_spans(mask))
        self._frames = range(0)
        self._cells = self._weights = np.empty(0)

    def _begin(self, frame: int) -> None:
        """Make the patches of the leg that holds a `frame`, and place the pupil on them."""
        first = frame - frame % self._leg_frames
        self._frames = range(first, first + self._leg_frames)
        frames = np.array(self._frames)
        travel = np.stack([x.travel(frames) for x in self._weathers], axis=1)
        amplitude = np.stack([x.amplitude(frames) for x in self._weathers], axis=1)
        moved = travel[..., None] * self._velocities
        places = FIRST_FRACTION * (1 + 1j) - moved + self._offsets
        positions = np.stack([places.imag, places.real], axis=-1)  # [frame, sky, layer, (y, x)]
        cells = np.floor(positions).astype(np.int64)
        weights = cubic_weights(positions - cells)
        weights[..., 0, :] *= amplitude[..., None, None]

        corners = cells.min(axis=0)
        patches = self._screens.coefficients(corners.swapaxes(0, 1).reshape(-1, 2))
        middle = self._size // 2
        patches = patches - patches[:, middle, middle, None, None]  # float32 holds no piston
        self._device.xp.multiply(patches, self._strengths, out=self._patches[..., : self._size])

        cells -= corners
        cells[..., 0] += self._size * np.arange(len(corners))[:, None]
        self._cells = self._device.upload(cells.astype(np.int32))
        self._weights = self._device.upload(weights.astype(np.float32))

    def render(self, start: int, out: Array) -> None:
        """Write frames from `start` on into `out` [frame, sky, y, padded x]."""
        layers = self._velocities.shape[1]
        # A layer's patches lie one under another, so each sky is drawn as if it were one more
        # frame.
        patches = self._patches.reshape(1, layers, -1, self._patches.shape[2])
        done = 0
        while done < len(out):
            if start + done not in self._frames:
                self._begin(start + done)
            first = start + done - self._frames.start
            count = min(len(out) - done, len(self._frames) - first)
            cells = self._cells[first : first + count].reshape(-1, layers, 2)
            weights = self._weights[first : first + count].reshape(-1, layers, 2, 4)
            frames = out[done : done + count].reshape(-1, 1, *out.shape[2:])
            self._device.shift_and_sum(patches, cells, weights, self._spans, frames)
            done += count
