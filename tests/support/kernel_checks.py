"""Holds every CUDA kernel against its CPU twin, at sizes that are no multiple of a block or warp.

Run as a module, it does so with exact allocations, for AddressSanitizer to watch.
"""

import numpy as np

from aosim.backends.cpu.device import CPU
from aosim.backends.device import (
    PATCH_MARGIN,
    CellTables,
    DetectorTables,
    Factor,
    FilterBank,
    Moments,
    Submatrix,
    WaveBank,
)
from aosim.campaign.devices import choose_device
from aosim.optics.aperture import circular_mask
from aosim.optics.folded_pupil import FoldedPupil
from aosim.optics.fourier import FourierGrid
from aosim.optics.masks import annulus
from aosim.optics.mirrors.misregistration import MovedActuators, Placement
from aosim.optics.propagation import complex_field
from aosim.optics.science.folded_camera import FoldedCamera
from aosim.optics.sensors.lenslet_moments import lenslet_moment_tables
from aosim.optics.sensors.pyramid import Pyramid
from aosim.optics.sensors.pyramid_moments import pyramid_moment_tables
from aosim.optics.sensors.shack_hartmann import ShackHartmann
from aosim.optics.whole_pupil import WholePupil
from aosim.support.arrays import padded, round_up


class Inputs:
    """The same random arrays for whichever device."""

    def __init__(self, device):
        self.device = device
        self._random = np.random.default_rng(1)

    def host(self, *shape):
        return self._random.normal(size=shape).astype(np.float32)

    def __call__(self, *shape):
        return self.device.upload(self.host(*shape))

    def integers(self, values):
        return self.device.upload(np.array(values, np.int32))


def noise(device, given):
    keys = device.upload(np.array([[1, 2], [2**32 - 1, 7], [0, 0]], np.uint32))
    windows = (-3, -131, 7, 301), (2**33 - 2, 127, 5, 3), (0, 0, 1, 1), (5, 2**20, 3, 1153)
    corners = device.upload(np.array([[-3, -131], [2**33, 127], [0, 0]]))
    tables = [device.normal_table(keys, *window) for window in windows]
    return [*tables, device.normal_windows(keys, corners, 3, 131)]


def shifting(device, given):
    results = []
    for pixels in (13, 48, 50):
        width = round_up(pixels)
        cells = given.integers([[[0, 5], [2, 0]], [[1, 1], [0, 3]], [[2, 5], [2, 5]]])
        patches = given(3, 2, pixels + 5, width + PATCH_MARGIN + 5)
        out = device.zeros(3, 3, pixels, width)
        spans = given.integers([[0, pixels]] * pixels)
        device.shift_and_sum(patches, cells, given(3, 2, 2, 4), spans, out)
        results.append(out[..., :pixels])
    return results


def optics(device, given):
    results = []
    for pixels, order, reach, coronagraph in ((21, 3, 5, True), (70, 17, 40, False)):
        pupil = FoldedPupil(device, circular_mask(pixels, 0.2))
        grid = FourierGrid(pupil, order)
        camera = FoldedCamera(pupil, 3.3, np.arange(-reach, reach + 1) / 1.5, coronagraph)
        parts = pupil.fold(device.upload(padded(3 + given.host(5, pixels, pixels))))
        vectors = device.empty(5, grid.size)
        filtered = device.empty(*parts.shape)
        grid.analyse(parts, vectors)
        grid.low_pass(vectors, filtered)
        results += [parts, pupil.unfold(parts), vectors, filtered, grid.named_modes(vectors)]
        for amplitude in None, 0.2 * parts[::-1]:
            results += camera.expose(parts, camera.allocate((5,), with_field=True), amplitude)
    return results


