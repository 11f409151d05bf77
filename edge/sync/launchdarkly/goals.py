"""LaunchDarkly's click and page-view goals, which browsers ask for beside their flags."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import orjson

from edge.engine.json_text import decode, encode
from edge.errors import SyncError
from edge.sync.http.client import UpstreamClient
from edge.vendors.base import Call

CACHE_SECONDS = 60
TIMEOUT = 2


class _Download(NamedTuple):
    began_at: float
    task: asyncio.Task[bytes]

    def is_outdated(self) -> bool:
        return self.task.done() and time.monotonic() - self.began_at > CACHE_SECONDS


class GoalsCache:
    """One download serves everyone who asks within a minute. Its keys are those of the config."""

    def __init__(self, client: UpstreamClient, call_for: Callable[[str], Call]) -> None:
        self._client = client
        self.call_for = call_for
        self._downloads: dict[str, _Download] = {}
        self._last_goals: dict[str, bytes] = {}

    async def get(self, key: str) -> bytes:
        download = self._downloads.get(key)
        if download is None or download.is_outdated():
            download = _Download(time.monotonic(), asyncio.create_task(self._download(key)))
            self._downloads[key] = download
        # One caller hanging up must not cancel it for the rest.
        return await asyncio.shield(download.task)

    async def _download(self, key: str) -> bytes:
        # A page waits for its goals, so through an outage it gets the last ones, or none.
        with suppress(SyncError, TimeoutError, orjson.JSONDecodeError):
            async with asyncio.timeout(TIMEOUT):
                reply = await self._client.fetch(self.call_for(key))
            self._last_goals[key] = encode(decode(memoryview(reply.body)))
        return self._last_goals.get(key, b"[]")
