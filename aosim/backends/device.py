"""What the stages ask of the machine that they run on.

A stage's logic is written once, in terms of `xp` (NumPy or CuPy) and the kernels below. Each kernel
has one version for the CPU and one for the GPU. Arrays are contiguous float32 on the device unless
a docstring says otherwise, and "padded" axes are filled with zeros to a multiple of 16.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import numpy as np

from aosim.support.arrays import Array


class Submatrix(NamedTuple):
    """A block of a matrix: dense `values` at the given rows and columns of a larger matrix, on the
    host.
    """

    rows: Array
    columns: Array
    values: Array

    def transposed(self) -> "Submatrix":
        """The same block of the transposed matrix."""
        return Submatrix(self.columns, self.rows, self.values.T)


class Factor(NamedTuple):
    """A matrix made of submatrices that share no row and no column."""

    shape: tuple[int, int]
    submatrices: Sequence[Submatrix]

    def transposed(self) -> "Factor":
        """The transposed matrix."""
        return Factor(self.shape[::-1], [part.transposed() for part in self.submatrices])


def dense(values: Array) -> Factor:
    """A whole matrix as a `Factor`."""
    rows, columns = values.shape
    return Factor((rows, columns), [Submatrix(np.arange(rows), np.arange(columns), values)])


class Rounded(NamedTuple):
    """A dense matrix that is mostly in 8 bits, with a scale for each row and column.

    On the host.
    """

    leading: Array  #: [row, column]: its first columns, which are not rounded
    integers: Array  #: int8 [row, column], of the rest
    row_scales: Array  #: of the rest
    column_scales: Array

    def values(self) -> Array:
        """The matrix that it stands for."""
        rest = self.row_scales[:, None] * self.integers * self.column_scales
        return np.hstack([self.leading, rest])


def rounded(values: Array, by_row: bool, kept: int = 0) -> Rounded:
    """A matrix in 8 bits, with each row or else each column scaled to ±127.

    Its first `kept` columns stay as they are.
    """
    rest = values[:, kept:]
    scales = abs(rest).max(axis=int(by_row), keepdims=True) / 127
    scales[scales == 0] = 1
    integers = np.rint(rest / scales).astype(np.int8)
    rows, columns = (np.ones(x, np.float32) for x in rest.shape)
    if by_row:
        return Rounded(values[:, :kept], integers, scales[:, 0], columns)
    return Rounded(values[:, :kept], integers, rows, scales[0])


class Matrix(Protocol):
    """A matrix that has been prepared for one device."""

    def apply(self, vectors: Array, out: Array | None = None) -> Array:
        """The product with each of `vectors` [..., column]."""

    def add_to(self, vectors: Array, out: Array) -> None:
        """Add the product with each of `vectors` to `out`."""


class FilterBank(NamedTuple):
    """The settings and state of `Device.filter_modes`. `taps` and `start_frames` are int32."""

    gains: Array  #: [case, mode]
    coefficients: Array  #: [case, tap, mode]
    taps: Array  #: [case]
    start_gains: Array  #: [case, mode]
    start_frames: Array  #: [case]
    history: Array  #: [case, realization, tap, mode], a ring
    request: Array  #: [case, realization, mode]


class WaveBank(NamedTuple):
    """The settings and state of `Device.predict_waves`.

    The four parts are the real and imaginary ones of the frequencies (m, n) and (-m, n).
    """

    coefficients: Array  #: [case, tap, part, position]
    history: Array  #: [case, realization, tap, part, position], a ring
    base: Array  #: [case, realization, mode]
    base_waves: Array  #: [case, realization, sector, position]


class ImagingTables(NamedTuple):
    """The constants of `Device.focal_field`, on one quadrant of the pupil and of the image."""

    mask: Array  #: [half, padded half]
    left: Array  #: as in `Device.transform`, scaled to give means over the pupil
    right: Array
    flat_field: Array  #: [reach + 1, padded], the field of an unaberrated star


class PyramidTables(NamedTuple):
    """What a pyramid does along each axis, on the host: it resamples a field, and convolves it.

    The modulation's points pair each apex in x with the one as far from the list's other end in y,
    on both sides of both axes. Their intensities' mean over the sides is summed over the apexes,
    and binned 2 by 2. Lags run from the detector's first sample less the field's last one.
    """

    resampling: Array  #: [sample, pixel], the same when both are reversed
    kernels: Array  #: [apex, lag], complex. Reversed, they are for the other side of the axis.
    faces: Array  #: [2, lag]: the parts of the kernel of an apex on the axis
    phases: Array  #: [apex], in radians: what the first face gains, and the second loses
    side: int  #: the pixels across the detector, an even number


class LensletTables(NamedTuple):
    """The constants of `Device.lenslet_images`, which are the same along both axes."""

    under: Array  #: int32 [lenslet, k], the pupil's pixels that each draws on
    #: [lenslet, 2 samples, 2 k]: from their real and then imaginary parts to those of its spot. As
    #: complex matrices, the rows on either side of the middle sample are each other's conjugates.
    focusing: Array
    binning: Array  #: [pixel, sample], from the spot's intensity to the detector


class PyramidMomentTables(NamedTuple):
    """The constants of `optics.sensors.pyramid_moments`, on the host, which explains them."""

    resampling: Array  #: [sample, pixel], with two samples to a cell
    filters: Array  #: [2, sample, sample]: K, and its change round the modulation
    smooth: Array  #: [function, sample]: Φ, transposed
    core: Array  #: [cell's row, filter, function, function]: W
    places: Array  #: [cell, (y, x)]
    flat: Array  #: [cell, (x slope, y slope, light)]: what is added, times |Σ F|²


class LensletMomentTables(NamedTuple):
    """The constants of `optics.sensors.lenslet_moments`, which explains them."""

    under: Array  #: int32 [lenslet, k], the pupil's pixels that each draws on
    analysis: Array  #: [lenslet, function, k]: W
    first: Array  #: [function, function]: G
    second: Array  #: [function]: h
    places: Array  #: int32 [cell, (y, x)], of the lenslets that are used


#: From paths [image, y, x], amplitudes [any, y, x] that they take in turn, and a wavelength, to
#: each
#: linear slope's mean and its variance for one photon, as [image, 2, slope].
SlopeMoments = Callable[[Array, Array, float], Array]


class DetectorTables(NamedTuple):
    """The constants of `Device.detect`, whose images are shares of the light."""

    photon: Array  #: [loop], one photon's share, or 0 for no noise
    read_noise: float  #: electrons rms
    excess: float  #: the factor on the photons' variance
    is_whole: bool  #: whether it counts Poisson's photons, or has Gaussian noise of their variance


class CellTables(NamedTuple):
    """The constants of `Device.cell_signals`."""

    cells: Array  #: int32 [cell, k], the flat indices of each one's pixels
    weights: Array  #: [signal + 1, k], of those pixels in each signal, and then in the light
    divides: bool  #: whether each cell's signals are over its own light


class Moments(NamedTuple):
    """The float64 state of `Device.accumulate_moments`. Level l is of means over 2**l frames."""

    offset: Array  #: [series], taken from every sample
    pending: Array  #: [level, series], the first of a pair of means, until the second arrives
    sums: Array  #: [level, series]
    squares: Array  #: [level, series]
    bins: Array  #: [bin, series], sums over consecutive frames


class Device(Protocol):
    """A CPU or a GPU: its array module, and the kernels that the stages need."""

    kind: str  #: "cpu" or "gpu"
    name: str
    xp: Any
    fft: Any  #: fft, ifft, rfft, rfft2 and irfft2 that keep single precision

    def activate(self) -> AbstractContextManager[None]:
        """A context in which to use the device, which frees its memory at the end."""

    def select(self) -> AbstractContextManager[object]:
        """A context for one short piece of work, after which nothing is freed."""

    def task(self, has_episodes: bool) -> AbstractContextManager[None]:
        """A context for one task within `activate`, after which FFT plans are dropped that no other
        will use.
        """

    def free_memory(self) -> int:
        """The device's free memory, in bytes."""

    def chunk_frames(self, pixels: int) -> int:
        """How many frames of `pixels` pixels in all to carry through the kernels together."""

    def tile_lanes(self, series: int) -> int:
        """How many of `series` time series to Fourier transform together."""

    def empty(self, *shape: int) -> Array:
        """An uninitialised float32 array on the device."""

    def zeros(self, *shape: int) -> Array:
        """A float32 array of zeros on the device."""

    def upload(self, array: Array) -> Array:
        """A host array of any type, on the device. It may be the same memory."""

    def download(self, array: Array) -> Callable[[], Array]:
        """Start copying to the host. The function waits for the copy and returns it.

        The array must not be written to until then. The copy may lock its memory, so it is for
        small arrays that are soon let go.
        """

    def fetch(self, array: Array) -> Array:
        """An array in the host's ordinary memory, now. It may be the same memory."""

    def store(self, values: Array, out: Array) -> None:
        """Copy a host array of any size into one on the device."""

    def matrix(self, *factors: Factor) -> Matrix:
        """The product that applies the first factor first."""

    def serial_matrix(self, *factors: Factor) -> Matrix:
        """A `matrix` for a product in every step of the loop, where each launch counts."""

    def rounded_matrix(self, matrix: Rounded) -> Matrix:
        """A `serial_matrix` in 8 bits.

        A CPU also rounds each vector, to about 14 bits of its peak.
        """

    def normal_table(self, keys: Array, top: int, left: int, rows: int, columns: int) -> Array:
        """A window [key, row, column] of each stream's endless table of unit normal deviates.

        `keys` is uint32 [key, 2]. The corner may be negative. The result need not be contiguous.
        """

    def normal_windows(self, keys: Array, corners: Array, rows: int, columns: int) -> Array:
        """The same with each key's own corner, from the int64 `corners` [key, (y, x)]."""

    def shift_and_sum(
        self, patches: Array, cells: Array, weights: Array, spans: Array, out: Array
    ) -> None:
        """Evaluate the splines `patches` [realization, layer, y, x], and sum the layers in `out`.

        `cells` (int32) [frame, layer, (y, x)] is the first coefficient that touches pixel (0, 0),
        and `weights` [frame, layer, (y, x), 4] are the splines there. The caller keeps every cell
        at least pixels + 3 rows and padded pixels + `PATCH_MARGIN` columns from the far edges.
        `out` is [frame, realization, pixels, padded pixels]. Of row y, the columns from
        spans[y, 0] to spans[y, 1] (int32) are written, and perhaps others.
        """

    def fold(self, images: Array, mask: Array, weight: Array, out: Array) -> None:
        """Split `images` [image, pixels, padded] into parity sectors [image, 4, half, padded].

        They are masked and lose their mean. On one quadrant, `mask` is the pupil and `weight` each
        pixel's share of a mean over the whole pupil.
        """

    def transform(self, left: Array, images: Array, right: Array, out: Array) -> None:
        """Apply a separable transform to each parity sector of some images.

        out[image, sector] = left[sector // 2] @ images[image, sector] @ right[sector % 2].

        The last axis of every array is padded.
        """

    def combine_waves(
        self, vectors: Array, positions: Array, scales: Array, signs: Array, out: Array
    ) -> None:
        """Turn separable waves [vector, sector, position] into the modes cos - sin and cos + sin.

        Each frequency has its position (int32), its scale (float64), and the sign of its m.
        """

    def focal_field(
        self,
        opd: Array,
        amplitudes: Array,
        wavelength: float,
        tables: ImagingTables,
        remove_mean: bool,
        field: Array,
        intensity: Array,
        peak: Array,
    ) -> None:
        """Image the folded paths `opd` [image, 4, half, padded], in the unit of `wavelength`.

        `amplitudes` [image or none, ...] are log amplitudes times λ / 2π, in the same form.
        Fills `field` [image or none, side, side, 2], `intensity` [image, side, side] and `peak`
        [image], the intensity on the axis before any mean is removed.
        """

    def pyramid(self, tables: PyramidTables) -> Callable[[Array], Array]:
        """The function from complex64 fields [image, y, x] to a pyramid's images of them."""

    def lenslet_images(self, fields: Array, tables: LensletTables, out: Array) -> None:
        """Focus the complex64 `fields` [image, y, x] through each lenslet, and bin their light."""

    def pyramid_moments(self, tables: PyramidMomentTables) -> SlopeMoments:
        """The function that gives a pyramid's slopes without its image."""

    def lenslet_moments(self, tables: LensletMomentTables) -> SlopeMoments:
        """The function that gives a Shack-Hartmann's slopes without its spots."""

    def centre(self, images: Array, weight: Array, out: Array) -> None:
        """Take their mean from `images` [image, y, x or padded x], and blank them off the pupil.

        `weight` [y, x] is each pixel's share of that mean.
        """

    def pupil_fields(self, paths: Array, amplitudes: Array, wavelength: float, out: Array) -> None:
        """Write amplitudes × exp(2πi paths / wavelength) to `out` [image, pixel, 2].

        The images take the `amplitudes` [any, pixel] in turn.
        """

    def detect(
        self,
        images: Array,
        is_first: bool,
        deviates: Array,
        detector: DetectorTables,
        previous: Array,
        out: Array,
    ) -> None:
        """Average `images` [frame, loop, pixel] over each frame and the last, and add noise.

        `deviates` are [frame, realization, table, pixel], with no tables for no noise. Gaussian
        noise takes one. Whole counts take one for the photons, then one for any read noise, and
        the last for any excess noise. `previous` is as in `sense`.
        """

    def detect_slopes(
        self,
        moments: Array,
        is_first: bool,
        deviates: Array,
        detector: DetectorTables,
        previous: Array,
        out: Array,
    ) -> None:
        """Do as `detect` does for `moments` [frame, loop, 2, slope], with one deviate to a slope.

        The `detector` has the read noise of a whole slope, and `out` is [frame, loop, slope].
        """

    def cell_signals(
        self, images: Array, tables: CellTables, thresholds: Array, out: Array, light: Array
    ) -> None:
        """Sum the pixels of `images` [image, pixel] into `out` [image, cell, signal].

        `light` [image, cell] gets each cell's own. The images take the `thresholds` in turn, and
        are then clipped at 0. With no thresholds they stay as they are.
        """

    def spread_actuators(self, drives: Array, cells: Array, weights: Array, out: Array) -> None:
        """Sum 8 by 8 of `drives` [image, y, x] for each of `out` [image, pixel].

        `cells` (int32) [realization, pixel] is the flat index of the first, and `weights` are
        [realization, pixel, (y, x), 8]. The images take the realizations in turn.
        """

    def apply_delay(
        self,
        requests: Array,
        skips: Array,
        shares: Array,
        memory: float,
        mean_memory: float,
        dither: Array,
        state: Array,
        out: Array,
    ) -> None:
        """Turn `requests` into the commands `out`, both [frame, case, realization, mode].

        Frame t takes the share `shares` [realization] of the request t + `skips` (int32), and the
        rest from the next one. `state` follows that, keeping `memory` of itself in each frame, and
        the command keeps `mean_memory` of it. Any frames of `dither` are added last.
        """

    def sense(
        self,
        turbulence: Array,
        noise: Array,
        noise_rms: Array,
        gains: Array,
        seen_command: Array,
        is_first: bool,
        previous: Array,
        out: Array,
    ) -> None:
        """Average the residual over each frame and the last, times `gains` [realization], and add
        noise.

        `turbulence` and `noise` are [frame, realization, mode], `noise_rms` is [case,
        realization], and `seen_command` and `out` are [frame, case, realization, mode]. `previous`
        carries the residual from call to call; a run's first frame stands in for the one before it.
        """

    def filter_modes(
        self,
        first_frame: int,
        measurement: Array,
        command: Array,
        seen_command: Array,
        leak: float,
        bank: FilterBank,
        out: Array,
    ) -> None:
        """Run each mode's recursive filter over a few frames.

        request = sum over j of coefficients[j] * (earlier request + drive), j frames back.

        The drive is gain * measurement - leak * (command - seen_command), and all four arrays are
        [frame, case, realization, mode]. Before its `start_frames`, a case is an integrator whose
        gain rises to `start_gains` over the first half of them.
        """

    def predict_waves(
        self, first_frame: int, seen: Array, gain: float, bank: WaveBank, waves: Array, out: Array
    ) -> None:
        """Filter each complex Fourier coefficient of the pseudo-open-loop measurement `seen`.

        `out` gets a base request, which moves towards `seen` by the share `gain` in each frame.
        `waves` comes in as the Fourier vector of `seen`, and goes out as the prediction less that
        of the base. All are [frame, case, realization, ...].
        """

    def accumulate_moments(
        self, samples: Array, first_frame: int, bin_frames: int, moments: Moments
    ) -> None:
        """Add `samples` [frame, series]. Frames past the last bin go into none."""

    def fill_tiles(self, samples: Array, first_frame: int, offset: Array, tiles: Array) -> None:
        """Write `samples` [frame, series], less `offset`, into the ring [tile, frame, lane].

        There are no more frames than the ring holds.
        """

    def taper_tile(self, tile: Array, oldest: int, window: Array, out: Array) -> None:
        """Unroll the ring `tile` [frame, lane] from its `oldest` frame, times `window` [frame]."""

    def add_power(self, spectrum: Array, power: Array) -> None:
        """Add |spectrum|² to the float64 `power`. `spectrum` need not be contiguous."""


PATCH_MARGIN = 16


#: Of the one pinned buffer through which a GPU's `fetch` and `store` pass.
TRANSFER_BYTES = 1 << 24
