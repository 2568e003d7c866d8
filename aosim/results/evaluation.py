"""What `evaluate` returns."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from aosim.results import labels
from aosim.scenario.schema import Scenario
from aosim.support.arrays import Array
from aosim.support.notebook import html_form

HEADINGS = "Controller", "Gain", "Won", "Contrast", "Lifetime (ms)", "Strehl"


class Score(NamedTuple):
    """One controller in one episode, as medians over the dark hole. One that diverged costs inf."""

    cost: float = math.inf  #: variance × lifetime, in contrast² s
    contrast: float = math.nan
    lifetime: float = math.nan  #: s
    strehl: float = math.nan
    remark: str = ""  #: why it diverged, or what else went wrong


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Some controllers' scores on the same episodes. Its dictionaries are by their names.

    A cost is the dark hole's median of variance × lifetime, which is proportional to the exposure
    that speckles call for. A gain is the first controller's cost over another's.

    Attributes:
        scenario: The `Scenario` that the episodes were drawn from.
        episodes: Their numbers.
        design: "nominal" or "each".
        scores: For each episode, the `cost` in contrast² s, the median `contrast`, the median
            `lifetime` in seconds, the `strehl` ratio, and a `remark` if something went wrong.
        controllers: The copies of your own, as the episodes that this call ran left them.
    """

    scenario: Scenario = field(repr=False)
    episodes: tuple[int, ...]
    design: str
    scores: dict[str, tuple[Score, ...]] = field(repr=False)
    controllers: dict[str, list[Any]] = field(default_factory=dict, repr=False)

    @property
    def costs(self) -> dict[str, Array]:
        """Each controller's cost [episode], in contrast² s."""
        return {name: np.array([x.cost for x in scores]) for name, scores in self.scores.items()}

    def _logarithms(self, name: str) -> Array:
        """The logarithm of one controller's gain, in each episode that the first one finished."""
        first = next(iter(self.costs.values()))
        finished = np.isfinite(first)
        return np.log(first[finished].clip(1e-300)) - np.log(
            self.costs[name][finished].clip(1e-300)
        )

    @property
    def gains(self) -> dict[str, float]:
        """Each one's geometric mean gain over the episodes. It is 0 if it diverged in any."""
        logarithms = {name: self._logarithms(name) for name in self.scores}
        return {name: math.exp(x.mean()) if len(x) else math.nan for name, x in logarithms.items()}

    @property
    def gain_errors(self) -> dict[str, float]:
        """The standard error of each gain, from its scatter between the paired episodes."""

        def error(values: Array) -> float:
            is_known = len(values) > 1 and np.isfinite(values).all()
            return float(values.std(ddof=1) / math.sqrt(len(values))) if is_known else math.nan

        return {name: gain * error(self._logarithms(name)) for name, gain in self.gains.items()}

    @property
    def warnings(self) -> tuple[str, ...]:
        """For each controller that diverged, lost lock or fell back, the first such episode."""
        found = []
        for name, scores in self.scores.items():
            troubled = [
                (n, x.remark) for n, x in zip(self.episodes, scores, strict=True) if x.remark
            ]
            if troubled:
                count = f"{len(troubled)} of {len(scores)} episodes"
                found.append(
                    f"{name} had trouble in {count}. In episode {troubled[0][0]}: {troubled[0][1]}"
                )
        return tuple(found)

    def table_rows(self) -> list[tuple[str, ...]]:
        """Each controller's name, gain, episodes won, and median contrast, lifetime and Strehl."""
        rows: list[tuple[str, ...]] = []
        gains = self.gains
        errors = self.gain_errors
        for index, (name, scores) in enumerate(self.scores.items()):
            finished = [x[1:4] for x in scores if x.cost < math.inf]
            contrast, lifetime, strehl = np.median(finished, axis=0) if finished else [math.nan] * 3
            gain = (
                labels.with_error(gains[name], errors[name]).removesuffix(" ± nan")
                if index
                else "1"
            )
            won = f"{(self._logarithms(name) > 0).sum()} of {len(scores)}" if index else ""
            rows.append(
                (name, gain, won, f"{contrast:.2e}", f"{1e3 * lifetime:.1f}", f"{strehl:.3f}")
            )
        return rows

    def _repr_html_(self) -> str:
        return html_form(HEADINGS, self.table_rows(), self.warnings)

    def as_json(self) -> dict[str, Any]:
        """The contents of evaluation.json."""
        scores = {
            name: [x._asdict() for x in by_episode] for name, by_episode in self.scores.items()
        }
        found = {"gains": self.gains, "gain_errors": self.gain_errors, "warnings": self.warnings}
        return {"episodes": self.episodes, "design": self.design, **found, "scores": scores}
