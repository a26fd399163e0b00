"""The warning that vekit raises, and the wording that its messages share."""

import inspect as _inspect
import warnings as _warnings
from collections.abc import Iterable as _Iterable
from collections.abc import Iterator as _Iterator
from contextlib import contextmanager as _contextmanager
from contextvars import ContextVar as _ContextVar
from itertools import islice as _islice

__all__ = ["VekitWarning"]


class VekitWarning(UserWarning):
    """The data are valid but awkward, and the answer should be read with the message in mind."""


_held: _ContextVar[list[str] | None] = _ContextVar("held", default=None)


@_contextmanager
def _held_warnings() -> _Iterator[list[str]]:
    """Collect vekit's warnings. Unlike catch_warnings, this is safe among threads."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def _warn(message: str) -> None:
    """Warn at the first line outside vekit, however deep the call."""
    if (messages := _held.get()) is not None:
        messages.append(message)
        return
    frame, level = _inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("vekit."):
        frame, level = frame.f_back, level + 1
    _warnings.warn(message, VekitWarning, stacklevel=level)


def _listed(values: _Iterable[object], most: int = 6, quote: bool = True) -> str:
    """The first few values, for a message."""
    first = [getattr(value, "tolist", lambda v=value: v)() for value in _islice(values, most + 1)]
    words = [repr(v) if quote and isinstance(v, str) else str(v) for v in first[:most]]
    return ", ".join(words) + (", ..." if len(first) > most else "")
