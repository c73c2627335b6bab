"""Notes tell the user what was assumed or left out while a study was read.

A note belongs to the load that is under way. Work that is cached between loads keeps its notes
with its result, so a later load gets the notes of exactly the steps that it asks for.
"""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import ParamSpec, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")

_notes: contextvars.ContextVar[list[str]] = contextvars.ContextVar("notes")


def note(text: str) -> None:
    """Add a note to the innermost `collect_notes` block of this thread, if there is one."""
    notes = _notes.get([])
    if text not in notes:
        notes.append(text)


@contextlib.contextmanager
def collect_notes() -> Iterator[list[str]]:
    """Yield the list that receives every note made within the block."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def cached(
    size: int, key: Callable[..., Hashable] = lambda *args, **named: (args, *named.items())
) -> Callable[[Callable[_P, _T]], Callable[_P, _T]]:
    """Like `functools.lru_cache`, but each call also repeats the notes that the first one made."""

    def decorate(function: Callable[_P, _T]) -> Callable[_P, _T]:
        kept: dict[Hashable, tuple[_T, list[str]]] = {}
        lock = threading.Lock()  # a sweep loads studies from several threads

        @functools.wraps(function)
        def call(*args: _P.args, **named: _P.kwargs) -> _T:
            name = key(*args, **named)
            with lock:
                entry = kept.get(name)
            if entry is None:
                with collect_notes() as notes:
                    entry = function(*args, **named), notes
            with lock:
                kept.pop(name, None)
                kept[name] = entry
                if len(kept) > size:
                    del kept[next(iter(kept))]
            for text in entry[1]:
                note(text)
            return entry[0]

        return call

    return decorate
