"""The CPU's kernels against their definitions, in float64."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from aosim.analysis.spectra import StreamingSpectrum
from aosim.backends.cpu import separable
from aosim.backends.cpu.device import CPU
from aosim.backends.device import PATCH_MARGIN, CellTables
from aosim.optics.aperture import circular_mask
from aosim.optics.sensors.shack_hartmann import ShackHartmann
from aosim.support.arrays import padded, round_up
from tests.support.wavefronts import LENSLETS_ERROR


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=3e-6 * abs(expected).max())


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 40))
def test_a_product_of_any_shape(rows, depth, columns):
    left = normal(rows, depth)
    right = padded(normal(depth, columns))
    out = np.full((rows + 1, right.shape[1]), np.nan, np.float32)
    separable.multiply(left, right, out)
    assert_close(out[:-1], left.astype(float) @ right)
    assert np.isnan(out[-1]).all()


@pytest.mark.parametrize("folds", [True, False])
@pytest.mark.parametrize(("half", "count"), [(64, 25), (10, 4), (24, 1), (11, 5)])
def test_separable_transforms_both_ways(half, count, folds):
    angles = np.outer(np.arange(count), np.arange(half) + 0.5) * np.pi / (half + 0.3 * (not folds))
    waves = np.array([np.cos(angles), np.sin(angles)]).astype(np.float32)
    assert separable.alternates(waves) == (folds and half % 2 == 0) or count == 1
    for left in waves, waves.transpose(0, 2, 1):
        images = normal(3, 4, left.shape[2], left.shape[2])
        right = left.transpose(0, 2, 1)
        out = CPU.empty(3, 4, left.shape[1], round_up(left.shape[1]))
        separable.transform(padded(left), padded(images), padded(right), out)
        expected = left[[0, 0, 1, 1]].astype(float) @ images @ right[[0, 1, 0, 1]]
        assert_close(out[..., : left.shape[1]], expected)


@given(st.integers(1, 50), st.integers(1, 18))
def test_layers_are_shifted_and_summed(pixels, layers):
    random = np.random.default_rng([pixels, layers])
    width = round_up(pixels)
    patches = normal(2, layers, pixels + 7, width + PATCH_MARGIN + 4)
    cells = random.integers(0, 5, (3, layers, 2), np.int32)
    weights = normal(3, layers, 2, 4)
    spans = np.sort(random.integers(0, pixels + 1, (pixels, 2), np.int32))
    out = np.full((3, 2, pixels, width), np.nan, np.float32)
    CPU.shift_and_sum(patches, cells, weights, spans, out)
    expected = np.zeros((3, 2, pixels, pixels))
    for frame, layer, down, along in np.ndindex(3, layers, 4, 4):
        y, x = cells[frame, layer] + (down, along)
        own = weights[frame, layer].astype(float)
        piece = patches[:, layer, y : y + pixels, x : x + pixels]
        expected[frame] += own[0, down] * own[1, along] * piece
    wanted = (spans[:, :1] <= np.arange(pixels)) & (np.arange(pixels) < spans[:, 1:])
    assert_close(np.where(wanted, out[..., :pixels], expected), expected)


@pytest.mark.parametrize("rms", LENSLETS_ERROR)
@pytest.mark.parametrize(
    "size", [(64, 16, 6, 1.73), (50, 9, 4, 2), (33, 11, 2, 1), (24, 7, 6, 2), (64, 4, 16, 2)]
)
def test_lenslets_equal_their_plain_form_to_the_stated_error(size, rms):
    mask = circular_mask(size[0], 0.2)
    optics = ShackHartmann(CPU, mask, *size[1:])
    fields = (mask * np.exp(1j * rms * normal(2, *mask.shape))).astype(np.complex64)
    expected = np.array([optics.plain(field) for field in fields])
    error = LENSLETS_ERROR[rms] * expected.max()
    np.testing.assert_allclose(optics.images(fields), expected, 0, error)


@pytest.mark.parametrize("count", [1, 64, 131])
@pytest.mark.parametrize("thresholds", [[], [0.2, -0.5]])
@pytest.mark.parametrize("divides", [False, True])
def test_cells_sum_their_pixels(count, thresholds, divides):
    images = 1 + abs(normal(4, 141))
    weights = abs(normal(3, 5))
    cells = (np.arange(count * 5, dtype=np.int32) * 7 % 141).reshape(count, 5)
    out = CPU.empty(4, count, 2)
    light = CPU.empty(4, count)
    tables = CellTables(cells, weights, divides)
    CPU.cell_signals(images, tables, np.array(thresholds, np.float32), out, light)
    sums = (images - np.resize(thresholds, (4, 1)))[:, cells] @ weights.T
    assert_close(light, sums[..., 2])
    assert_close(out, sums[..., :2] / (sums[..., 2:] if divides else 1))


@pytest.mark.parametrize(("frames", "length"), [(100, 8), (328, 16), (5120, 2048)])
def test_spectra_equal_scipys_even_for_a_faint_series_beside_a_bright_one(frames, length):
    samples = (3 + normal(frames, 37)) * np.resize(np.float32([1, 1e-8]), 37)
    spectrum = StreamingSpectrum(CPU, 37, frames, length)
    for piece in np.array_split(samples, 7):
        spectrum.add(piece)
    mean = samples.mean(axis=0, dtype=float)
    options = {"nperseg": length, "detrend": False, "return_onesided": False, "axis": 0}
    expected = signal.welch(samples - mean, **options)[1][: length // 2 + 1]
    level = expected.mean(axis=0)
    np.testing.assert_allclose(spectrum.finish(mean) / level, expected / level, atol=3e-5)
