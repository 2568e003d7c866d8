"""Pupils and margins that are drawn in strips, against those drawn whole."""

import hcipy
import numpy as np
import pytest
from scipy import ndimage

from aosim.optics import masks
from aosim.optics.outline import Outline


@pytest.mark.parametrize("name", ["vlt", "luvoir_b"])
def test_a_named_pupil_is_hcipys(name):
    mask, samples = masks.named_mask(name, 25)
    aperture = getattr(hcipy, f"make_{name}_aperture")(normalized=True)
    whole = np.asarray(aperture(hcipy.make_pupil_grid(len(samples))).shaped, float)
    np.testing.assert_array_equal(samples, whole > 0.5)
    np.testing.assert_allclose(mask, whole.reshape(25, 120, 25, 120).mean(axis=(1, 3)), 0, 1e-12)


@pytest.mark.parametrize("margin", [0.004, 0.1])
def test_a_margin_crosses_the_strips(margin):
    is_open = np.ones((1100, 1100), bool)
    is_open[400:505, 300:500] = is_open[1026:1040, 600:900] = False
    kept = Outline(is_open, (549.5, 549.5), 1100).kept_share(margin, 1100)
    distance = ndimage.distance_transform_edt(np.pad(is_open, 1))[1:-1, 1:-1]
    np.testing.assert_allclose(kept, (distance - margin * 1100).clip(0, 1), 0, 1e-6)
