"""The command `aosim movie`."""

import io
import tempfile
from pathlib import Path

from aosim.campaign.filming import film
from aosim.cli.terminal import progress_bar
from aosim.errors import InputError, printable
from aosim.report.movie import write_gif
from aosim.scenario.schema import Scenario
from aosim.support.atomic import replacing


def write_movie(scenario: Scenario, out: Path, count: int, stride: int, force: bool) -> None:
    """Film `count` frames of a scenario's loop, `stride` apart, into the file `out`."""
    if out.suffix.lower() != ".gif" or out.is_dir():
        raise InputError(f"--out: {out} is not the name of a GIF file. Give one like loop.gif.")
    if out.exists() and not force:
        raise InputError(f"{out}: already exists. Give another --out, or replace it with --force.")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out.parent).close()  # so that a bad folder is refused at once
        movie = io.BytesIO()  # which a kill does not leave behind
        with progress_bar("Designing the controller", "Simulating") as bar:
            write_gif(film(scenario, count, stride, bar), movie)
        with replacing(out) as file:
            file.write(movie.getvalue())
    except OSError as error:
        raise InputError(
            f"{out}: cannot be written ({error.strerror}). Give another --out."
        ) from None
    print(printable(f"Movie: {out}"))
