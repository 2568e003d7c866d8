"""Holds measured figures against the tables of the docs, where each figure stands once.

With AOSIM_REWRITE_FIGURES=1 it writes them into those tables instead.
"""

import os
import re
import sys
from collections.abc import Iterable, Mapping
from decimal import Decimal
from pathlib import Path

ROOT = Path(__file__).parents[1]
#: Runs are seeded, but another machine's rounding can tip a design's discrete choices. That is
#: like another draw of the training data, which moves a median by up to this share.
DRIFT = 0.03
_NUMBER = re.compile(r"\d+(\.\d+)?(e-?\d+)?")

Figures = float | tuple[float | None, ...] | None
failures: list[str] = []


def _like(printed: str, value: float) -> str:
    mantissa, _, exponent = printed.partition("e")
    decimals = len(mantissa.partition(".")[2])
    if not exponent:
        return f"{value:.{decimals}f}"
    return re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", f"{value:.{decimals}e}")


def _held(cell: str, figures: Figures, where: str) -> str:
    """The cell with its numbers, in order, replaced by those `figures` that are not None."""
    values = iter(figures if isinstance(figures, tuple) else [figures])

    def replace(match: re.Match[str]) -> str:
        value = next(values, None)
        if value is None:
            return match[0]
        rounding = 0.5 * 10.0 ** Decimal(match[0]).as_tuple().exponent
        if not abs(value - float(match[0])) <= rounding + DRIFT * abs(value):
            failures.append(f"{where}: says {match[0]}, and it is now {value:.3g}")
        return _like(match[0], value)

    new = _NUMBER.sub(replace, cell)
    if any(value is not None for value in values):
        raise LookupError(f"{where}: {cell!r} has too few numbers")
    return new


def hold(page: str, section: str, columns: Mapping[str, Iterable[Figures]]) -> None:
    """Compare the table under that heading with a figure for each filled cell of its `columns`."""
    lines = (ROOT / page).read_text(encoding="utf-8").split("\n")
    start = next(i for i, x in enumerate(lines) if re.fullmatch(f"#+ {re.escape(section)}", x))
    cells = [line.split("|") for line in lines]
    top = next(i for i in range(start, len(lines)) if set(columns) <= set(map(str.strip, cells[i])))
    end = next(i for i in range(top, len(lines)) if not lines[i].startswith("|"))
    for heading, figures in columns.items():
        column = [cell.strip() for cell in cells[top]].index(heading)
        rows = [row for row in range(top + 2, end) if cells[row][column].strip()]
        for row, figure in zip(rows, figures, strict=True):
            cells[row][column] = _held(cells[row][column], figure, f"{page}:{row + 1}, {heading}")
    if os.environ.get("AOSIM_REWRITE_FIGURES"):
        (ROOT / page).write_text("\n".join(map("|".join, cells)), encoding="utf-8")


def conclude() -> None:
    """Exit with 1, naming each figure that no longer holds."""
    if failures:
        sys.exit("\n".join(["Published figures that no longer hold:", *failures]))
