"""What the long-running functions have in common: their arguments, progress and warnings."""

from collections import defaultdict
from collections.abc import Callable

from aosim import machine
from aosim.errors import InputError, warn
from aosim.results.types import Result
from aosim.scenario.schema import Scenario

#: Told of the work done and of the work in all.
Progress = Callable[[int, int], None]


def require_scenario(scenario: object, function: str) -> None:
    if not isinstance(scenario, Scenario):
        raise InputError(f"{function} needs a loaded scenario: use aosim.load({scenario!r}).")


def thread_count(threads: int | None) -> int:
    """Every core, unless a number is given."""
    if threads is not None and threads < 1:
        raise InputError(f"threads: {threads} is too few. Give 1 or more.")
    return threads or machine.cores()


def counter(total: int, progress: Progress | None) -> Callable[[int], None]:
    """A function that takes each further amount of work done, and tells `progress`."""
    done = 0

    def advance(amount: int) -> None:
        nonlocal done
        done += amount
        if progress is not None:
            progress(done, total)

    return advance


def warn_of_doubts(result: Result) -> None:
    """Issue each of the cases' warnings once."""
    names = defaultdict(list)
    for case in result.cases:
        for doubt in case.warnings:
            names[doubt].append(case.name)
    for doubt, cases in names.items():
        where = "every case" if 1 < len(cases) == len(result.cases) else ", ".join(cases)
        warn(f"{where}: {doubt}")
