import numpy as np
import pytest

from aosim.optics.sensors.spatial_filter import SpatialFilter
from aosim.system.preparing import calibration_of
from tests.support.systems import instrument, mirror_of, tiny

LENSLETS = {"sensor.kind": "shack-hartmann", "mirror.kind": "actuators"}


@pytest.mark.parametrize("keys", [{}, {"telescope.pixels": 25}, {"telescope.pupil": "vlt"}])
def test_the_path_is_the_phase_of_the_field_behind_a_square_stop(keys):
    grid = mirror_of(tiny(keys).cases[0].setup).grid
    pupil, mask = grid.pupil, grid.pupil.mask
    y, x = np.indices(mask.shape) / len(mask)
    phase = 1e-3 * (3 * x - y + np.random.default_rng(0).normal(size=mask.shape))
    parts = pupil.fold(np.pad(phase, ((0, 0), (0, -len(mask) % 16))).astype(np.float32)[None])
    found = pupil.unfold(SpatialFilter(grid)(parts))[0]

    frequencies = np.arange(0.25 - grid.order - 0.5, grid.order + 0.5, 0.5)
    forward = np.exp(-2j * np.pi * np.outer(frequencies, x[0]))
    stop = forward.conj().T @ forward / (2 * len(mask))
    field = mask * np.exp(1j * (phase - np.average(phase, weights=mask)))
    behind = stop @ field @ stop.T
    lit = (mask > 0) & (abs(behind) > 0.25)
    assert lit.sum() > 0.9 * (mask > 0).sum()
    np.testing.assert_allclose(found[lit], np.angle(behind)[lit], 0, 1e-7)


def test_a_filter_neither_hides_low_modes_from_lenslets_nor_sharpens_their_sense_of_tilt():
    keys = LENSLETS | {"telescope.pixels": 96, "mirror.actuators": 25, "mirror.modes": 100}
    keys |= {"sensor.subapertures": 24, "sensor.optical_gain": False}
    plain, filtered = (
        calibration_of(instrument(keys | {"sensor.spatial_filter": x}), None, 1)
        for x in (False, True)
    )
    assert len(filtered.unseen) == 0
    # The outermost 15 % of the lenslets see about half of the slope.
    ratios = filtered.photon_variance[:2] / plain.photon_variance[:2]
    assert ((ratios > 0.95) & (ratios < 1.3)).all(), ratios
