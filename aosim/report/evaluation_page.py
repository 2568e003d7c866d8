"""The report of an evaluation."""

from collections.abc import Sequence

import numpy as np

from aosim.report.page import Section, page
from aosim.results.evaluation import HEADINGS, Evaluation
from aosim.scenario.writing import to_toml
from aosim.support.figures import Curve, Plot, plot_figure


def evaluation_report(evaluation: Evaluation, warnings: Sequence[str]) -> str:
    """The report of an evaluation, with any `warnings` beyond its own."""
    costs = evaluation.costs
    places = np.array(evaluation.episodes)
    first, baseline = next(iter(costs.items()))
    cost_curves = []
    gain_curves = []
    for group, (name, cost) in enumerate(costs.items()):
        with np.errstate(all="ignore"):
            gain = baseline / cost
        cost_curves.append(Curve(name, places, np.nan_to_num(cost, posinf=0), group, "dots"))
        gain_curves.append(Curve(name, places, np.nan_to_num(gain, posinf=0), group, "dots"))
    plots = [
        Plot("Episode", "Cost (contrast² s)", cost_curves, False),
        Plot("Episode", "Gain", gain_curves, False),
    ]
    caption = "Every controller met the same sky, sensor and noise in each episode."
    designed = {
        "nominal": "designed once, for the nominal sky",
        "each": "designed for each episode",
    }
    return page(
        [Section("Episode by episode", caption, plot_figure(plots))],
        title=evaluation.scenario.name,
        facts=[f"{len(places)} episodes", f"built-in controllers {designed[evaluation.design]}"],
        headings=HEADINGS,
        rows=evaluation.table_rows(),
        note=(
            f"The gain is how many times less exposure than {first} needs against speckles, as a "
            "geometric mean with its standard error. The other figures are medians over episodes."
        ),
        warnings=[*evaluation.warnings, *warnings],
        scenario=to_toml(evaluation.scenario),
    )
