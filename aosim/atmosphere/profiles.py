"""Named turbulence profiles."""

from collections.abc import Iterable
from math import degrees
from typing import NamedTuple


class Profile(NamedTuple):
    """A site's turbulence profile: rows of weight, height [m], speed [m/s] and direction [deg], and
    what else is known.
    """

    layers: tuple[tuple[float, ...], ...]
    r0: float | None = None  #: m, at 500 nm and at zenith
    outer_scale: float | None = None  #: m
    altitude: float | None = None  #: m, of the site


def _rows(*columns: str | Iterable[float]) -> tuple[tuple[float, ...], ...]:
    numbers = (map(float, x.split() if isinstance(x, str) else x) for x in columns)
    return tuple(zip(*numbers, strict=True))


PROFILES = {
    # Las Campanas Observatory's median, as in Males et al. (2021); values from their mxlib.
    "lco": Profile(
        _rows(
            "0.42 0.029 0.062 0.16 0.11 0.10 0.12",
            "250 500 1000 2000 4000 8000 16000",
            "10 10 20 20 25 30 25",
            map(degrees, (1.05, 1.05, 1.31, 1.31, 1.75, 1.92, 1.75)),
        )
    ),
    # As in TIPTOP's parameters for SPHERE (commit 21ceca6), with a seeing of 0.7 arcsec.
    "paranal": Profile(
        _rows(
            "0.59 0.02 0.04 0.06 0.01 0.05 0.09 0.04 0.05 0.05",
            "30 140 281 562 1125 2250 4500 7750 11000 14000",
            "6.6 5.9 5.1 4.5 5.1 8.3 16.3 10.2 14.3 17.5",
            "0 0 0 0 90 -90 -90 90 0 0",
        ),
        r0=0.1438,
        outer_scale=22,
        altitude=2635,
    ),
    # The median of ESO-258292, as tabulated in arte (commit c89559c). It has no directions, so
    # they are those that TIPTOP's parameters for METIS give to the same layers.
    "armazones": Profile(
        _rows(
            "24.2 12 9.68 5.9 4.73 4.73 4.73 4.73 3.99 3.24 1.62 2.6 1.56 1.04 1 1.2 0.4 1.4 1.3 "
            "0.7 1.6 2.59 1.9 0.99 0.62 0.4 0.25 0.22 0.19 0.14 0.11 0.06 0.09 0.05 0.04",
            "30 90 150 200 245 300 390 600 1130 1880 2630 3500 4500 5500 6500 7500 8500 9500 "
            "10500 11500 12500 13500 14500 15500 16500 17500 18500 19500 20500 21500 22500 23500 "
            "24500 25500 26500",
            "5.786 5.786 5.3652 5.786 5.8912 5.9964 6.1016 6.312 6.838 7.364 7.89 8.942 9.994 "
            "12.098 18.41 24.196 27.352 30.508 33.664 28.404 23.144 15.254 9.994 6.6276 5.786 "
            "6.312 6.838 7.364 7.89 8.416 8.942 9.468 9.994 10.52 10.52",
            "0 -10 0 0 10 20 0 0 0 -20 0 0 -10 0 10 -20 10 0 -20 -20 0 -20 0 0 80 80 70 60 90 80 "
            "80 100 70 80 70",
        ),
        r0=0.157,
        outer_scale=25,
        altitude=3046,
    ),
    # Keck Adaptive Optics Note 303, as tabulated in hcipy 0.7, which has no directions.
    "maunakea": Profile(
        _rows(
            "0.369 0.219 0.127 0.101 0.046 0.111 0.027",
            "0 2100 4100 6500 9000 12000 14800",
            "6.7 13.9 20.8 29 29 29 29",
            [0] * 7,
        ),
        r0=0.2,
        outer_scale=20,
        altitude=4145,
    ),
}
