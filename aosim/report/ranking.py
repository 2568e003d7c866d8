"""Ranks the controllers of a sweep."""

from collections.abc import Sequence

import numpy as np

from aosim.report.page import Section
from aosim.results import labels
from aosim.results.types import CaseResult


def _ranks(values: Sequence[float]) -> list[int]:
    return [1 + sum(other < value for other in values) for value in values]


def ranking_sections(cases: Sequence[tuple[str, CaseResult]]) -> list[Section]:
    """One table for each set of cases that differ only in their controller."""
    groups: dict[str, list[tuple[str, CaseResult]]] = {}
    for label, case in cases:
        others = {key: x for key, x in case.settings.items() if "controller." not in key}
        groups.setdefault(repr(others), []).append((label, case))
    rows = []
    for group in (x for x in groups.values() if len(x) > 1):
        times = [case.detection["time_to_detect_s"] for _, case in group if case.detection]
        if len(times) < len(group):
            continue
        contrasts = [case.median_contrast for _, case in group]
        lifetimes = [case.median_lifetime for _, case in group]
        ranks = list(zip(*map(_ranks, (contrasts, lifetimes, times)), strict=True))
        for index in np.argsort(times, kind="stable").tolist():
            texts = (
                f"{contrasts[index]:.2e}",
                f"{1e3 * lifetimes[index]:.1f}",
                labels.duration(times[index]),
            )
            cells = [f"{text} (#{rank})" for text, rank in zip(texts, ranks[index], strict=True)]
            rows.append((group[index][0], *cells, f"{max(times) / times[index]:.1f} ×"))
    caption = (
        "Under the same sky and star, the quickest to a 5σ detection first. Times are those of the "
        "table of sensitivity below, at its separation and with its assumptions."
    )
    headings = "Case", "Contrast", "Lifetime (ms)", "Time to 5σ", "Quicker than the last"
    return [Section("Controllers ranked", caption, b"", headings, rows)] if rows else []
