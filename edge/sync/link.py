"""Everything that ties one environment to the outside: flags in, usage out."""

import asyncio
from contextlib import aclosing, suppress
from pathlib import Path

from edge.config.model import Config
from edge.engine.document import Document
from edge.engine.snapshot import Snapshot
from edge.environment import Environment
from edge.metrics import Metrics
from edge.sync.client import Client
from edge.sync.courier import Courier
from edge.sync.feed import Feed, Source
from edge.sync.files import FileSource
from edge.sync.remote import RemoteSource
from edge.vendors.registry import VENDORS


class Link:
    def __init__(self, config: Config, environment: Environment, tally: Metrics) -> None:
        settings = environment.settings
        vendor = VENDORS[settings.vendor]
        upstreams = [vendor.upstream(config, settings, token) for token in settings.tokens]
        self._environment = environment
        self._client = Client(config)
        self.sources: list[Source] = [RemoteSource(self._client, vendor, it, settings) for it in upstreams]
        if settings.file:
            self.sources.append(FileSource(Path(settings.file), vendor, config.limits.document_bytes))
        self.feed = Feed(environment, self.sources, tally)
        self.courier: Courier | None = None
        if upstreams and (outbox := upstreams[0].outbox):
            interval = settings.usage_interval or outbox.interval
            self.courier = Courier(settings.name, self._client, outbox, interval, tally)
        self._tasks: list[asyncio.Task[None]] = []

    def start(self) -> None:
        self._tasks = [asyncio.create_task(job.run()) for job in (self.feed, self.courier) if job]

    async def fetch_once(self) -> Snapshot:
        """One attempt, with no retry: for commands that answer and exit."""
        try:
            parts = []
            for source in self.sources:
                async with aclosing(source.documents()) as documents:
                    parts.append(await anext(documents))
        finally:
            await self._client.close()
        await self._environment.adopt(Document.merged(parts))
        assert self._environment.snapshot is not None
        return self._environment.snapshot

    async def stop(self, timeout: float) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self.courier:
            with suppress(TimeoutError):
                await asyncio.wait_for(self.courier.flush(), timeout)
            self.courier.abandon()
        await self._client.close()
