"""The paper's system at the demo's length, and in a short form."""

import numpy as np
import pytest

import aosim
from tests.support.systems import simulate

# An independent prototype's dark-hole medians of contrast and lifetime [s], from 10 to 12 s.
PROTOTYPE = [(2.9e-6, 0.052), (4.9e-5, 0.019), (7e-7, 0.0255), (3.3e-5, 0.014)]


@pytest.fixture(scope="module")
def cases():
    return aosim.simulate(aosim.load("demo"), device="cpu").cases


@pytest.mark.long
def test_medians_are_near_the_prototypes(cases):
    for case, (contrast, lifetime) in zip(cases, PROTOTYPE, strict=True):
        # The prototype's own runs of the noiseless predictor spread by 15 % and 10 % about these
        # figures, and its one-second windows shorten lifetimes by 6 % or more.
        assert case.median_contrast == pytest.approx(contrast, rel=0.15)
        assert case.median_lifetime == pytest.approx(lifetime, rel=0.2)
        assert case.strehl > 0.6
        # Scintillation would add 2e-6, which is over half of the contrast only without noise.
        expected = ["The air's scintillation is left out"] * (contrast < 4e-6)
        assert [warning.split(",")[0] for warning in case.warnings] == expected


@pytest.mark.long
def test_gains_and_contrast_are_the_closed_forms_at_magnitude_8(cases):
    case = cases[1]
    for (m, n), gain, contrast in (((10, 14), 0.30, 5.91e-5), ((-12, 7), 0.28, 5.29e-5)):
        mode = np.flatnonzero((case.modes[:, :2] == (m, n)).all(axis=1))
        assert case.gains[mode].mean() == pytest.approx(gain, abs=0.03)
        error = np.sqrt(0.019 / 20)  # an exponential intensity, over 20 s of 19 ms lifetimes
        assert case.contrast[24 + n, 24 + m] == pytest.approx(contrast, rel=4 * error)


def test_ten_seconds_of_the_four_cases_are_near_the_prototypes():
    """For as long as the prototype ran, since a lifetime from a shorter run is low."""
    keys = {"duration": 10.3, "settle": 0.3, "controller.training": 5}
    cases = simulate(aosim.load("demo", keys)).cases
    for case, (contrast, lifetime) in zip(cases, PROTOTYPE, strict=True):
        assert case.median_contrast == pytest.approx(contrast, rel=0.15)
        assert case.median_lifetime == pytest.approx(lifetime, rel=0.2)