def pyramid(device, given):
    """The GPU convolves by Fourier transforms, and the CPU by products of low rank."""
    results = []
    for *sizes, points in (5, 1.2, 0, 1), (7, 1.6, 1.5, 4), (9, 1.1, 2, 8), (16, 1.2, 6, 12):
        optics = Pyramid(device, circular_mask(21, 0.2), *sizes, points)
        results.append(optics.images(given(2, 21, 42).view(np.complex64)))
    return results


def whole_pupils(device, given):
    pupil = WholePupil(device, annulus(21, 1, 0.3))
    results = []
    for images, amplitudes in (
        (given(3, 21, 32), given(21, 21)),
        (given(3, 21, 21), given(3, 21, 21)),
    ):
        paths = pupil.unfold(pupil.fold(images))
        results += [paths, fields := complex_field(device, paths, amplitudes, 1.7)]
    results.append(WholePupil(device, annulus(50, 1, 0.3)).fold(3 + given(2, 50, 64)))
    for count, pixels, sampling in (5, 4, 1.3), (7, 5, 2):
        results.append(ShackHartmann(device, pupil.mask, count, pixels, sampling).images(fields))
    return results


def moments(device, given):
    mask = annulus(21, 1, 0.3).astype(np.float32)
    paths = 0.1 * given(3, 21, 21)
    amplitudes = abs(given(3, 21, 21))
    results = []
    for sizes in (3, 1.2, 1, 8), (9, 1.1, 3, 12):
        tables = pyramid_moment_tables(CPU, Pyramid(CPU, mask, *sizes), mask)
        results.append(device.pyramid_moments(tables)(paths, amplitudes, 1.7))
    for sizes in (5, 4, 1.3), (7, 5, 2):
        tables = lenslet_moment_tables(ShackHartmann(CPU, mask, *sizes))
        results.append(device.lenslet_moments(tables)(paths, amplitudes[:1], 1.7))
    previous = given(6, 2, 141)
    detector = DetectorTables(device.upload(np.arange(6, dtype="f4") / 3), 0.5, 2.0, False)
    for is_first in True, False:
        results.append(out := device.empty(3, 6, 141))
        light = given(3, 6, 2, 141)
        device.detect_slopes(light, is_first, given(3, 2, 1, 141), detector, previous, out)
    return results


def products(device, given):
    first = [
        Submatrix(np.array([4, 0]), np.array([1, 2, 6]), given.host(2, 3)),
        Submatrix(np.array([2]), np.array([0]), given.host(1, 1)),
    ]
    second = [
        Submatrix(np.array([1]), np.array([0, 3]), given.host(1, 2)),
        Submatrix(np.array([2, 3]), np.array([2, 4]), given.host(2, 2)),
    ]
    factors = Factor((5, 7), first), Factor((4, 5), second)
    return [make(*factors).apply(given(3, 2, 7)) for make in (device.matrix, device.serial_matrix)]


def feedback(device, given):
    cases = 3
    runs = 2
    depth = 5
    modes = 131
    previous = device.zeros(cases, runs, modes)
    request = device.zeros(cases, runs, modes)
    gains = given(cases, modes)
    coefficients = 0.2 * given(cases, depth, modes)
    taps = given.integers([1, 5, 3])
    starts = given.integers([0, 7, 4])
    history = device.zeros(cases, runs, depth, modes)
    bank = FilterBank(gains, coefficients, taps, given(cases, modes), starts, history, request)
    results = []
    noise_rms = given(cases, runs)
    for first in range(0, 15, 3):
        command = given(3, cases, runs, modes)
        seen = given(3, cases, runs, modes)
        measured = device.empty(*seen.shape)
        out = device.empty(*seen.shape)
        air = given(3, runs, modes)
        deviates = given(3, runs, modes)
        device.sense(air, deviates, noise_rms, given(runs), seen, first == 0, previous, measured)
        device.filter_modes(first, measured, command, seen, 0.1, bank, out)
        results += [measured, out]
    return results


