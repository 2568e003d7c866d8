"""Pupils and stops as grey masks: each pixel holds the share of it that is open."""

import math

import numpy as np

from aosim.support.arrays import Array

#: The telescopes that hcipy can draw, and the diameter [m] that fills the grid.
TELESCOPES = {
    "elt": 39.14634,
    "gmt": 25.448,
    "habex": 4.0,
    "hale": 5.08,
    "hst": 2.4,
    "jwst": 6.603464,
    "keck": 10.95,
    "luvoir_a": 15.0,
    "luvoir_b": 8.0,
    "magellan": 6.5,
    "subaru": 7.95,
    "tmt": 30.0,
    "vlt": 8.0,
}

_SAMPLES_ACROSS = 3000  # 15 across a spider of 4 cm in 8 m
_STRIPS = 8  # in which such fine samples are worked on: all at once, they take 400 MB


def named_mask(name: str, pixels: int) -> tuple[Array, Array]:
    """The mask [y, x] of one of hcipy's telescopes, and the fine samples that it is the mean of."""
    import hcipy  # takes seconds to import

    # With its default, hcipy draws the gaps between Keck's segments ten times too wide.
    options = {"gap_padding": 1} if name == "keck" else {}
    aperture = getattr(hcipy, f"make_{name}_aperture")(normalized=True, **options)
    fine = math.ceil(_SAMPLES_ACROSS / pixels)
    x, y = hcipy.make_pupil_grid(fine * pixels).separated_coords
    means = []
    samples = []
    for rows in np.array_split(y.reshape(pixels, fine), min(_STRIPS, pixels)):
        grid = hcipy.CartesianGrid(hcipy.SeparatedCoords([x, rows.ravel()]))
        values = np.asarray(aperture(grid), float).reshape(-1, fine, pixels, fine)
        means.append(values.mean(axis=(1, 3)).clip(0, 1))
        samples.append(values.reshape(-1, len(x)) > 0.5)
    return np.concatenate(means), np.concatenate(samples)


def annulus(pixels: int, outer: float, inner: float) -> Array:
    """The mask of a ring between two diameters, as shares of the grid's width."""
    axis = np.arange(pixels) - (pixels - 1) / 2
    radius = np.hypot(axis[:, None], axis)

    def disc(diameter: float) -> Array:
        return (diameter * pixels / 2 - radius + 0.5).clip(0, 1) * (diameter > 0)

    return disc(outer) - disc(inner)


def overlaps(edges: Array, count: int) -> Array:
    """The share [cell, pixel] of each of `count` pixels that lies between neighbouring `edges`.

    Pixel i reaches from i to i + 1.
    """
    return np.diff((edges[:, None] - np.arange(count)).clip(0, 1), axis=0)


def area_means(image: Array, pixels: int, centre: tuple[float, float], width: float) -> Array:
    """The means of `image` over a new grid, `width` of its pixels wide around `centre` (x, y)."""
    edges = np.linspace(-width / 2, width / 2, pixels + 1) + 0.5
    down, across = (overlaps(edges + c, n) for c, n in zip(centre[::-1], image.shape, strict=True))
    strips = np.array_split(image, _STRIPS, axis=1)
    return np.hstack([down @ strip for strip in strips]) @ across.T * (pixels / width) ** 2


def resampled(image: Array, pixels: int, centre: tuple[float, float], width: float) -> Array:
    """The `area_means` of a mask, in which an open pixel is exactly 1."""
    return area_means(image, pixels, centre, width).round(6).clip(0, 1)


def enclosing_circle(points: Array) -> tuple[tuple[float, float], float]:
    """The centre and diameter of the smallest circle around `points` [point, (x, y)]."""
    from scipy.spatial import ConvexHull

    corners = points[ConvexHull(points).vertices].astype(float) @ np.array([1, 1j])
    corners = np.random.default_rng(0).permutation(corners).tolist()  # keeps Welzl's method quick

    def through(fixed: list[complex], others: list[complex]) -> tuple[complex, float]:
        if len(fixed) == 3:
            ratio = (fixed[2] - fixed[0]) / (fixed[1] - fixed[0])
            centre = fixed[0] + (fixed[1] - fixed[0]) * (ratio - abs(ratio) ** 2) / (
                2j * ratio.imag
            )
        else:
            centre = sum(fixed) / max(1, len(fixed))
        radius = abs(fixed[0] - centre) if fixed else -1.0
        for index, point in enumerate(others if len(fixed) < 3 else ()):
            if abs(point - centre) > radius + 1e-7:
                centre, radius = through([*fixed, point], others[:index])
        return centre, radius

    centre, radius = through([], corners)
    return (centre.real, centre.imag), 2 * radius
