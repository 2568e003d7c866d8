"""The paper's lifetimes, from a restatement of its authors' estimator.

Their library, mxlib at commit dda7e40a, differs from our closed form in three steps, which are
taken here one after another:

1. It multiplies the turbulence's spatial spectrum by the piston filter 1 - a(k)².
2. It makes the second mode of a frequency by shifting the first by 90°.
3. It draws series of 10 s, and takes the lifetime from Hann windows of 1 s that keep their means.

Their code is not run here. Run this as python -m validation.paper_estimator.
"""

import warnings

import numpy as np
from scipy import fft, signal

import aosim
from aosim.atmosphere.spectrum import path_spectrum
from aosim.control import design, transfer
from aosim.model.quadrature import Axis
from aosim.optics.aperture import airy_field
from aosim.optics.fourier import mode_table
from aosim.scenario.cases import instrument_of
from aosim.scenario.instrument import Instrument
from aosim.support.arrays import Array
from validation import published

SECONDS = 10  # of one series
WINDOW = 1  # s
MODES = 180
MEAN_WIND = 18.68  # m/s, of the paper's layers
#: The diameters [m] and mean winds [m/s] of the trend.
TELESCOPES = (6.5, MEAN_WIND), (25.4, MEAN_WIND), (39, MEAN_WIND), (39, MEAN_WIND / 2), (39, 5.07)


def open_loop(instrument: Instrument, mode: Array) -> Array:
    """The piston-filtered field's variance [m²] in each bin of a series, in the order of an FFT."""
    diameter = instrument.diameter
    hertz = fft.fftfreq(instrument.stage.frames(SECONDS), 1 / instrument.stage.rate)
    finest = min(diameter / instrument.sky.outer_scale, 1)
    along = Axis(60, 1 / 8, finest, 4).nodes[:, None]
    across = Axis(60, 1 / 2, finest, 2)
    radius = np.hypot(along, across.nodes)
    filtered = path_spectrum(radius / diameter, instrument.sky.outer_scale) / diameter**2
    filtered *= 1 - airy_field(radius, 0) ** 2
    power = np.zeros(len(hertz))
    for layer in instrument.sky.layers:
        centre = complex(*mode) * np.exp(-1j * np.radians(layer.direction))
        pattern = airy_field(np.hypot(along - centre.real, across.nodes - centre.imag), 0) ** 2
        line = (filtered * pattern) @ across.weights * layer.r0 ** (-5 / 3)
        cycles = diameter / layer.speed  # per pupil, for each hertz
        power += np.interp(-hertz * cycles, along[:, 0], line, 0, 0) * cycles / SECONDS
    return power


def folded(power: Array) -> Array:
    """A two-sided spectrum with all its variance at frequencies from 0 on."""
    half = len(power) // 2
    return np.concatenate([power[:1], power[1:half] + power[:half:-1], power[half : half + 1]])


def closed_loop(instrument: Instrument, power: Array, kind: str) -> tuple[Array, Array]:
    """The turbulence and the noise [bin] that a controller of that `kind` leaves, two-sided."""
    if kind == "open":
        return power, 0 * power
    lag = instrument.stage.lag
    noise = instrument.noise_rms() ** 2
    if kind == "integrator":
        filters = design.design_integrator(folded(power)[None], noise, lag)
    else:
        filters = design.design_predictor(folded(power)[None], noise, lag, taps=21)
    responses = transfer.Responses(fft.fftfreq(len(power)), lag, len(filters.coefficients))
    error, passed = responses.closed_loop(filters.gains, filters.coefficients.T)
    return power * abs(error[0]) ** 2, noise / len(power) * abs(passed[0]) ** 2


def exact_lifetime(power: Array) -> float:
    """∫ S² df / (∫ S df)² of a circular field, in seconds."""
    return SECONDS * float((power**2).sum() / power.sum() ** 2)