def landing(device, given):
    results = []
    state = given(2, 3, 131)
    for dither in given(0, 2, 3, 131), given(4, 2, 3, 131):
        out = device.empty(4, 2, 3, 131)
        device.apply_delay(
            given(7, 2, 3, 131), given.integers([0, 2, 1]), given(3), 0.3, 0.6, dither, state, out
        )
        results.append(out)
    return results


def detectors(device, given):
    results = []
    previous = given(6, 141) ** 2
    photon = device.upload(np.array([0, 0.01, 0.3, 1, 5, 0.1], np.float32))
    for first, (is_whole, tables) in enumerate([(False, 1), (True, 3)]):
        out = device.empty(3, 6, 141)
        detector = DetectorTables(photon, 0.5, 2.0, is_whole)
        device.detect(
            given(3, 6, 141) ** 2, not first, given(3, 2, tables, 141), detector, previous, out
        )
        results.append(out)
    cells = given.integers(np.arange(131 * 5).reshape(131, 5) * 7 % 141)
    for divides, thresholds in (False, given(0)), (True, -abs(given(3))):
        out = device.empty(6, 131, 3)
        light = device.empty(6, 131)
        device.cell_signals(
            given(6, 141), CellTables(cells, abs(given(4, 5)), divides), thresholds, out, light
        )
        results += [out, light]
    return results


def actuators(device, given):
    moved = MovedActuators(device, 21, 5, 0.3, [Placement((0.3, -2), 10), Placement((5, 5), -100)])
    return [moved(given(6, 5, 5))]


def waves(device, given):
    results = []
    for modes, size in (131, 48), (21, 144):
        history = device.zeros(2, 3, 5, 4, size)
        bank = WaveBank(given(2, 5, 4, size), history, given(2, 3, modes), given(2, 3, 4, size))
        for first in range(0, 21, 7):
            vectors = given(7, 2, 3, 4 * size)
            out = device.empty(7, 2, 3, modes)
            device.predict_waves(first, given(7, 2, 3, modes), 0.4, bank, vectors, out)
            results += [vectors, out]
    return results


def statistics(device, given):
    series = 139
    zeros = device.xp.zeros
    lanes = 16
    offset = given(series)
    levels = [zeros((4, series)) for _ in range(3)]
    moments = Moments(offset.astype(np.float64), *levels, zeros((7, series)))
    tiles = device.zeros(9, 22, lanes)
    tapered = device.zeros(22, lanes)
    first = 0
    for frames in (1, 13, 4, 21):
        samples = given(frames, series)
        device.accumulate_moments(samples, first, 5, moments)
        device.fill_tiles(samples, first, offset, tiles)
        first += frames
    power = zeros((12, lanes)) + 1
    device.taper_tile(tiles[8], 17, given(19), tapered)
    device.add_power(device.fft.rfft(tapered, axis=0), power)
    return [*moments, tiles, tapered, power]


CHECKS = (
    noise,
    shifting,
    optics,
    pyramid,
    whole_pupils,
    moments,
    products,
    feedback,
    landing,
    detectors,
    actuators,
    waves,
    statistics,
)


def assert_twins_agree(check, gpu):
    with gpu.activate():
        results = [gpu.download(array)() for array in check(gpu, Inputs(gpu))]
    for index, (result, expected) in enumerate(zip(results, check(CPU, Inputs(CPU)), strict=True)):
        # Sums of up to a few thousand float32 terms, in another order.
        tolerance = 1e-5 * np.abs(expected).max()
        np.testing.assert_allclose(result, expected, 0, tolerance, False, f"result {index}")


if __name__ == "__main__":
    import cupy

    from aosim.backends.gpu.launcher import Kernel

    cupy.cuda.set_allocator(None)  # the pool's rounding would hide overruns
    card = choose_device("gpu")
    launched = set()
    launch = Kernel.__call__
    Kernel.__call__ = lambda self, *rest: (launched.add(self._name), launch(self, *rest))
    for each in CHECKS:
        assert_twins_agree(each, card)
    print(*sorted(launched))
