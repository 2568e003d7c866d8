"""From separable waves to the modes cos + p sin."""

import numpy as np

from aosim.arrays import Array
from aosim.cpu.compile import kernel


@kernel
def combine_waves(
    vectors: Array, positions: Array, scales: Array, signs: Array, out: Array
) -> None:
    """Turn separable waves [vector, sector, position] into the modes cos - sin and cos + sin."""
    for frame in range(len(vectors)):
        waves = vectors[frame]
        for index in range(len(positions)):
            at, sign, scale = np.uint64(positions[index]), signs[index], scales[index]
            cosine = scale * (waves[0, at] - sign * waves[3, at])
            sine = scale * (waves[2, at] + sign * waves[1, at])
            out[frame, 2 * index], out[frame, 2 * index + 1] = cosine - sine, cosine + sine
