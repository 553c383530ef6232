"""Results that threads share."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Memo(Generic[T]):
    """Each result is made by the first thread that asks for it, and the others wait."""

    def __init__(self, most: int | None = None) -> None:
        """Start empty. With ``most``, only so many of the latest are kept."""
        self._most, self._lock = most, threading.Lock()
        self._entries: dict[Hashable, tuple[threading.Lock, list[T]]] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            entry = self._entries.pop(key, None) or (threading.Lock(), [])
            lock, found = self._entries[key] = entry
            if self._most and len(self._entries) > self._most:
                del self._entries[next(iter(self._entries))]
        with lock:
            if not found:
                found.append(make())
        return found[0]
