"""Spares an upstream from a crowd: one call serves everyone who asks within a while."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Memo(Generic[T]):
    """For keys from a bounded set, such as those in the config."""

    def __init__(self, seconds: float, compute: Callable[[str], Coroutine[Any, Any, T]]) -> None:
        self._seconds = seconds
        self._compute = compute
        self._calls: dict[str, tuple[float, asyncio.Task[T]]] = {}

    async def get(self, key: str) -> T:
        began, call = self._calls.get(key, (0.0, None))
        if call is None or (call.done() and time.monotonic() - began > self._seconds):
            call = asyncio.create_task(self._compute(key))
            self._calls[key] = (time.monotonic(), call)
        # One caller hanging up must not cancel it for the rest.
        return await asyncio.shield(call)
