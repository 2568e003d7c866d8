"""The report's kinds of figure, as PNG images."""

import io
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aosim.arrays import Array

_COLOURS = "#0072b2", "#56b4e9", "#d55e00", "#e69f00", "#009e73", "#cc79a7", "#000000", "#999999"
_MOST_PANELS_ACROSS = 4


class Map(NamedTuple):
    """An image, its edges as matplotlib's `extent`, and the pixels that set its colour scale."""

    title: str
    values: Array
    extent: tuple[float, float, float, float]
    region: Array


class Curve(NamedTuple):
    """`group` picks the colour; a `reference` curve is dashed."""

    label: str
    x: Array
    y: Array
    group: int
    reference: bool = False


class Plot(NamedTuple):
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    log_x: bool = True
    log_y: bool = True


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=160, metadata={"Software": None})
    return buffer.getvalue()


def _literal(text: str) -> str:
    """Users' text must not be read as a formula, and must fit."""
    return (text if len(text) <= 44 else text[:43] + "…").replace("$", r"\$")


def _colour_scale(values: Array, logarithmic: bool) -> colors.Normalize:
    if logarithmic and (values > 0).any():
        return colors.LogNorm(*np.percentile(values[values > 0], [0.5, 99.5]))
    return colors.Normalize(*np.percentile(values, [0.5, 99.5]))


def map_figure(
    maps: Sequence[Map], label: str, axis_unit: str, colour_map: str, logarithmic: bool = True
) -> bytes:
    """Maps side by side on one colour scale."""
    across = min(len(maps), _MOST_PANELS_ACROSS)
    down, size = math.ceil(len(maps) / across), 3.0 if across > 2 else 4.2
    figure = Figure(figsize=(size * across + 1.1, (size + 0.35) * down), layout="compressed")
    grid = figure.subplots(down, across, squeeze=False).ravel()
    scale = _colour_scale(np.concatenate([m.values[m.region] for m in maps]), logarithmic)
    palette = colormaps[colour_map].with_extremes(bad="black")
    for index, (axes, panel) in enumerate(zip(grid, maps, strict=False)):
        image = axes.imshow(
            panel.values, palette, scale, origin="lower", extent=panel.extent, interpolation="none"
        )
        axes.set_title(_literal(panel.title), fontsize=11)
        axes.set_xlabel(f"x ({axis_unit})")
        axes.set_ylabel(f"y ({axis_unit})" if index % across == 0 else "")
    for axes in grid[len(maps) :]:
        axes.set_axis_off()
    bar = figure.colorbar(image, ax=grid.tolist(), label=label, pad=0.015, aspect=18 * down)
    if isinstance(scale, colors.LogNorm):
        _plain_ticks(bar.ax.yaxis, *bar.ax.get_ylim())
    return _png(figure)


def _plain_ticks(axis: Any, low: float, high: float) -> None:
    """5, 10, 20 reads better than powers of ten on a short logarithmic axis."""
    if low > 1e-2 and high < 1e4 and 3 * low < high < 300 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())


def _draw(axes: Axes, plot: Plot) -> None:
    for curve in plot.curves:
        shown = (curve.y > 0) | (not plot.log_y)
        axes.plot(
            curve.x[shown],
            curve.y[shown],
            color=_COLOURS[curve.group % len(_COLOURS)] if curve.group >= 0 else "#555555",
            linestyle="--" if curve.reference else "-",
            linewidth=1.0 if curve.reference else 1.8,
            # A leading underscore would hide a user's label from the legend.
            label=" " + _literal(curve.label) if curve.label else None,
        )
    if any((curve.y > 0).any() for curve in plot.curves):
        axes.set(xscale="log" if plot.log_x else "linear", yscale="log" if plot.log_y else "linear")
    if axes.get_yscale() == "log":
        _plain_ticks(axes.yaxis, *axes.get_ylim())
    axes.set(xlabel=plot.x_label, ylabel=plot.y_label)
    axes.grid(color="#e6e6e6")
    axes.spines[["top", "right"]].set_visible(False)


def plot_figure(plots: Sequence[Plot]) -> bytes:
    """Plots side by side, over one legend."""
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    legend: dict[str, Any] = {}
    for axes, plot in zip(figure.subplots(1, len(plots), squeeze=False)[0], plots, strict=True):
        _draw(axes, plot)
        handles, labels = axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    if 1 < len(legend) <= 16:
        columns = min(len(legend), 5 if max(map(len, legend)) < 26 else 3)
        figure.legend(
            list(legend.values()),
            list(legend),
            loc="outside lower center",
            ncols=columns,
            frameon=False,
        )
    return _png(figure)
