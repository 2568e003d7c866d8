"""Writes a report into a result's folder, and adds to one that is there."""

from collections.abc import Callable, Sequence
from pathlib import Path

from aosim.errors import printable
from aosim.report.page import Section, with_part
from aosim.report.run_page import run_report
from aosim.results import folder, saving


def write_report(out: Path, draw: Callable[[], str]) -> list[str]:
    """Write the page that `draw` makes into the folder `out`.

    A page that cannot be drawn must not cost the results. So this returns the warning, for the
    caller to issue once they are safe.
    """
    try:
        html = draw()
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        return [f"The report could not be drawn ({cause}). All other results are saved."]
    (out / folder.REPORT).write_text(printable(html), encoding="utf-8")
    return []


def add_to_report(
    run: Path, staging: Path, name: str, sections: Callable[[], Sequence[Section]]
) -> list[str]:
    """Write the report of the folder `run` into `staging`, with more `sections` under a `name`.

    It returns any warning, as `write_report` does.
    """

    def draw() -> str:
        if (run / folder.REPORT).is_file():
            report = (run / folder.REPORT).read_text(encoding="utf-8", errors="replace")
        else:
            report = run_report(saving.open_result(run))
        return with_part(report, name, sections())

    return write_report(staging, draw)
