"""Reads tables of text as people and spreadsheets save them."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from aosim.errors import InputError
from aosim.scenario.files import read_text

_NUMBER = re.compile(
    r"([-+]?(?:\d[\d.,' ]*|[.,]\d+))((?:[ed][-+]?\d+)?)\s*([^\d\s.,:+-]\S*)?", re.I
)
_STAMP = re.compile(r"(\d[\w./ -]{5,12}[T ])?\d?\d:\d\d:\d\d\S*", re.I)
_ERROR = r"(?!DIV/0|N/A|VALUE|REF!|NAME\?|NUM!|NULL!)"  # a spreadsheet's is no comment
_COMMENT = re.compile(rf"\s*(#{_ERROR}|%|!|//)+")
_SEPARATORS = "\t", ";", "|", ",", " "


class Table(NamedTuple):
    """The cells of a table of text.

    `headings` are in lower case, with any row of units joined on, or empty if there are none.
    """

    headings: list[str]
    lines: list[int]  #: of the rows in the file, from 1
    rows: list[list[str]]
    decimal_comma: bool

    def number(self, row: int, column: int) -> tuple[float, str]:
        """A cell's value, and any unit that is written in it."""
        cell = self.rows[row][column]
        if match := _NUMBER.fullmatch(cell):
            point, group = (",", ".") if self.decimal_comma else (".", ",")
            whole, _, fraction = match[1].strip().partition(point)
            is_whole = re.fullmatch(rf"[-+]?(\d*|[1-9]\d{{0,2}}([{group}' ]\d{{3}})+)", whole)
            if is_whole and not fraction.strip("0123456789"):
                digits = re.sub(r"[^\d+-]", "", whole)
                return float(f"{digits}.{fraction}e{match[2][1:] or 0}"), (match[3] or "").lower()
        raise InputError(
            f"line {self.lines[row]}: {cell!r} is not a number. Write one like 1250.5."
        )


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _STAMP.fullmatch(cell))


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = re.findall(r'"[^"]*"|\d{4}-\d\d-\d\d \d\d:\S+|\S+', line)
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().strip('"').strip() for cell in cells]


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(_is_value, filled)) > len(filled)


def _choose_separator(lines: list[str]) -> str:
    """The first that cuts most lines into equally many cells, mostly of numbers."""
    sample = [x for x in lines[:50] + lines[50:][-50:] if not _COMMENT.match(x)]
    for separator in _SEPARATORS:
        rows = [_split(line, separator) for line in sample]
        data = [row for row in rows if sum(map(bool, row)) > 1 and _is_data(row)]
        if not data or 2 * len(data) < sum(bool(re.match(r'[\s"]*[-+]?[\d.]', x)) for x in sample):
            continue
        if separator == ",":  # which may be a decimal mark instead
            headed = any(len(row) == len(data[0]) and not _is_data(row) for row in rows)
            numbers = [x for x in sample if _is_data(_split(x, ","))]
            if not headed and all(
                re.fullmatch(r"(\s*[-+]?\d+(,\d+)?(e[-+]?\d+)?(\s+|$))+", x, re.I) for x in numbers
            ):
                continue
        return separator
    return " "


def _has_decimal_commas(cells: list[str]) -> bool:
    numbers = [match[1].strip() + match[2] for match in map(_NUMBER.fullmatch, cells) if match]

    def is_decimal(mark: str) -> bool:
        grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d*)?")
        return any(mark in number and not grouped.fullmatch(number) for number in numbers)

    if is_decimal(",") or is_decimal("."):
        return is_decimal(",")
    if ambiguous := next((number for number in numbers if "," in number), None):
        raise InputError(f"the comma in {ambiguous!r} is ambiguous. Use a point, or leave it out.")
    return False


def _headings(
    above: list[str], separator: str, width: int, knows: Callable[[str], bool]
) -> list[str]:
    """From the nearest line above the data that names a known column, or else that fits."""
    rows = []
    for line in above:
        text = _COMMENT.sub("", line, 1) if _COMMENT.match(line) else line
        splits = [_split(text.lower(), separator)]
        if separator == " ":  # a heading may have spaces of its own
            splits += [re.split(r"\s{2,}", text.lower().strip())]
            splits += [
                re.findall(r"[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]))?", _joined(text.lower()))
            ]
        fitting = (x[:width] for x in splits if len(x) >= width and not any(x[width:]))
        if (cells := next(fitting, None)) and any(re.search(r"[^-=_:\s]", x) for x in cells):
            rows.append(cells)
    best = max(reversed(range(len(rows))), key=lambda i: sum(map(knows, rows[i])), default=None)
    if best is None:
        return []
    return [" ".join(cells).strip() for cells in zip(*rows[best : best + 2], strict=True)]


def _joined(text: str) -> str:
    return re.sub(
        r"\b(wind|cn2|cn²|cn\^2|layer) (?=speed|vel|dir|dh|height|weight|alt)", r"\1_", text
    )


def read_table(path: Path, knows: Callable[[str], bool]) -> Table:
    """The table in a file of text.

    `knows` tells the headings that the caller is looking for from a title's words.
    """
    text = read_text(path, None).replace("−", "-").replace("\u202f", " ").replace("\u200b", "")
    numbered = [
        (number, line if _COMMENT.match(line) else re.sub(rf"\s+#{_ERROR}.*", "", line))
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip(' \t,;|"\x1a')
    ]
    separator = _choose_separator([line for _, line in numbered])
    split = [(n, _split(x, separator)) for n, x in numbered if not _COMMENT.match(x)]
    widths = Counter(len(cells) for _, cells in split if _is_data(cells))
    if not widths:
        raise InputError("has no rows of numbers. Give a table of text, with a line of headings.")
    width = widths.most_common(1)[0][0]
    first = next(n for n, cells in split if _is_data(cells) and 2 * len(cells) > width)
    above = [line for number, line in numbered if number < first]
    repeats = [_split(line, separator) for line in above]
    rows = [(n, x) for n, x in split if n >= first and x not in repeats]
    while not any(map(_is_value, rows[-1][1])) or re.match(r"total|sum", rows[-1][1][0], re.I):
        rows.pop()  # a note or a sum under the table
    while not any(any(cells[width - 1 :]) for _, cells in rows):
        width -= 1
    for number, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"line {number}: has {len(cells)} values where the others have {width}. Give one "
                "for each column."
            )
    decimal_comma = _has_decimal_commas([cell for _, cells in rows for cell in cells])
    headings = _headings(above, separator, width, knows)
    used = [column for column in range(width) if any(cells[column] for _, cells in rows)]
    kept = [[cells[column] for column in used] for _, cells in rows]
    return Table(
        headings and [headings[x] for x in used], [n for n, _ in rows], kept, decimal_comma
    )
