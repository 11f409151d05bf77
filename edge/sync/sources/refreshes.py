"""Requests to catch up now. All that come before one look at the source share its outcome."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

WAIT_SECONDS = 5


class Refreshes:
    """Those of one source."""

    def __init__(self) -> None:
        self.is_wanted = asyncio.Event()
        self._next_outcome: asyncio.Future[bool] | None = None

    async def request(self, *, due_in: float) -> bool:
        """Says whether the next look worked. If all is well, it begins within `due_in` s."""
        if self._next_outcome is None:
            self._next_outcome = asyncio.get_running_loop().create_future()
        self.is_wanted.set()
        try:
            async with asyncio.timeout(due_in + WAIT_SECONDS):
                return await asyncio.shield(self._next_outcome)
        except TimeoutError:
            return False

    @contextmanager
    def answering(self) -> Iterator[None]:
        """Encloses one look at the source, and the putting into service of what that finds."""
        self.is_wanted.clear()
        outcome = self._next_outcome
        self._next_outcome = None

        has_worked = False
        try:
            yield
            has_worked = True
        finally:
            if outcome:
                outcome.set_result(has_worked)
