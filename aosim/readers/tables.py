"""Reads tables of text as people and spreadsheets save them, ECSV among them."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from aosim.errors import InputError
from aosim.readers.files import read_text
from aosim.readers.numerals import shown, with_plain_powers

_NUMBER = re.compile(
    r"([-+]?(?:\d[\d.,' ]*+|[.,]\d++))((?:[ed][-+]?\d{1,3}(?!\d))?) *([^\d\s.,:+*-]\S*)?",
    re.I,
)
STAMP = re.compile(r"(\d[\w./ -]{5,12}[T _])?\d?\d:\d\d:\d\d\S*( ?(UTC?|[-+][\d:]+))?", re.I)
DATE = re.compile(r"\d{1,4}([-./])\d\d?\1\d{1,4}")
_ERROR = r"(?!DIV/0|N/A|VALUE|REF!|NAME\?|NUM!|NULL!)"  # a spreadsheet's is no comment
_COMMENT = re.compile(rf"\s*+(#{_ERROR}|%|!|//)+")
_LEGEND = re.compile(r"\W*+col(?:umn)? ?(\d{1,3}) *[:=] *(.*)", re.I)
_FACTOR = re.compile(r"1(\.0*)?(e[-+]?\d|$| ?[^\d.,])|10{2,}\b")  # in a row of units
_SEPARATORS = "\t", ";", "|", ",", " "
_LONGEST_LINE = 10_000
_SAMPLE = 50  # lines at each end, from which the layout is told


class Table(NamedTuple):
    """The cells of a table of text.

    `headings` are in lower case, with any row of units joined on, or empty if there are none.
    """

    headings: list[str]
    lines: list[int]  #: of the rows in the file, from 1
    rows: list[list[str]]
    decimal_comma: bool
    units: list[str]  #: of each column, in astropy's spelling, where the file's format has them

    def exact(self, row: int, column: int) -> tuple[Decimal, str]:
        """A cell's value with all its digits, and any unit that is written in it."""
        cell = self.rows[row][column]
        match = _NUMBER.fullmatch(re.sub(r"(?<=\d) 1e", "e", cell))
        if match:
            point, group = (",", ".") if self.decimal_comma else (".", ",")
            whole, _, fraction = match[1].strip().partition(point)
            is_whole = re.fullmatch(rf"[-+]?(\d*|[1-9]\d{{0,2}}([{group}' ]\d{{3}})+)", whole)
            if is_whole and not fraction.strip("0123456789"):
                digits = re.sub(r"[^\d+-]", "", whole)
                value = Decimal(f"{digits}.{fraction}e{match[2][1:] or 0}")
                if abs(value) < 1e100:
                    return value, (match[3] or "").lower()
        raise InputError(
            f"line {self.lines[row]}: {shown(cell)} is not a number. Write one like 1250.5."
        )


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or STAMP.fullmatch(cell) or DATE.fullmatch(cell))


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = re.findall(r'"[^"]*"|\d{4}-\d\d-\d\d \d\d:\S+|\S+', line)
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().strip('"').strip() for cell in cells]


def _data_test(sample: list[list[str]]) -> Callable[[list[str]], bool]:
    """What tells a row of data: it is mostly values, or has them where most rows do."""
    patterns = Counter(tuple(map(_is_value, cells)) for cells in sample)
    usual = [x for x, count in patterns.items() if any(x) and 2 * count > max(len(sample), 2)]

    def is_data(cells: list[str]) -> bool:
        pattern = tuple(map(_is_value, cells))
        return 2 * sum(pattern) > sum(map(bool, cells)) or pattern in usual

    return is_data


