"""From separable waves to the modes cos + p sin."""

import numpy as np

from aosim.backends.cpu.compile import kernel
from aosim.support.arrays import Array


@kernel
def combine_waves(
    vectors: Array, positions: Array, scales: Array, signs: Array, out: Array
) -> None:
    """Turn separable waves [vector, sector, position] into the modes cos - sin and cos + sin."""
    factors = scales.astype(out.dtype)
    for frame in range(len(vectors)):
        waves = vectors[frame]
        pairs = out[frame].reshape(-1, 2)
        for index in range(len(positions)):
            at = np.uint64(positions[index])
            sign = signs[index]
            scale = factors[index]
            cosine = scale * (waves[0, at] - sign * waves[3, at])
            sine = scale * (waves[2, at] + sign * waves[1, at])
            pairs[index, 0] = cosine - sine
            pairs[index, 1] = cosine + sine
