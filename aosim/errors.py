"""The errors and warnings that aosim reports to its users."""

import contextlib
import re
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import Any

_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


class InputError(ValueError):
    """An error in what the user gave. The message names the cause and the cure."""


class MissingStream(InputError, AttributeError):
    """A request for a stream that a loop does not have. `hasattr` takes it for a no."""


class SimulationError(RuntimeError):
    """A run that started and could not give a valid result.

    If only some cases of a sweep failed, `result` is the `Result` of the others.
    """

    result: Any = None


class UnusableCard(RuntimeError):
    """A GPU that must not be used. The message has the cause and the cure, and no full stop."""


class AosimWarning(UserWarning):
    """A result or a setting that the user should look at before relying on it."""


class Grave(str):
    """The text of a warning that a result may be wrong. Such warnings are told before others."""

    __slots__ = ()


def gravest_first(messages: Iterable[str]) -> tuple[str, ...]:
    """Each of some warnings once, with the grave ones first."""
    return tuple(sorted(dict.fromkeys(messages), key=lambda text: not isinstance(text, Grave)))


_TOLD: ContextVar[list[str] | None] = ContextVar("told", default=None)


@contextlib.contextmanager
def keeping_warnings() -> Iterator[None]:
    """A context, or a decorator, within which `told` gives the warnings that have been issued."""
    token = _TOLD.set([])
    try:
        yield
    finally:
        _TOLD.reset(token)


def told() -> tuple[str, ...]:
    """The warnings that this thread has issued so far within `keeping_warnings`."""
    return tuple(_TOLD.get() or ())


def printable(text: object) -> str:
    """Text with escapes in place of control characters and of bytes that are not UTF-8."""
    return _UNPRINTABLE.sub(lambda match: f"\\u{ord(match[0]):04x}", str(text))


def warn(message: str, source: object = None) -> None:
    """Issue an `AosimWarning`, with any `source`, such as a file, ahead of it."""
    kept = _TOLD.get()
    if kept is not None:
        kept.append(message)
    text = message if source is None else f"{source}: {message}"
    warnings.warn(printable(text), AosimWarning, stacklevel=3)


def warn_of(messages: Iterable[str], source: object = None) -> None:
    """Issue an `AosimWarning` for each different message, the gravest first."""
    for message in gravest_first(messages):
        warn(message, source)


@contextlib.contextmanager
def naming(source: object) -> Iterator[None]:
    """A context that puts a `source`, such as a file or a key, ahead of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
