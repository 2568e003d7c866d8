"""A result's warnings as people read them: each once, and the gravest first."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from aosim.errors import Grave, warn
from aosim.results.labels import case_labels
from aosim.results.values import CaseValues, RunValues


class Notice(NamedTuple):
    """One kind of warning, of which the cases may give different numbers."""

    text: str  #: as the first case gives it
    cases: str  #: the names of those that give it so, or nothing if it is the whole run's
    others: list[str]  #: the same with other numbers, each behind the names of its cases

    def __str__(self) -> str:
        return f"{self.cases}: {self.text}" if self.cases else self.text


def beyond_the_cases(messages: Iterable[str], cases: Sequence[CaseValues]) -> tuple[str, ...]:
    """Those warnings that none of the `cases` has."""
    known = {text for case in cases for text in case.warnings}
    return tuple(text for text in messages if text not in known)


def notices(result: RunValues, names: Sequence[str] | None = None) -> list[Notice]:
    """Each kind of a result's warnings, the gravest first. `names` stand for its cases' labels."""
    givers: dict[str, list[str]] = {text: [] for text in result.warnings}
    for name, case in zip(names or case_labels(result), result.cases, strict=True):
        for text in case.warnings:
            givers.setdefault(text, []).append(name)

    kinds: dict[str, Notice] = {}
    for text, cases in givers.items():
        where = "every case" if 1 < len(cases) == len(result.cases) else "; ".join(cases)
        notice = Notice(text, where, [])
        first = kinds.setdefault(re.sub(r"\b\d[\d.,e+-]*", "", text), notice)
        if first is not notice:
            first.others.append(str(notice))
    return sorted(kinds.values(), key=lambda notice: not isinstance(notice.text, Grave))


def issue_warnings(result: RunValues) -> None:
    """Issue each kind of the cases' warnings once, unless it was told as the scenario loaded."""
    for notice in notices(result, [case.name for case in result.cases]):
        if notice.cases and notice.text not in result.scenario.warnings:
            more = f" Other cases have {len(notice.others)} more like it." if notice.others else ""
            warn(notice.text + more, notice.cases)
