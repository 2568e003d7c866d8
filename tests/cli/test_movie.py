import numpy as np
import pytest
from PIL import Image

import aosim
from aosim.campaign.filming import film
from aosim.cli.filming import write_movie
from tests.support.systems import TINY, command, record, set_options, tiny

LENSLETS = {"sensor.kind": "shack-hartmann", "controller.gain": 0.4, "settle": 0.05}


def test_it_shows_the_frames_of_the_same_run(tmp_path):
    found = film(tiny(LENSLETS), 4, 3, lambda *_: None)
    names = "phase", "intensity", "sensor_image"
    streams, _ = record(LENSLETS | {"duration": 0.1, "record": dict.fromkeys(names, 1)}, tmp_path)
    for name in names:
        expected = streams[name][0, 102:114:3].values
        np.testing.assert_allclose(getattr(found, name), expected, 0, 1e-5 * expected.max())
    loop = aosim.Loop(tiny(LENSLETS))
    frame = loop.reset(1)
    while frame.index < 105:
        frame = loop.step(0 * frame.command)
    shown = found.turbulence[1, found.pupil]
    stepped = frame.turbulence[found.pupil]
    np.testing.assert_allclose(shown - shown.mean(), stepped, 0, 1e-5 * abs(stepped).max())


def test_the_command_writes_a_moving_picture_and_replaces_none(tmp_path):
    out = tmp_path / "loop.gif"
    done = command("movie", "small", "--out", out, "--frames", 5, *set_options(TINY))
    assert done.returncode == 0, done.stderr
    with Image.open(out) as movie:
        first = np.array(movie.convert("RGB"))
        movie.seek(4)
        assert movie.n_frames == 5
        assert (np.array(movie.convert("RGB")) != first).mean() > 0.05
    for path, count, words in (
        (out, 5, "--force"),
        (tmp_path / "a.mp4", 5, "GIF"),
        (tmp_path / "b.gif", 0, "--frames"),
    ):
        with pytest.raises(aosim.InputError, match=words):
            write_movie(tiny(), path, count, 4, False)
    assert list(tmp_path.iterdir()) == [out]
