"""Checks the table of docs/sky.md: the bundled `sky`, and its agreement with the model."""

import warnings

import aosim
from aosim.model.comparing import compare
from aosim.results import labels
from validation import published


def main() -> None:
    warnings.simplefilter("ignore", aosim.AosimWarning)
    found = compare(aosim.simulate(aosim.load("sky"), "runs/sky", force=True))
    columns = {
        "Contrast": [x.simulated.median_contrast for x in found],
        "Lifetime (ms)": [1e3 * x.simulated.median_lifetime for x in found],
    }
    for name, allowed in ("contrast", 0.1), ("lifetime", 0.15):
        agreements = [getattr(x, name) for x in found]
        sides = [tuple(side[0] for side in x.sides) or (x.median,) * 2 for x in agreements]
        columns[f"{name.capitalize()} over the model's"] = sides
        if any(abs(ratio - 1) > allowed for pair in sides for ratio in pair):
            published.failures.append(f"The {name} is over {allowed:.0%} from the model's: {sides}")
    print(*(labels.row_with_errors(x.label, x.simulated) for x in found), columns, sep="\n")
    published.hold("docs/sky.md", "What they cost", columns)
    published.conclude()


if __name__ == "__main__":
    main()
