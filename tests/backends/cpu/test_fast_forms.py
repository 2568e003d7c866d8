import os
import subprocess
import sys

import numpy as np
import pytest

from aosim.backends.cpu import photons
from aosim.backends.cpu.device import CPU
from aosim.backends.device import rounded
from aosim.optics.science.general_camera import GeneralCamera
from aosim.optics.science.low_rank_camera import LowRankCamera
from aosim.optics.whole_pupil import WholePupil
from aosim.system.cameras import build_camera
from tests.support.systems import instrument


@pytest.mark.parametrize(("by_row", "kept", "count"), [(True, 0, 1), (False, 7, 5)])
def test_a_rounded_product_errs_by_its_steps(by_row, kept, count):
    random = np.random.default_rng(0)
    values = random.normal(size=(101, 300)).astype(np.float32)
    values[3] = 0
    vectors = random.normal(size=(count, 300)).astype(np.float32)
    matrix = rounded(values, by_row, kept)
    found = CPU.rounded_matrix(matrix).apply(vectors)
    # A step is the peak, under 4 σ, over 127 or 32767. Its error's rms is a step over √12.
    assert (found - vectors @ values.T).std() < 4 / 127 / 12**0.5 * found.std()
    assert (found - vectors @ matrix.values().T).std() < 4 / 32767 / 12**0.5 * found.std()


def test_a_rounded_product_neither_overflows_nor_hides_a_runaway():
    product = CPU.rounded_matrix(rounded(np.ones((2, 9001), np.float32), by_row=True))
    vectors = np.ones((3, 9001), np.float32) * np.float32([[3e20], [0], [1]])
    vectors[2, 5] = np.nan
    np.testing.assert_allclose(product.apply(vectors)[:, 0], [9001 * 3e20, 0, np.nan], 1e-6)


def test_counts_that_are_estimated_together_equal_those_worked_out_in_full():
    random = np.random.default_rng(0)
    means = np.append(10 ** random.uniform(-4, 7, 60000), [0, 6, 1, 1]).astype(np.float32)
    deviates = np.append(1.5 * random.normal(size=60000), [1, 0, 6.5, -6.5]).astype(np.float32)
    found = means.copy()
    photons.count_photons(found, deviates[None], *np.float32([1, 0, 1]))
    pairs = zip(means.tolist(), deviates.tolist(), strict=True)
    np.testing.assert_array_equal(found, np.float32([photons._poisson.py_func(*x) for x in pairs]))


@pytest.mark.parametrize(
    "keys",
    [
        {"science.coronagraph": "lyot", "science.mask_radius": 6, "telescope.pixels": 33},
        {"science.order": 6, "science.sampling": 1.5},
        {"science.coronagraph": "none"},
    ],
)
def test_the_low_rank_camera_equals_the_general_one(keys):
    described = instrument({"telescope.pupil": "vlt"} | keys)
    science = described.science
    pupil = WholePupil(CPU, described.pupil.mask())
    fast = build_camera(science, described.pupil, pupil)
    assert isinstance(fast, LowRankCamera)
    coronagraph = science.build_coronagraph(CPU, described.pupil)
    general = GeneralCamera(pupil, science.wavelength, science.separations(), coronagraph)
    opd = pupil.fold(5e-8 * np.random.default_rng(0).normal(size=(3, *pupil.mask.shape)))
    both = [x.expose(opd, x.allocate((3,), True), 0.3 * opd[::-1]) for x in (fast, general)]
    for found, expected in zip(*both, strict=True):
        np.testing.assert_allclose(found, expected, 0, 2e-6)  # of the star's own field


@pytest.mark.long
def test_a_processor_with_no_vector_extensions_gets_the_same_products(tmp_path):
    variables = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    line = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__]
    subprocess.run([*line, "-k", "rounded_product"], env=os.environ | variables, check=True)
