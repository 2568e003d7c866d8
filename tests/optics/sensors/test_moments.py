import numpy as np
import pytest

from aosim.backends.cpu.device import CPU
from aosim.optics.sensors.lenslet_moments import lenslet_moment_tables
from aosim.optics.sensors.pyramid import Pyramid
from aosim.optics.sensors.pyramid_moments import plain_moments, pyramid_moment_tables
from aosim.optics.sensors.shack_hartmann import ShackHartmann
from tests.support.wavefronts import lopsided_mask


def light(pixels):
    """A mask, and two paths [waves] and amplitudes on it with their fields."""
    random = np.random.default_rng(0)
    mask = lopsided_mask(pixels).astype(np.float32)
    paths = 0.05 * random.normal(size=(2, pixels, pixels)).astype(np.float32)
    amplitudes = mask * random.uniform(0.8, 1.2, paths.shape).astype(np.float32)
    return mask, paths, amplitudes, amplitudes * np.exp(2j * np.pi * paths.astype(float))


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, 0, 1e-5 * abs(expected).max())


@pytest.mark.parametrize("sizes", [(64, 17, 6, 1.73), (33, 7, 5, 2), (12, 3, 6, 2)])
def test_lenslet_moments_are_those_of_the_spots(sizes):
    mask, paths, amplitudes, fields = light(sizes[0])
    sensor = ShackHartmann(CPU, mask, *sizes[1:])
    found = CPU.lenslet_moments(lenslet_moment_tables(sensor))(paths, amplitudes, 1.0)
    spots = sensor.images(fields.astype("c8")).reshape(2, -1)[:, sensor.cells]
    assert_close(found[:, 0], (spots @ sensor.weights).reshape(2, -1))
    assert_close(found[:, 1], (spots @ sensor.weights**2).reshape(2, -1))


@pytest.mark.parametrize("sizes", [(64, 20, 1.1), (33, 9, 1.1), (8, 3, 1.4)])
def test_the_pyramids_kernel_equals_its_derivation(sizes):
    mask, paths, amplitudes, fields = light(sizes[0])
    tables = pyramid_moment_tables(CPU, Pyramid(CPU, mask, *sizes[1:], 1.5, 12), mask)
    found = CPU.pyramid_moments(tables)(paths, amplitudes, 1.0)
    expected = np.array([plain_moments(tables, field) for field in fields])
    assert_close(found[:, 0], expected[..., :2].reshape(2, -1))
    assert_close(found[:, 1], expected[..., 2].repeat(2, axis=1))


def test_that_derivation_is_within_its_stated_error_of_the_plain_pyramid():
    mask, _, _, fields = light(64)
    sensor = Pyramid(CPU, mask, 24, 1.08, 3, 20)
    tables = pyramid_moment_tables(CPU, sensor, mask)
    flat, pixels = (sensor.plain(x).ravel()[sensor.cells] for x in (mask, fields[0]))
    found = plain_moments(tables, fields[0])
    error = np.linalg.norm(found[:, :2] - pixels @ sensor.weights)
    assert error < 0.05 * np.linalg.norm((pixels - flat) @ sensor.weights)
    assert found[:, 2].sum() == pytest.approx(pixels.sum(), rel=0.02)
    assert_close(plain_moments(tables, mask)[:, :2], flat @ sensor.weights)
