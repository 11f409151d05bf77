"""How long to wait before trying again."""

import random
from collections.abc import Callable

LONGEST_DELAY = 30
LONGEST_DELAY_IN_POLLS = 10


class Backoff:
    """Delays that double up to a cap, less up to half at random so that replicas spread out."""

    def __init__(
        self, first: float, longest: float, draw: Callable[[], float] = random.random
    ) -> None:
        self._first = first
        self._next = first
        self._longest = longest
        self._draw = draw

    @classmethod
    def for_polls_every(cls, interval: float) -> "Backoff":
        """For an upstream that would otherwise be asked at this interval."""
        return cls(min(1, interval), min(LONGEST_DELAY, LONGEST_DELAY_IN_POLLS * interval))

    def delay(self) -> float:
        delay = min(self._next, self._longest)
        self._next = delay * 2
        return delay * (1 - self._draw() / 2)

    def reset(self) -> None:
        self._next = self._first
