"""The errors and warnings that aosim reports to its users."""

import contextlib
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


class InputError(ValueError):
    """An error in what the user gave. The message names the cause and the cure."""


class SimulationError(RuntimeError):
    """A run that started and could not give a valid result.

    If only some cases of a sweep failed, `result` is the `Result` of the others.
    """

    result: Any = None


class UnusableCard(RuntimeError):
    """A GPU that must not be used. The message has the cause and the cure, and no full stop."""


class AosimWarning(UserWarning):
    """A result or a setting that the user should look at before relying on it."""


def printable(text: object) -> str:
    """Text with escapes in place of control characters and of bytes that are not UTF-8."""
    return _UNPRINTABLE.sub(lambda match: f"\\u{ord(match[0]):04x}", str(text))


def warn(message: str) -> None:
    """Issue an `AosimWarning`."""
    warnings.warn(printable(message), AosimWarning, stacklevel=3)


def warn_of(messages: Iterable[str]) -> None:
    """Issue an `AosimWarning` for each message."""
    for message in messages:
        warn(message)


@contextlib.contextmanager
def naming(source: object) -> Iterator[None]:
    """A context that puts a `source`, such as a file or a key, ahead of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
