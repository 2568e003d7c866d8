"""The faults and warnings that aosim reports to its users."""

import warnings


class InputError(ValueError):
    """A fault in what the user gave. The message names the cause and the cure."""


class SimulationError(RuntimeError):
    """A run that started and could not give a valid result."""


class AosimWarning(UserWarning):
    """A result or a setting that the user should look at before relying on it."""


def warn(message: str) -> None:
    """Issue an `AosimWarning`."""
    warnings.warn(message, AosimWarning, stacklevel=3)
