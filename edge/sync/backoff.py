"""How long to wait before trying again."""

import random
from collections.abc import Callable


class Backoff:
    """Delays that double up to a cap, less up to half at random so that replicas spread out."""

    def __init__(
        self, first: float, longest: float, draw: Callable[[], float] = random.random
    ) -> None:
        self._first = first
        self._next = first
        self._longest = longest
        self._draw = draw

    def delay(self) -> float:
        delay = min(self._next, self._longest)
        self._next = delay * 2
        return delay * (1 - self._draw() / 2)

    def reset(self) -> None:
        self._next = self._first
