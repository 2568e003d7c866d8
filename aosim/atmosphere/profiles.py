"""Named turbulence profiles, as rows of weight, height [m], speed [m/s] and direction [deg]."""

from math import degrees

PROFILES = {
    # Las Campanas Observatory's median, as in Males et al. (2021); values from their mxlib.
    "lco": (
        (0.42, 250.0, 10.0, degrees(1.05)),
        (0.029, 500.0, 10.0, degrees(1.05)),
        (0.062, 1000.0, 20.0, degrees(1.31)),
        (0.16, 2000.0, 20.0, degrees(1.31)),
        (0.11, 4000.0, 25.0, degrees(1.75)),
        (0.10, 8000.0, 30.0, degrees(1.92)),
        (0.12, 16000.0, 25.0, degrees(1.75)),
    ),
}