def _choose_separator(sample: list[str]) -> str:
    """The first that cuts most lines into several cells of data."""
    for separator in _SEPARATORS:
        rows = [_split(line, separator) for line in sample]
        is_data = _data_test(rows)
        data = [row for row in rows if sum(map(bool, row)) > 1 and is_data(row)]
        if not data or 2 * len(data) < sum(bool(re.match(r'[\s"]*[-+]?[\d.]', x)) for x in sample):
            continue
        if separator == ",":  # which may be a decimal mark instead
            headed = any(len(row) == len(data[0]) and not is_data(row) for row in rows)
            lines = [line for line, row in zip(sample, rows, strict=True) if is_data(row)]
            spaced = (
                r"[-+]?\d++(,\d++)?(e[-+]?\d++)?|[\d./T-]*+[\d:]*+(?<=:\d\d),\d++|" + DATE.pattern
            )
            words = (word for line in lines for word in line.split())
            if not headed and all(re.fullmatch(spaced, word, re.I) for word in words):
                continue
        return separator
    return " "


def _has_decimal_commas(cells: list[str]) -> bool:
    if not any("," in cell for cell in cells):
        return False
    plain = (_NUMBER.fullmatch(cell) for cell in cells if not DATE.fullmatch(cell))
    numbers = [match[1].strip() + match[2] for match in plain if match]

    def is_decimal(mark: str) -> bool:
        grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d*)?")
        return any(mark in number and not grouped.fullmatch(number) for number in numbers)

    if is_decimal(",") or is_decimal("."):
        return is_decimal(",")
    ambiguous = next((number for number in numbers if "," in number), None)
    if ambiguous:
        raise InputError(f"the comma in {ambiguous!r} is ambiguous. Use a point, or leave it out.")
    return False


def plain_heading(text: str) -> str:
    """A heading in lower case, with the words of camelCase parted."""
    parted = re.sub(r"(?:(?<=[a-z]{3})|(?<=\bt))(?=[A-Zµμ])", "_", text)
    return re.sub(
        r"\b(wind|cn2|cn²|cn\^2|layer) (?=speed|vel|dir|dh|height|weight|alt)",
        r"\1_",
        parted.lower(),
    )


def _with_unit(heading: str, below: str = "") -> str:
    """A row of units may repeat what the heading has in its brackets."""
    is_repeated = re.search(rf"[(\[]{re.escape(below.strip('()[]'))}[)\]]$", heading)
    return heading if is_repeated else f"{heading} {below}".strip()


def _headings(
    above: list[str], separator: str, width: int, knows: Callable[[str], bool]
) -> list[str]:
    """The columns' headings: from a legend, or from the nearest line above the data that names a
    known column or that fits.
    """
    legend = {int(x[1]): plain_heading(x[2].strip()) for x in map(_LEGEND.match, above) if x}
    if sorted(legend) in (list(range(width)), list(range(1, width + 1))):
        return [legend[number] for number in sorted(legend)]
    rows = []
    for line in above[-_SAMPLE:]:
        text = plain_heading(_COMMENT.sub("", line, 1) if _COMMENT.match(line) else line)
        splits = [_split(text, separator)]
        if separator == " ":  # a heading may have spaces of its own
            splits += [re.split(r"\s{2,}", text.strip())]
            splits += [re.findall(r"[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]))?", text)]
            if width == 1:
                splits.append([text.strip()])
        fitting = (x[:width] for x in splits if len(x) >= width and not any(x[width:]))
        cells = next(fitting, None)
        if cells and any(re.search(r"[^-=_:\s]", x) for x in cells):
            rows.append(cells)
    best = max(reversed(range(len(rows))), key=lambda i: sum(map(knows, rows[i])), default=None)
    if best is None:
        return []
    return [_with_unit(*cells) for cells in zip(*rows[best : best + 2], strict=True)]


def _require_no_lost_row(
    above: list[tuple[int, str]], separator: str, headings: list[str], knows: Callable[[str], bool]
) -> None:
    """Refuse a line between the headings and the data that has a number, and so is no unit."""
    lost = None
    for number, line in reversed(above):
        cells = _split(plain_heading(line), separator)
        if sum(map(knows, cells)) >= max(1, sum(map(knows, headings)) / 2):
            if lost is not None:
                raise InputError(
                    f"line {lost}: is neither a row of units nor a whole row of numbers. Give a "
                    "number in each column, or begin the line with #."
                )
            return
        numbers = [x for x in cells if _is_value(x) and not _FACTOR.match(x)]
        if numbers and not _COMMENT.match(line):
            lost = number


