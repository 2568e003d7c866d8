"""Time series whose lifetimes are known."""

import numpy as np
from scipy import signal


def autoregressive(random, lifetime, frames, series):
    """Stationary AR(1) of unit variance; `lifetime` = (1 + rho) / (1 - rho) frames."""
    rho = (lifetime - 1) / (lifetime + 1)
    drive = random.normal(size=(frames, series))
    drive[1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], drive, axis=0)
