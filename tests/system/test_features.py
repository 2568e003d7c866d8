"""Features must work together: small scenarios with many at once, against the plain loop."""

import random

import numpy as np
import pytest

import aosim
from aosim.optics.sensors.shack_hartmann import ShackHartmann
from tests.support.features import GROUPS, SMALL
from tests.support.systems import predict, simulate, tiny
from tests.system.test_reference import assert_equals_the_plain_loop, with_record


def drawn(seed):
    """The keys of about two thirds of the groups of features, which aosim accepts together."""
    draw = random.Random(seed)
    while True:
        keys = dict(SMALL)
        for group in GROUPS.values():
            keys |= draw.choice(list(group.values())) if draw.random() < 0.65 else {}
        try:
            tiny(keys)
        except aosim.InputError:
            continue
        return keys


SEEDS = [*range(10), *(pytest.param(x, marks=pytest.mark.long) for x in range(10, 150))]


@pytest.mark.parametrize("seed", SEEDS)
def test_many_features_at_once_equal_the_plain_loop(seed, monkeypatch):
    monkeypatch.setattr(
        ShackHartmann, "plain", lambda optics, field: optics.images(field[None].astype("c8"))[0]
    )
    keys = drawn(seed)
    has_field = "science.bandwidth" not in keys
    assert_equals_the_plain_loop(with_record(keys | {"record.field": int(has_field)}), 3e-4)


@pytest.mark.parametrize("seed", SEEDS[5:])
def test_many_features_at_once_are_saved_and_modelled(seed, tmp_path):
    scenario = tiny(drawn(seed) | {"duration": 0.3})
    for name, work in ("run", simulate), ("model", predict):
        (case,) = work(scenario, tmp_path / name).cases
        (opened,) = aosim.open_result(tmp_path / name).cases
        assert (tmp_path / name / "report.html").exists()
        assert opened.setup.model_dump(
            exclude={"atmosphere": {"profile"}}
        ) == case.setup.model_dump(exclude={"atmosphere": {"profile"}})
        assert opened.warnings == case.warnings
        assert 0 < opened.strehl == case.strehl < 1
        assert np.isfinite([case.contrast, case.variance, case.lifetime]).all()
        assert (case.sensitivity["contrast_5_sigma"] >= case.sensitivity["photon_limit"]).all()
