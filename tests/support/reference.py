"""The paper's chain, frame by frame in float64, with no trick. Every fast path must equal it."""

import numpy as np


def disc(pixels, obscuration=0.0):
    y, x = (np.indices((pixels, pixels)) - (pixels - 1) / 2) / pixels
    return (np.hypot(x, y) <= 0.5) & (np.hypot(x, y) >= obscuration / 2), x, y


def named_modes(pixels, order, obscuration=0.0):
    """cos + p sin as [pupil pixel, mode], by rings and then anticlockwise."""
    mask, x, y = disc(pixels, obscuration)
    half = [(m, n) for m in range(-order, order + 1) for n in range(order + 1) if n > 0 or m > 0]
    half.sort(key=lambda k: (max(abs(k[0]), k[1]), np.arctan2(k[1], k[0])))
    angles = [2 * np.pi * (m * x[mask] + n * y[mask]) for m, n in half]
    return np.array([np.cos(a) + p * np.sin(a) for a in angles for p in (-1, 1)]).T


def orthonormal_modes(pixels, order, obscuration=0.0):
    named = named_modes(pixels, order, obscuration)
    q, r = np.linalg.qr(np.column_stack([np.ones(len(named)), named]))
    return (q * np.sign(np.diag(r)))[:, 1:] * np.sqrt(len(named))


def low_pass(path, mask, order):
    kept = np.abs(np.fft.fftfreq(len(mask), 1 / len(mask))) < order + 0.5
    return np.fft.ifft2(np.fft.fft2(path) * np.outer(kept, kept)).real * mask


def wiener_step(modes, mask, order, coefficients):
    """A function from each measurement, and the mean command of its two frames, to the request."""
    _, x, y = disc(len(mask))
    half = [(m, n) for m in range(-order, order + 1) for n in range(order + 1) if n > 0 or m > 0]
    half.sort(key=lambda k: (max(abs(k[0]), k[1]), np.arctan2(k[1], k[0])))
    waves = np.array(
        [np.exp(-2j * np.pi * p * (m * x + n * y))[mask] for m, n in half for p in (-1, 1)]
    )
    fourier = waves @ modes / (len(mask) * np.sqrt(mask.sum()))
    normal = (fourier.conj().T @ fourier).real + 0.01 * np.eye(len(fourier))
    fit = 1.01 * np.linalg.solve(normal, fourier.conj().T)
    history = []

    base = np.zeros(len(fourier))

    def step(measurement, command):
        history.insert(0, fourier @ (measurement + command))
        predicted = sum(c * past for c, past in zip(coefficients, history, strict=False))
        base[:] += 0.4 * (measurement + command - base)
        return base + (fit @ (predicted - fourier @ base)).real

    return step


def run(setup, paths, design, noise, dither, dimming):
    """The streams for `paths` [frame, y, x], `noise` and `dither` [frame, mode], in m.

    `dimming` is the share of the light that the turbulence between the pixels leaves.
    """
    pixels = setup.telescope.pixels
    order = setup.mirror.actuators // 2
    science = setup.science
    mask, x, _ = disc(pixels, setup.telescope.obscuration)
    modes = orthonormal_modes(pixels, order, setup.telescope.obscuration)
    area = mask.sum()
    reach = round(science.radius * science.sampling)
    dft = np.exp(-2j * np.pi * np.outer(np.arange(-reach, reach + 1) / science.sampling, x[0]))
    offsets, shares = np.polynomial.legendre.leggauss(3)
    within = (np.arange(-reach, reach + 1)[:, None] + offsets / 2).ravel() / science.sampling
    fine = np.exp(-2j * np.pi * np.outer(within, x[0]))
    binning = np.kron(np.eye(2 * reach + 1), shares / 2)
    lag, late = divmod(setup.loop.delay + 0.5, 1)
    start = 0 if design.start_gains is None else round(80 * (setup.loop.delay + 1))
    requests = {}
    drives = {}
    streams = {}
    flat = np.zeros(modes.shape[1])

    def sense(path):
        seen = low_pass(path, mask, order) if setup.sensor.spatial_filter else path
        return seen[mask] @ modes / area

    previous = None
    last_command = dither[0]
    wiener = design.is_wiener and wiener_step(modes, mask, order, design.coefficients)
    for t, path in enumerate(paths):
        command = (1 - late) * requests.get(t - lag, flat) + late * requests.get(t - lag - 1, flat)
        command = command + dither[t]
        mirror = np.zeros(mask.shape)
        mirror[mask] = modes @ command
        residual = (path - path[mask].mean() - mirror) * mask
        previous = residual if previous is None else previous
        measurement = setup.sensor.gain * sense((residual + previous) / 2) + noise[t]
        previous = residual

        if wiener:
            requests[t] = wiener(measurement, (command + last_command) / 2)
        pseudo_open_loop = measurement + (command + last_command) / 2
        last_command = command
        gain = design.gains if t >= start else design.start_gains * min(1, 2 * (t + 1) / start)
        drives[t] = gain * measurement - 0.003 * (command - sense(mirror))
        taps = enumerate(design.coefficients if t >= start else [1])
        if not wiener:
            requests[t] = sum(
                c * (requests.get(t - 1 - j, 0) + drives.get(t - j, 0)) for j, c in taps
            )

        imaged = low_pass(residual, mask, order) if science.spatial_filter else residual
        wave = np.exp(2j * np.pi * imaged / science.wavelength) * mask
        wave *= 1 if science.spatial_filter else dimming**0.5
        peak = abs(wave[mask].mean()) ** 2
        if science.coronagraph == "perfect":
            wave -= wave[mask].mean() * mask
        field = dft @ wave @ dft.T / area
        frame = {
            "open_loop": path[mask] @ modes / area,
            "command": command,
            "residual": residual[mask] @ modes / area,
            "measurement": measurement,
            "pseudo_open_loop": pseudo_open_loop,
            "dither": dither[t],
            "phase": residual,
            "field": field,
            "intensity": abs(field) ** 2,
            "pixels": binning @ abs(fine @ wave @ fine.T / area) ** 2 @ binning.T,
            "strehl": dimming
            * abs(np.exp(2j * np.pi * residual[mask] / science.wavelength).mean()) ** 2,
            "peak": peak,
        }
        for name, value in frame.items():
            streams.setdefault(name, []).append(value)
    return {name: np.array(values) for name, values in streams.items()}
