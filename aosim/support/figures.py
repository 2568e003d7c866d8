"""The kinds of figure that reports, notebooks and movies are made of.

Matplotlib is imported only to draw: it is slow to import, and a user's settings can make that fail.
"""

from __future__ import annotations

import contextlib
import io
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from aosim.errors import printable
from aosim.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Normalize
    from matplotlib.figure import Figure

_COLOURS = "#0072b2", "#56b4e9", "#d55e00", "#e69f00", "#009e73", "#cc79a7", "#000000", "#999999"
_STYLES: dict[str, dict[str, Any]] = {
    "solid": {"linewidth": 1.8},
    "dashed": {"linewidth": 1.1},
    "dots": {"linewidth": 0, "marker": "o", "markersize": 4.5},
}
_DASHES = (), (1, 1), (6, 1, 1, 1)  # of solid curves, as the colours come round again
_MOST_NAMED = len(_COLOURS) * len(_DASHES)


class Map(NamedTuple):
    """An image, its edges as matplotlib's `extent`, and the pixels that set its colour scale."""

    title: str
    values: Array
    extent: tuple[float, float, float, float]
    region: Array


class Curve(NamedTuple):
    """One line of a plot.

    `group` picks the colour; `style` is "solid", "dashed" or "dots". Any `error` is shaded.
    """

    label: str
    x: Array
    y: Array
    group: int
    style: str = "solid"
    error: Array | None = None


class Image(NamedTuple):
    """A map with a colour bar of its own, of the `kind` "log", "linear" or "signed"."""

    map: Map
    axis_unit: str
    colour_map: str
    kind: str = "log"


class Plot(NamedTuple):
    """One pair of axes with its curves."""

    x_label: str
    y_label: str
    curves: Sequence[Curve]
    log_x: bool = True
    log_y: bool = True
    title: str = ""


@contextlib.contextmanager
def _own_settings() -> Iterator[None]:
    """Matplotlib's defaults, whatever the user's matplotlibrc says."""
    from matplotlib import style

    with style.context("default"):
        yield


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=160, metadata={"Software": None})
    return buffer.getvalue()


def _literal(text: str) -> str:
    """Users' text must not be read as a formula, and must fit."""
    return textwrap.fill(printable(text), 44, max_lines=4, placeholder="…").replace("$", r"\$")


def _colour_scale(values: Array, kind: str) -> Normalize:
    from matplotlib import colors

    values = values[np.isfinite(values)]
    positive = values[values > 0]
    if kind == "ratio":
        spread = np.exp(np.percentile(np.abs(np.log(positive)), 99.5)) if positive.size else 1
        widest = next((x for x in (1.21, 1.44, 2.25, 4, 16) if x >= spread), 100)
        return colors.LogNorm(1 / widest, widest)
    if kind == "signed":
        return colors.CenteredNorm(0, np.abs(values).max() or 1)
    if kind == "log" and positive.size:
        return colors.LogNorm(*np.percentile(positive, [0.5, 99.5]))
    return colors.Normalize(*np.percentile(values, [0.5, 99.5]) if values.size else (0, 1))


@_own_settings()
def map_figure(
    maps: Sequence[Map],
    label: str,
    axis_unit: str,
    colour_map: str,
    kind: str = "log",
    across: int = 4,
) -> bytes:
    """Maps on one colour scale, of the `kind` "log", "linear", "ratio" or "signed"."""
    from matplotlib import colormaps, colors
    from matplotlib.figure import Figure

    across = min(len(maps), across)
    down = math.ceil(len(maps) / across)
    size = 3.0 if across > 2 else 4.2
    figure = Figure(figsize=(size * across + 1.1, (size + 0.35) * down), layout="compressed")
    grid = figure.subplots(down, across, squeeze=False).ravel()
    scale = _colour_scale(np.concatenate([m.values[m.region] for m in maps]), kind)
    palette = colormaps[colour_map].with_extremes(bad="#777777" if kind == "ratio" else "black")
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
    if kind == "ratio":
        ticks = np.geomspace(*bar.ax.get_ylim(), 5)
        bar.set_ticks(ticks.tolist(), labels=[f"{tick:.2f}" for tick in ticks])
        bar.minorticks_off()
    elif isinstance(scale, colors.LogNorm):
        _plain_ticks(bar.ax.yaxis, *bar.ax.get_ylim())
    return _png(figure)


def _plain_ticks(axis: Any, low: float, high: float) -> None:
    """5, 10, 20 reads better than powers of ten on a short logarithmic axis."""
    from matplotlib import ticker

    if low > 1e-2 and high < 1e4 and 3 * low < high < 300 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())


