"""The CPU's kernels against their definitions, in float64."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aosim.analysis.spectra import StreamingSpectrum
from aosim.backends.cpu import separable, spectra
from aosim.backends.cpu.device import CPU
from aosim.backends.device import PATCH_MARGIN, CellTables
from aosim.optics.aperture import circular_mask
from aosim.optics.sensors.shack_hartmann import PointShackHartmann, ShackHartmann
from aosim.support.arrays import padded, round_up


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
        (y, x) = cells[frame, layer] + (down, along)
        own = weights[frame, layer].astype(float)
        piece = patches[:, layer, y : y + pixels, x : x + pixels]
        expected[frame] += own[0, down] * own[1, along] * piece
    wanted = (spans[:, :1] <= np.arange(pixels)) & (np.arange(pixels) < spans[:, 1:])
    assert_close(np.where(wanted, out[..., :pixels], expected), expected)


@pytest.mark.parametrize("kind", [ShackHartmann, PointShackHartmann])
@pytest.mark.parametrize(
    "size", [(64, 16, 6, 1.73), (50, 9, 4, 2), (33, 11, 2, 1), (8, 8, 2, 1), (64, 4, 16, 2)]
)
def test_lenslets_equal_their_complex_products(kind, size):
    optics = kind(CPU, circular_mask(size[0], 0), *size[1:])
    fields = normal(2, size[0], 2 * size[0]).view(np.complex64)
    under, focusing, binning = optics._tables
    real, imaginary = np.split(focusing[:, :, : under.shape[1]].astype(float), 2, axis=1)
    matrices = real + 1j * imaginary
    pieces = fields[:, under[:, :, None, None], under]
    spots = np.einsum("ask,iakbl,btl->iasbt", matrices, pieces, matrices, optimize=True)
    expected = np.einsum("ps,iasbt,qt->iapbq", binning, abs(spots) ** 2, binning, optimize=True)
    assert_close(optics.images(fields), expected.reshape(2, optics.side, -1))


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


@pytest.mark.parametrize(("frames", "length"), [(100, 8), (333, 16), (5000, 2048), (300, 512)])
def test_spectra_equal_scipys_even_for_a_faint_series_beside_a_bright_one(frames, length):
    samples = (3 + normal(frames, 37)) * np.resize(np.float32([1, 1e-8]), 37)
    results = []
    for dtype in np.float32, np.float64:
        spectrum = StreamingSpectrum(CPU, 37, frames, length, dtype=dtype)
        assert spectra.is_supported(spectrum._tiles) == (dtype == np.float32)
        for piece in np.array_split(samples.astype(dtype), 7):
            spectrum.add(piece)
        results.append(spectrum.finish(samples.mean(axis=0, dtype=float)))
    found, expected = (x / results[1].mean(axis=0) for x in results)
    np.testing.assert_allclose(found, expected, atol=3e-5)
