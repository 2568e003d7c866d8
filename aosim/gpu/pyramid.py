"""The pyramid's convolutions, with all images in each call to cuFFT."""

import cupy

from aosim.arrays import Array
from aosim.device import PyramidTables

_IMAGES_AT_ONCE = 64


def pyramid_images(fields: Array, tables: PyramidTables, out: Array) -> None:
    """Convolve the complex64 `fields` [image, y, x] for each point of each row, and sum the
    intensities.
    """
    side, length, fft = out.shape[1], tables.down.shape[1], cupy.fft
    for start in range(0, len(fields), _IMAGES_AT_ONCE):
        columns = fft.fft(fields[start : start + _IMAGES_AT_ONCE], length, 1)
        light = cupy.zeros((len(columns), 2 * side, 2 * side), cupy.float32)
        for down, along in zip(*tables, strict=True):
            rows = fft.ifft(columns * down[:, None], axis=1, norm="forward")[:, : 2 * side]
            spectra = fft.fft(rows, length)[:, None] * along[:, None]
            field = fft.ifft(spectra, norm="forward")[..., : 2 * side]
            light += (field.real * field.real + field.imag * field.imag).sum(axis=1)
        out[start : start + _IMAGES_AT_ONCE] = light.reshape(-1, side, 2, side, 2).sum(axis=(2, 4))
