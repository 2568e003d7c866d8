import numpy as np

from aosim.backends.cpu.device import CPU
from aosim.optics.whole_pupil import WholePupil
from aosim.scenario.randomize import episode_instrument
from aosim.support.arrays import zeros
from aosim.system import atmosphere
from aosim.system.loops import Loops
from tests.support.systems import case_of, instrument, tiny

DRAWS = {
    "atmosphere.r0": {"uniform": [0.1, 0.2]},
    "atmosphere.outer_scale": {"log_uniform": [2, 200]},
    "atmosphere.layers.speed": {"uniform": [0, 60]},
    "atmosphere.layers.direction": {"uniform": [0, 360]},
}


def test_skies_that_are_drawn_together_are_those_that_are_drawn_in_turn():
    keys = {"atmosphere.profile": "paranal", "sensor.offset": [4, 1], "randomize": DRAWS}
    scenario = tiny(keys | {"atmosphere.changes": [{"time": 0.3, "turn": 20, "r0": 0.1}]})
    numbers = [3, 4, 9]
    episodes = [episode_instrument(scenario.cases[0].setup, scenario.randomize, x) for x in numbers]
    loops = Loops([case_of(scenario)], numbers, episodes)
    pupil = WholePupil(CPU, loops.nominal.pupil.mask())
    sightlines, _ = atmosphere.wavefronts(episodes, with_camera=True)
    assert len(sightlines) == 2 and atmosphere.can_draw_together(episodes, sightlines)
    drawn = zeros(2, 2, 600, 3, 24, 32)
    for build, outs in zip((atmosphere.build_sky, atmosphere.build_varied_sky), drawn, strict=True):
        build(loops, pupil, sightlines)(77, *outs)
    expected, found = pupil.fold(drawn)
    np.testing.assert_allclose(found, expected, 0, 1e-5 * abs(expected).max())


def test_a_sky_that_it_cannot_draw_is_left_to_the_general_form():
    for keys in (
        {"atmosphere.layers": [{"speed": 5, "decorrelation_time": 1}]},
        {"atmosphere.profile": "paranal", "atmosphere.scintillation": True},
        {"telescope.vibrations": [{"frequency": 50, "rms": "10 mas"}]},
    ):
        episodes = [instrument(keys)]
        assert not atmosphere.can_draw_together(episodes, atmosphere.wavefronts(episodes, True)[0])
