"""A cache that stays within bounds, and still helps when more is asked of it than fits."""

import random
import threading
from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Cache(dict[K, V]):
    """Read it as a dict, which is fastest. Write to it only with `add`, from any thread.

    To make room, it drops entries at random. Dropping the oldest would miss every time once the
    callers that take turns were one more than fit.
    """

    def __init__(self, *, max_entries: int, max_size: int = 0) -> None:
        """One entry is kept whatever its size, and more while they fit."""
        self._max_entries = max_entries
        self._room = max_size
        self._keys_and_sizes: list[tuple[K, int]] = []
        self._lock = threading.Lock()

    def add(self, key: K, value: V, size: int = 0) -> None:
        with self._lock:
            if key not in self:
                while not self._has_room_for(size):
                    self._drop_one()
                self._keys_and_sizes.append((key, size))
                self._room -= size
            self[key] = value

    def _has_room_for(self, size: int) -> bool:
        if not self:
            return True
        return len(self) < self._max_entries and size <= self._room

    def _drop_one(self) -> None:
        key, size = self._keys_and_sizes.pop(random.randrange(len(self._keys_and_sizes)))
        del self[key]
        self._room += size