def drawn_intensities(
    turbulence: Array, noise: Array, count: int, random: np.random.Generator
) -> Array:
    """Series [series, frame] of a speckle's intensity, each with its mode's exact variance."""

    def spectra(power: Array) -> Array:
        one_sided = folded(power)
        one_sided[0] = 0  # each series is less its own mean
        deviates = random.standard_normal((count, 2 * len(one_sided))).view(complex)
        drawn = deviates * np.sqrt(one_sided)
        return drawn * np.sqrt(
            power.sum() / (abs(drawn) ** 2).sum(axis=1, keepdims=True).clip(1e-99)
        )

    first = spectra(turbulence)
    plus = fft.irfft(first + spectra(noise))
    minus = fft.irfft(1j * first + spectra(noise))
    return (plus**2 + minus**2) / 2


def windowed_lifetime(intensities: Array, detrend: str | bool = False) -> float:
    """The power at 0 Hz over the variance [s], from Hann windows of series less their means."""
    rate = intensities.shape[1] / SECONDS
    centred = intensities - intensities.mean(axis=1, keepdims=True)
    frames = round(WINDOW * rate)
    _, density = signal.welch(centred, rate, "hann", frames, detrend=detrend)
    return float(density[:, 0].mean() / centred.var(axis=1).mean())  # welch does not double 0 Hz


def steps(instrument: Instrument, mode: Array, kinds: list[str], series: int) -> Array:
    """A mode's lifetimes [s] as [step, controller], from so many drawn `series`."""
    random = np.random.default_rng([1, *abs(mode)])
    power = open_loop(instrument, mode)
    columns = []
    for kind in kinds:
        turbulence, noise = closed_loop(instrument, power, kind)
        intensities = drawn_intensities(turbulence, noise, series, random)
        shifted = noise + np.pad(folded(turbulence), (0, len(noise) // 2 - 1))
        columns.append(
            [
                exact_lifetime(turbulence + noise),
                exact_lifetime(shifted),
                windowed_lifetime(intensities),
                windowed_lifetime(intensities, "constant"),
            ]
        )
    return np.transpose(columns)


def closed_form(keys: dict[str, object], kinds: list[str]) -> list[float]:
    """The median lifetime [s] of our own model under each kind of controller."""
    with warnings.catch_warnings(action="ignore", category=aosim.AosimWarning):
        scenario = aosim.load("paper", keys | {"sweep.controller.kind": kinds})
        return [case.median_lifetime for case in aosim.predict(scenario).cases]


def medians() -> None:
    kinds = ["open", "integrator", "predictor"]
    keys = {"star.magnitude": "-inf"}
    instrument = instrument_of(aosim.load("paper", keys))
    every = mode_table(24)[::2, :2]
    modes = every[np.linspace(0, len(every) - 1, MODES).round().astype(int)]
    lifetimes = np.median([steps(instrument, mode, kinds, 100) for mode in modes], axis=0)
    table = 1e3 * np.vstack([closed_form(keys, kinds), lifetimes])
    print("Closed form, piston filter, shift, windows, and windows less their means (ms):")
    print(table.round(1))
    columns = ([*x[:4], None, x[4]] for x in table.T.tolist())
    headings = "Open loop", "Integrator", "Predictor"
    published.hold(
        "docs/validation.md", "The paper's lifetimes", dict(zip(headings, columns, strict=True))
    )


def trend() -> None:
    kinds = ["integrator", "predictor"]
    columns = {}
    for diameter, wind in TELESCOPES:
        layers = [
            dict(x) | {"speed": x.speed * wind / MEAN_WIND}
            for x in aosim.load("paper").atmosphere.layers
        ]
        keys = {"star.magnitude": 5, "telescope.diameter": diameter, "atmosphere.layers": layers}
        instrument = instrument_of(aosim.load("paper", keys))
        exact = closed_form(keys | {"model.modes": [[10, 14]]}, kinds)
        windowed = steps(instrument, np.array([10, 14]), kinds, 2000)[2]
        columns[f"{diameter / wind:.1f}"] = (1e3 * np.transpose([exact, windowed]).ravel()).tolist()
        print(f"D / V = {diameter / wind:.1f} s:", np.round(columns[f"{diameter / wind:.1f}"], 1))
    published.hold("docs/validation.md", "The paper's lifetimes", columns)


if __name__ == "__main__":
    medians()
    trend()
    published.conclude()
