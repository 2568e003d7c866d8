"""The work and the output of `aosim import`."""

from collections.abc import Sequence
from pathlib import Path

from aosim.cli import showing
from aosim.errors import InputError, printable, warn
from aosim.scenario.importing import convert_file
from aosim.scenario.loading import load
from aosim.support.atomic import replacing


def import_file(file: Path, out: Path, force: bool, overrides: Sequence[Path] = ()) -> None:
    """Convert another simulator's `file` to the scenario `out`, and print what was done."""
    imported = convert_file(file, out, overrides)
    if out.exists() and any(map(out.samefile, (file, *overrides))):
        raise InputError(f"{out}: is the file to convert. Give another --out.")
    if out.exists() and not force:
        raise InputError(f"{out}: already exists. Give another --out, or replace it with --force.")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with replacing(out) as written:
            written.write(imported.text.encode(errors="replace"))
    except OSError as error:
        raise InputError(
            f"{out}: cannot be written ({error.strerror}). Give another --out."
        ) from None
    for loss in imported.losses:
        warn(loss)
    print(*map(printable, imported.notes), sep="\n")
    if imported.left_out:
        print("Not carried over:", *map(printable, imported.left_out), sep="\n  ")
    print(showing.cost_text(load(out)))
    print(printable(f"Scenario: {out}"))
