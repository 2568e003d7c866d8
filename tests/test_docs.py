"""Runs every command and code block of the manual, a page at a time, on a shrunken telescope."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from matplotlib import pyplot
from typer.testing import CliRunner

import aosim
from aosim.backends.cpu.device import CPU
from aosim.cli.main import app
from aosim.scenario.loading import load
from tests.support import cards
from tests.support.systems import TINY

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(<!-- needs a (?:card|cluster) -->\n\n)?^```(.*?)\n(.*?)^```$", re.S | re.M)
SHORT = {"duration": 0.4, "settle": 0.1, "realizations": 1, "controller.training": 0.5}
SMALL = TINY | {"mirror.modes": None, "sensor.subapertures": None, "science.radius": None}
PARAMETERS = """[telescope]
TelescopeDiameter = 2
[atmosphere]
Seeing = 0.8
Cn2Weights = [1]
Cn2Heights = [0]
WindSpeed = [10]
[sources_science]
Wavelength = [1.65e-6]
[sources_HO]
Wavelength = [7e-7]
[sensor_HO]
NumberLenslets = [8]
NumberPhotons = [100]
FieldOfView = 6
PixelScale = 300
[DM]
DmPitchs = [0.25]
[RTC]
SensorFrameRate_HO = 1000
"""


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def shrunken(name, overrides=None):
    """The page's own keys stay, but for the length. Pages that need `small`'s grid keep it."""
    own = dict(overrides or {})
    size = {} if "model.modes" in own or own.get("sensor.kind") == "custom" else SMALL
    length = {"duration": 2.1} if "record.measurement" in own else {}
    is_lasting = not size or name == "training" and not own  # noqa: RUF021
    return load(name, size | own | SHORT | length | ({"duration": 0.3} if is_lasting else {}))


def run_command(line):
    program, *words = shlex.split(line, comments=True)
    if program == "aosim":
        fewer = [
            min(x, "2", key=int) if y == "--episodes" else x
            for y, x in zip(["", *words], words, strict=False)
        ]
        done = CliRunner().invoke(
            app, fewer + ["--episodes=2"] * (words[0] == "evaluate"), catch_exceptions=False
        )
        assert done.exit_code == 0, done.output
    elif program == "make":  # CI and make validate run them
        subprocess.run(["make", "--dry-run", *words], cwd=ROOT, check=True, capture_output=True)
    elif program == "python":
        if cards.can_emulate():
            out = "--out", Path.cwd() / "emulated"
            subprocess.run(
                [sys.executable, *words, *out], cwd=ROOT, check=True, capture_output=True
            )
    else:
        assert line == "pip install ."  # which test_project.py tries


@pytest.mark.filterwarnings("ignore::aosim.AosimWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_block_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(aosim, "load", shrunken)
    monkeypatch.setattr("aosim.campaign.executors.choose_device", lambda _: CPU)  # not the emulator
    monkeypatch.setattr("aosim.campaign.subtracting.choose_device", lambda _: CPU)
    cube = np.random.default_rng(1).random((300, 2, 2))
    Path("night").mkdir()
    for name in "cube.fits", "cube.fits.gz", "night/a.fits":
        fits.writeto(name, cube)
    Path("log.csv").write_text(
        "utc\n" + "".join(f"2026-01-01T00:00:00.{x:03}\n" for x in range(300))
    )
    Path("SPHERE.ini").write_text(PARAMETERS)
    Path("my-site.csv").write_text(
        next(x for *_, x in blocks(ROOT / "docs/your-files.md") if "Cn2" in x)
    )

    names = {"__name__": "page"}
    for needs, language, text in blocks(page):
        if (
            needs
            or language in ("text", "{toctree}", "{eval-rst}")
            or "{literalinclude}" in language
        ):
            continue
        if language == "python":
            exec(text, names)
        elif language == "toml":
            load("paper", tomllib.loads(text))
        else:
            assert language == "sh"
            for line in text.replace("\\\n", "").splitlines():
                run_command(line)
    for line in re.findall(r"`(aosim movie small .*?)`", page.read_text(encoding="utf-8")):
        run_command(line)
    pyplot.close("all")


def test_every_link_leads_somewhere():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
        return {re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles}

    for page in PAGES:
        for path, anchor in re.findall(
            r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")
        ):
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (
                page,
                path,
                anchor,
            )


def test_the_pictures_stay_small():
    assert 0 < sum(x.stat().st_size for x in ROOT.glob("docs/pictures/*")) < 3e6