def _draw(axes: Axes, plot: Plot) -> None:
    for curve in plot.curves:
        shown = (curve.y > 0) | (not plot.log_y)
        is_solid = curve.style == "solid"
        (line,) = axes.plot(
            curve.x[shown],
            curve.y[shown],
            color=_COLOURS[curve.group % len(_COLOURS)] if curve.group >= 0 else "#555555",
            dashes=_DASHES[curve.group // len(_COLOURS) % len(_DASHES)] if is_solid else (4, 2),
            # A leading underscore would hide a user's label from the legend.
            label=" " + _literal(curve.label) if curve.label else None,
            **_STYLES[curve.style],
        )
        if curve.error is not None and len(plot.curves) <= len(_COLOURS):
            middle = curve.y[shown]
            error = np.minimum(curve.error, 0.9 * curve.y)[shown]
            band = curve.x[shown], middle - error, middle + error
            axes.fill_between(*band, color=line.get_color(), alpha=0.25, linewidth=0)
    if any((curve.y > 0).any() for curve in plot.curves):
        axes.set(xscale="log" if plot.log_x else "linear", yscale="log" if plot.log_y else "linear")
    if axes.get_yscale() == "log":
        _plain_ticks(axes.yaxis, *axes.get_ylim())
    if axes.get_xscale() == "linear" and all(x.x.dtype.kind == "i" for x in plot.curves):
        axes.locator_params("x", integer=True, min_n_ticks=1)
    axes.set(xlabel=plot.x_label, ylabel=plot.y_label, title=_literal(plot.title))
    axes.grid(color="#e6e6e6")
    axes.spines[["top", "right"]].set_visible(False)


def _show(axes: Axes, image: Image) -> Any:
    """Draw a map. Of one with several frames, draw the first on the scale of them all."""
    from matplotlib import colors

    title, values, extent, region = image.map
    unit = image.axis_unit
    scale = _colour_scale(values[region], image.kind)
    first = values.reshape(-1, *values.shape[-2:])[0]
    if isinstance(scale, colors.LogNorm):  # so that a pixel with no light is dark, not blank
        scale.clip = True
    drawn = axes.imshow(
        first, image.colour_map, scale, origin="lower", extent=extent, interpolation="nearest"
    )
    axes.set(title=_literal(title), xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    bar = axes.figure.colorbar(drawn, ax=axes, pad=0.03)
    if isinstance(scale, colors.LogNorm):
        _plain_ticks(bar.ax.yaxis, *bar.ax.get_ylim())
    return drawn


def _fill(figure: Figure, panels: Sequence[Image | Plot], down: int) -> Figure:
    """The figure with the panels in `down` rows, over one legend."""
    grid = figure.subplots(down, math.ceil(len(panels) / down), squeeze=False).ravel()
    for axes in grid[len(panels) :]:
        axes.set_axis_off()
    legend: dict[str, Any] = {}
    for axes, panel in zip(grid, panels, strict=False):
        if isinstance(panel, Image):
            _show(axes, panel)
        else:
            _draw(axes, panel)
        if isinstance(panel, Plot):  # by the whole label, so that no two long ones merge
            labels = [curve.label for curve in panel.curves if curve.label]
            legend.update(zip(labels, axes.get_legend_handles_labels()[0], strict=True))
    if 1 < len(legend) <= _MOST_NAMED:
        room = round(11 * figure.get_figwidth())
        handles = list(legend.values())
        names = [handle.get_label() for handle in handles]
        columns = min(len(legend), 7, room // (5 + min(44, max(map(len, names)))))
        lines = math.ceil(len(legend) / columns) * (1 + max(x.count("\n") for x in names))
        figure.legend(handles, names, loc="outside lower center", ncols=columns, frameon=False)
        figure.set_figheight(figure.get_figheight() + 0.22 * (lines - 1))
    return figure


@_own_settings()
def plot_figure(panels: Sequence[Image | Plot], down: int = 1) -> bytes:
    """Panels side by side in `down` rows, as a PNG image."""
    from matplotlib.figure import Figure

    return _png(_fill(Figure(figsize=(12, 1 + 3.4 * down), layout="constrained"), panels, down))


def open_figure(panels: Sequence[Image | Plot]) -> Figure:
    """Panels in pairs, as a figure of pyplot's under the user's own settings."""
    from matplotlib import pyplot

    down = math.ceil(len(panels) / 2)
    return _fill(pyplot.figure(figsize=(9.5, 0.6 + 3.3 * down), layout="constrained"), panels, down)


def animation(images: Sequence[Image], titles: Sequence[str]) -> Iterator[Array]:
    """A picture [y, x, RGB] with each title, of the next frame of the maps [frame, y, x]."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    with _own_settings():
        figure = Figure(figsize=(3.2 * len(images), 2.9), dpi=80, layout="constrained")
        canvas = FigureCanvasAgg(figure)
        heading = figure.suptitle(titles[0])
        drawn = [_show(*pair) for pair in zip(figure.subplots(1, len(images)), images, strict=True)]
        changing = [heading, *drawn]
        canvas.draw()
        figure.set_layout_engine("none")
        for artist in changing:
            artist.set_visible(False)
        canvas.draw()
        background = canvas.copy_from_bbox(figure.bbox)
        for frame, title in enumerate(titles):
            heading.set_text(title)
            for shown, image in zip(drawn, images, strict=True):
                shown.set_data(image.map.values[frame])
            canvas.restore_region(background)
            for artist in changing:
                artist.set_visible(True)
                figure.draw_artist(artist)
            yield np.array(canvas.buffer_rgba())[..., :3]
