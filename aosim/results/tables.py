"""A result as an xarray data set and as a pandas table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from aosim.results.values import CaseValues, RunValues, median_errors
from aosim.scenario.cases import instrument_of
from aosim.scenario.writing import plain

if TYPE_CHECKING:
    from xarray import Dataset

#: The dimensions and the unit of each attribute of a case.
_VARIABLES = {
    "median_contrast": ("", "1"),
    "median_lifetime": ("", "s"),
    "strehl": ("", "1"),
    "petal_rms": ("", "m"),
    "contrast": ("n m", "1"),
    "static_contrast": ("n m", "1"),
    "throughput": ("n m", "1"),
    "variance": ("n m", "1"),
    "lifetime": ("n m", "s"),
    "lifetime_error": ("n m", "s"),
    "pinned_lifetime": ("n m", "s"),
    "frequency": ("frequency", "Hz"),
    "psd": ("frequency n m", "1/Hz"),
    "exposure": ("exposure", "s"),
    "variance_of_mean": ("exposure n m", "1"),
    "modes": ("mode mnp", "1"),
    "gains": ("controlled_mode", "1"),
    "coefficients": ("tap controlled_mode", "1"),
    "start_gains": ("controlled_mode", "1"),
    "modal_frequency": ("modal_frequency", "Hz"),
    "open_loop_psd": ("modal_frequency mode", "m2/Hz"),
    "residual_psd": ("modal_frequency mode", "m2/Hz"),
    "history_time": ("history_time", "s"),
    "history_contrast": ("history_time", "1"),
}


def _swept(result: RunValues) -> dict[str, list[Any]]:
    """Each swept key's value in each case. A list of tables becomes text."""
    keys = dict.fromkeys(key for case in result.cases for key in case.settings)
    values = {key: [plain(case.settings.get(key)) for case in result.cases] for key in keys}
    return {
        key: [x if np.isscalar(x) else str(x) for x in column] for key, column in values.items()
    }


def as_dataset(result: RunValues) -> Dataset:
    """The arrays of all cases as one data set, which `Result.to_xarray` describes."""
    import xarray  # slow to import

    def one(case: CaseValues) -> Dataset:
        arrays = {}
        for name, (axes, unit) in _VARIABLES.items():
            values = getattr(case, name)
            if values is not None:
                arrays[name] = axes.split(), values, {"units": unit}
        found = xarray.Dataset(arrays)
        axis = instrument_of(case.setup).science.separations().round(9)
        counted = {x: np.arange(found.sizes[x]) for x in ("mode", "controlled_mode", "tap")}
        angles = {name: (name, axis, {"units": "lambda/D"}) for name in "nm"}
        return found.assign_coords(counted | angles | {"mnp": list("mnp"), "case": case.name})

    every = xarray.concat(map(one, result.cases), "case", "all", "minimal", join="outer")
    swept = {key: ("case", values) for key, values in _swept(result).items()}
    return every.assign_coords(swept).assign_attrs(name=result.scenario.name, method=result.method)


def as_table(result: RunValues) -> Any:
    """A table with a row for each case, which `Result.to_dataframe` describes."""
    import pandas

    names = [name for name, (axes, _) in _VARIABLES.items() if not axes]
    columns = {name: [getattr(case, name) for case in result.cases] for name in names}
    errors = np.reshape([median_errors(case) for case in result.cases], (-1, 2)).T
    columns |= {f"{name}_error": x.tolist() for name, x in zip(names, errors, strict=False)}
    index = pandas.Index([case.name for case in result.cases], name="case")
    return pandas.DataFrame(_swept(result) | columns, index)