def _ecsv_columns(above: list[str], width: int) -> tuple[list[str], list[str]]:
    """The names and the units in the header of astropy's ECSV."""
    from aosim.readers.yaml_text import load_yaml

    text = "\n".join(x.lstrip()[1:].removeprefix(" ") for x in above[1:] if x.lstrip()[:1] == "#")
    header = load_yaml(text)
    try:
        listed = next(value for key, value in header.items() if key.lower() == "datatype")
        columns = [{key.lower(): str(x) for key, x in column.items()} for column in listed]
        if len(columns) == width:
            return [plain_heading(x["name"]) for x in columns], [x.get("unit", "") for x in columns]
    except (StopIteration, AttributeError, KeyError):
        pass
    raise InputError(f"its ECSV header does not describe its {width} columns. Write it again.")


def _numbered_lines(text: str) -> list[tuple[int, str]]:
    """The lines that are not empty, with their numbers and without any remark at their end."""
    numbered = []
    for number, line in enumerate(text.split("\n"), start=1):
        if len(line) > _LONGEST_LINE or "\0" in line:
            raise InputError(f"line {number}: is no row of a table. Give a table of text.")
        if "#" in line and not _COMMENT.match(line):
            line = re.sub(rf"\s#{_ERROR}.*", "", line)
        if line.strip(' \t,;|"\x1a'):
            numbered.append((number, line))
    return numbered


def read_table(path: Path, knows: Callable[[str], bool], most_bytes: int) -> Table:
    """The table in a file of text.

    `knows` tells the headings that the caller is looking for from a title's words.
    """
    numbered = _numbered_lines(with_plain_powers(read_text(path, most_bytes)))
    body = [(number, line) for number, line in numbered if not _COMMENT.match(line)]
    sample = [line for _, line in body[:_SAMPLE] + body[_SAMPLE:][-_SAMPLE:]]
    separator = _choose_separator(sample)
    sampled = [_split(line, separator) for line in sample]
    is_data = _data_test(sampled)
    widths = Counter(len(cells) for cells in sampled if is_data(cells))
    if not widths:
        raise InputError("has no rows of numbers. Give a table of text, with a line of headings.")
    width = widths.most_common(1)[0][0]
    split = [(n, _split(x, separator)) for n, x in body]
    first = next(n for n, cells in split if is_data(cells) and 2 * len(cells) > width)
    above = [line for number, line in numbered if number < first]
    repeats = {tuple(_split(line, separator)) for line in above}
    rows = [(n, x) for n, x in split if n >= first and tuple(x) not in repeats]
    while len(rows) > 1 and (
        not any(map(_is_value, rows[-1][1])) or re.match(r"total|sum\b", rows[-1][1][0], re.I)
    ):
        rows.pop()  # a note or a sum under the table
    headings = _headings(above, separator, width, knows)
    while not any(any(cells[width - 1 :]) for _, cells in rows):
        width -= 1
    for number, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"line {number}: has {len(cells)} values where the others have {width}. Give one "
                "for each column."
            )
    decimal_comma = _has_decimal_commas([cell for _, cells in rows for cell in cells])
    marks = [i for i, line in enumerate(above) if re.match(r"\s*+# ?%ECSV", line, re.I)]
    headings = _headings(above, separator, width, knows) or headings
    _require_no_lost_row([x for x in numbered if x[0] < first], separator, headings, knows)
    units = [""] * width
    if marks:
        headings, units = _ecsv_columns(above[marks[0] :], width)
    used = [column for column in range(width) if any(cells[column] for _, cells in rows)]
    kept = [[cells[column] for column in used] for _, cells in rows]
    headings = headings and [headings[x] for x in used]
    units = [units[x] for x in used]
    return Table(headings, [number for number, _ in rows], kept, decimal_comma, units)
