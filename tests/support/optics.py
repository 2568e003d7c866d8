"""Users' optics, where a worker process can import them."""

import numpy as np


class MeanRemover:
    """The perfect coronagraph, for a pupil with no grey pixels."""

    def __call__(self, fields):
        is_open = abs(fields) > 0
        total, count = (x.sum(axis=(1, 2), keepdims=True) for x in (fields, is_open))
        return fields - is_open * total / count


class PhaseDot:
    """A Zernike sensor on a grid that is padded threefold, binned 2 by 2."""

    def __init__(self, shift=np.pi / 2, diameter=2.0):
        self.shift = shift
        self.diameter = diameter

    def images(self, fields):
        assert type(fields) is np.ndarray
        count, pixels, _ = fields.shape
        axis = np.fft.fftfreq(3 * pixels, 1 / pixels)
        dot = np.exp(1j * self.shift * (np.hypot(axis[:, None], axis) <= self.diameter / 2))
        behind = np.fft.ifft2(np.fft.fft2(fields, dot.shape) * dot)[:, :pixels, :pixels]
        return (abs(behind) ** 2).reshape(count, pixels // 2, 2, -1, 2).sum(axis=(2, 4))
