"""NumPy in place of cuFFT."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from tests.support.emulator.common import counters, unsupported
from tests.support.emulator.runtime import EmulatedDevice


def cufft_members(device: EmulatedDevice) -> dict[str, Any]:
    kinds = {"C2C": 0x29, "R2C": 0x2A, "C2R": 0x2C, "Z2Z": 0x69, "D2Z": 0x6A, "Z2D": 0x6C}
    codes = ("FF", "fF", "Ff", "DD", "dD", "Dd")  # NumPy's, in and out; capitals are complex.
    dtypes = dict(zip(kinds.values(), map(tuple, codes), strict=True))
    entered: list[Any] = [None]

    @dataclasses.dataclass
    class Plan:
        """A cuFFT plan; CuPy passes and reads these fields."""

        shape: tuple[int, ...]
        input_shape: tuple[int, ...]
        input_step: int
        input_distance: int
        output_shape: tuple[int, ...]
        output_step: int
        output_distance: int
        fft_type: int
        batch: int
        order: str
        last_axis: int
        last_size: int | None
        gpus = work_area = None

        def __enter__(self) -> Self:
            entered.append(self)
            return self

        def __exit__(self, *_error: object) -> None:
            entered.pop()

        def get_output_array(self, array: Any, order: str = "C") -> Any:
            shape = list(array.shape)
            shape[self.last_axis] = self.last_size or shape[self.last_axis]
            return type(array)(shape, dtypes[self.fft_type][1], order=order)

        def check_output_array(self, array: Any, out: Any) -> None:
            expected = self.get_output_array(array)
            if (out.shape, out.dtype) != (expected.shape, expected.dtype):
                raise ValueError("the output array does not match the plan")

        def view(
            self, array: Any, dtype: str, shape: Sequence[int], step: int, distance: int
        ) -> Any:
            steps = [step * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
            return device.view(array.data.ptr, dtype, (self.batch, *shape), (distance, *steps))

        def fft(self, array: Any, out: Any, direction: int) -> None:
            counters.library_calls += 1
            before, after = dtypes[self.fft_type]
            source = self.view(
                array, before, self.input_shape, self.input_step, self.input_distance
            )
            target = self.view(
                out, after, self.output_shape, self.output_step, self.output_distance
            )
            axes = range(1, source.ndim)
            with np.errstate(all="ignore"):  # cuFFT neither warns nor normalises.
                if before.islower():
                    target[...] = np.fft.rfftn(source, self.shape, axes)
                elif after.islower():
                    target[...] = np.fft.irfftn(source, self.shape, axes, "forward")
                elif direction == -1:
                    target[...] = np.fft.fftn(source, self.shape, axes)
                else:
                    target[...] = np.fft.ifftn(source, self.shape, axes, "forward")

    class PlanNd(Plan):
        pass

    class Plan1d(Plan):
        def __init__(self, nx: int, fft_type: int, batch: int, devices: Any = None) -> None:
            if devices is not None:
                unsupported("multi-GPU FFTs")
            self.nx = nx
            half = nx if "".join(dtypes[fft_type]).isupper() else nx // 2 + 1
            before, after = (half if code.isupper() else nx for code in dtypes[fft_type])
            super().__init__(
                (nx,), (before,), 1, before, (after,), 1, after, fft_type, batch, "C", -1, after
            )

    return {
        **{f"CUFFT_{name}": value for name, value in kinds.items()},
        "CUFFT_FORWARD": -1,
        "CUFFT_INVERSE": 1,
        "Plan1d": Plan1d,
        "PlanNd": PlanNd,
        "get_current_plan": lambda: entered[-1],
    }
