"""What the commands show in the terminal."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box, progress
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from aosim.errors import printable
from aosim.results import labels
from aosim.results.types import Result

_LOG_SECONDS = 10  # between lines of progress where there is no terminal to redraw


@contextmanager
def progress_bar(
    preparing: str, working: str, unit: str = "frames"
) -> Iterator[Callable[[int, int], None]]:
    """A function of the work done and in all, which shows them on standard error."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield _progress_log(working, unit, console)
        return
    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
    )
    with progress.Progress(*columns, console=console, transient=True, refresh_per_second=3) as bar:
        task = bar.add_task(preparing, total=None)

        def update(done: int, total: int) -> None:
            stage = working if done < total else "Finishing"
            bar.update(task, description=stage, completed=done, total=total)

        yield update


def _progress_log(working: str, unit: str, console: Console) -> Callable[[int, int], None]:
    start = last = 0.0
    resumed = 0

    def update(done: int, total: int) -> None:
        nonlocal start, last, resumed
        now = time.monotonic()
        if not start:
            start = now
            last = now
            resumed = done
            since = f", from {done:,}" if done else ""
            console.print(f"{working} {total:,} {unit}{since}")
        elif done > resumed and (done == total or now - last > _LOG_SECONDS):
            last = now
            left = (now - start) * (total - done) / (done - resumed)
            console.print(f"{done / total:4.0%}, {left:.0f} s left")

    return update


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], numeric: bool) -> None:
    """Print a table.

    With `numeric`, the columns after the first are aligned to the right.
    """
    columns = [
        Column(heading, justify="right" if numeric and index else "left", overflow="fold")
        for index, heading in enumerate(headings)
    ]
    table = Table(*columns, box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*(Text(printable(x)) for x in row))  # so that users' brackets are not markup
    Console().print(table)


def print_cases(result: Result) -> None:
    """Print a table of each case's contrast, lifetime and Strehl ratio."""
    print_table(labels.HEADINGS, labels.table_rows(result), numeric=True)
