import numpy as np
import pytest

from aosim.model import correlation, modelling
from aosim.scenario.cases import case_spec, instrument_of
from tests.support.systems import predict, tiny

CROSSED = [{"speed": 15, "direction": 90}, {"speed": 15, "direction": 270}]


def assert_agreement(keys, expected=None):
    """Of the recipe with the closed form, on average over 40 independent modes."""
    scenario = tiny({"duration": 8.2, "realizations": 2} | keys)
    drawn, closed = (predict(scenario, method=x).cases[0] for x in ("monte-carlo", "closed-form"))
    hole = closed.contrast > 0
    lifetime = closed.lifetime if expected is None else expected(closed)
    contrast_error = np.sqrt(np.mean(lifetime[hole]) / 16 / 40)
    lifetime_error = np.mean(drawn.lifetime_error[hole] / lifetime[hole]) / 40**0.5
    assert np.mean(drawn.contrast[hole] / closed.contrast[hole]) == pytest.approx(
        1, abs=4 * contrast_error
    )
    assert np.mean(drawn.lifetime[hole] / lifetime[hole]) == pytest.approx(
        1, abs=4 * lifetime_error
    )


def test_where_noise_rules_the_recipe_is_the_closed_form():
    assert_agreement({"atmosphere.r0": 1e4, "controller.gain": 0.1})


def test_the_recipe_puts_all_the_turbulence_on_one_side_of_zero():
    """Opposite winds make the field's spectrum even. Folding it doubles its sum of squares."""

    def folded(case):
        lifetime = np.zeros(case.contrast.shape)
        psd = case.residual_psd.astype(float)
        frequency = case.modal_frequency
        values = np.trapezoid(psd**2, frequency, axis=0) / np.trapezoid(psd, frequency, axis=0) ** 2
        for (m, n, _), value in zip(case.modes, values, strict=True):
            lifetime[4 + n, 4 + m] = lifetime[4 - n, 4 - m] = value
        return lifetime

    assert_agreement(
        {"atmosphere.layers": CROSSED, "star.magnitude": -np.inf, "controller.gain": 0.5}, folded
    )


def test_a_few_modes_get_the_same_draws_and_the_seed_changes_them():
    def contrast(keys):
        return predict(tiny(keys), method="monte-carlo").cases[0].contrast[6, 5]

    few = {"model.modes": [[1, 2]]}
    assert contrast(few) == pytest.approx(contrast({}), rel=1e-6)
    assert contrast(few) != pytest.approx(contrast(few | {"seed": 2}), rel=1e-3)
    assert contrast(few) != pytest.approx(
        contrast(few | {"model.spatial_correlation": True}), rel=1e-3
    )


def test_covariances_and_mixing_equal_the_plain_ones():
    setup = tiny({"mirror.actuators": 4})
    model = modelling.build_field_model(instrument_of(setup))
    points = modelling.build_points(case_spec(setup)).positions
    cosines, sines = covariances = correlation.wave_covariances(model, points)
    spectra = model.spectra(points)
    np.testing.assert_allclose(np.diag(cosines + sines), spectra.power.sum(axis=1), 1e-3)
    np.testing.assert_allclose(np.diag(cosines - sines), spectra.pseudo.sum(axis=1), 1e-3)

    named = np.block([[cosines + sines, cosines - sines], [cosines - sines, cosines + sines]])
    rms = np.sqrt(np.diag(named))
    values, vectors = np.linalg.eigh(named / np.outer(rms, rms))
    root = rms[:, None] * (vectors * values**0.5 @ vectors.T)
    np.testing.assert_allclose(root @ root.T, named, atol=1e-9 * named.max())
    plain = root**2 @ (np.tile(spectra.power, (2, 1)) / rms[:, None] ** 2)
    mixed = correlation.mix_spectra(covariances, spectra.power)
    np.testing.assert_allclose(mixed, plain[: instrument_of(setup).modes // 2], 1e-6)
