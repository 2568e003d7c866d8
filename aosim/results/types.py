"""What a run returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from aosim.results import labels, plots, tables
from aosim.results.values import CaseValues, RunValues
from aosim.results.warning_lists import notices
from aosim.support import figures
from aosim.support.notebook import html_form

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

#: Of the summary, the FITS files and the stream stores.
FORMAT = 1


@dataclass(frozen=True, eq=False)
class CaseResult(CaseValues):
    """One case of a run or a model, over all its realizations.

    Maps are [n, m], which is y and x in λ/D, with the star in the middle. PSDs are one-sided.

    Attributes:
        name: Its folder's name.
        settings: Its values of the swept keys.
        setup: All its keys, as attributes in SI and degrees.
        strehl: The mean Strehl ratio at the science wavelength.
        warnings: Reasons to doubt it, as sentences.
        contrast: [n, m]. The mean intensity over the mean peak without a coronagraph.
        variance: [n, m]. Of one frame's intensity, in contrast².
        lifetime: [n, m], in seconds.
        lifetime_error: [n, m], in seconds. One standard deviation, or 0 in the closed form.
        frequency: [frequency], in Hz.
        psd: [frequency, n, m]. Of the intensity, in contrast²/Hz.
        exposure: [exposure], in seconds.
        variance_of_mean: [exposure, n, m], in contrast².
        modes: [mode, 3]. The m, n and p of each Fourier mode, cos + p sin.
        gains: [mode]. The controller's, on the mirror's own modes. NaN if they are not fixed.
        coefficients: [tap, mode]. Of the controller's filters.
        modal_frequency: [modal frequency], in Hz.
        open_loop_psd: [modal frequency, mode]. Of the Fourier modes ahead of the mirror, in m²/Hz.
        residual_psd: [modal frequency, mode]. The same behind the mirror.
        start_gains: [mode]. Of the integrator that closes the loop first, or None.
        pinned_lifetime: [n, m], in seconds. Of the cross term with static light, in a model only.
        petal_rms: Piston between the pupil's separate parts, in metres. NaN if it is unknown.
        dark_half: With `controller.dark_side`, that half's `median_contrast`, `median_lifetime_s`
            and `sensitivity`. Otherwise None.
        bright_half: The same for the other half.
        history_time: [time], in seconds, if the controller may learn. Otherwise None.
        history_contrast: [time]. The dark hole's mean contrast at those times.
        controllers: The copies of your own controller, as each realization left them.
        budget: The model's mean contrast from each cause, in rings at each "separation" in λ/D.
        static_contrast: [n, m]. The star's light that does not vary: diffraction, the coronagraph's
            leak and static aberrations.
        throughput: [n, m]. A planet's peak there, over the peak that contrast is relative to.
        sensitivity: The `contrast_5_sigma`, `photon_limit` and `time_to_detect_s` at each
            `separation` in λ/D.
        detection: The same at the planet's one `separation`, and a sentence on what it `assumes`.
        lifetime_shortfall: How far a short run may leave the lifetimes too low, as a logarithm.
        approximations: The shortcuts that were taken, which the key `exact` turns off.
        first_design: The filters of a first stage, as this call designed them. Otherwise None.
    """

    def _panels(self) -> list[figures.Image | figures.Plot]:
        return [*plots.case_images(self), *plots.profile_plots([("", self, 0, "solid")])]

    def plot(self) -> Figure:
        """A Matplotlib figure of the contrast and the lifetime, as maps and against separation."""
        return figures.open_figure(self._panels())

    def _repr_html_(self) -> str:
        row = labels.row_with_errors(self.name, self)
        png = figures.plot_figure(self._panels()[:2])
        return html_form(labels.HEADINGS, [row], self.warnings, png)


@dataclass(frozen=True, eq=False)
class Result(RunValues):
    """A finished run or model. `result[name]` and `result[number]` give one of its cases.

    Attributes:
        scenario: The `Scenario` that was run.
        cases: A `CaseResult` for each combination of the swept keys.
        method: "simulation", "closed-form" or "monte-carlo".
        device: "cpu" or "gpu".
        device_name: Which one.
        frames_per_second: Over all cases, from the end of the set-up to the last statistic.
        stage_seconds: The time in each stage, summed over threads. Empty on a GPU.
        failed_cases: The `name`, `settings` and `reason` of each case that diverged. Those are not
            among `cases`.
        warnings: Those about the whole scenario or the call, which no case has among its own.
    """

    cases: tuple[CaseResult, ...]

    def __getitem__(self, name: str | int) -> CaseResult:
        if not isinstance(name, str):
            return self.cases[name]
        known = dict(self._labelled()) | {case.name: case for case in self.cases}
        if name not in known:
            reasons = [x.reason for x in self.failed_cases if x.name == name]
            names = ", ".join(case.name for case in self.cases)
            raise KeyError(reasons[0] if reasons else f"No case is {name!r}. Choose from: {names}.")
        return known[name]

    def _labelled(self) -> list[tuple[str, CaseResult]]:
        return list(zip(labels.case_labels(self), self.cases, strict=True))

    def _panels(self) -> list[figures.Plot]:
        cases = self._labelled()[: plots.MOST_CASES_DRAWN]
        return plots.profile_plots([(*case, i, "solid") for i, case in enumerate(cases)])

    def plot(self) -> Figure:
        """A Matplotlib figure of every case's contrast and lifetime against separation."""
        return self.cases[0].plot() if len(self.cases) == 1 else figures.open_figure(self._panels())

    def to_xarray(self) -> Dataset:
        """The arrays of all cases, under their attributes' names and with their units.

        The first dimension is `case`, along which the swept keys are coordinates. Where the cases
        differ in size, the smaller ones are filled with NaN.
        """
        return tables.as_dataset(self)

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each case: its swept keys, medians and Strehl ratio.

        Lifetimes are in seconds, and `petal_rms` is in metres.
        """
        return tables.as_table(self)

    def _repr_html_(self) -> str:
        warnings = [x.reason for x in self.failed_cases]
        warnings += map(str, notices(self))
        png = figures.plot_figure(self._panels()) if self.cases else b""
        return html_form(labels.HEADINGS, labels.table_rows(self, True), warnings, png)
