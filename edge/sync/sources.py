"""Where an environment's flags come from: a file, or an upstream for each of its tokens."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from pathlib import Path
from typing import Protocol

from edge.config.model import Config, EnvironmentSettings
from edge.engine.document import Document
from edge.sync.client import UpstreamClient
from edge.sync.files import FileSource
from edge.sync.remote import RemoteSource
from edge.vendors.registry import VENDORS


class Source(Protocol):
    """Somewhere that an environment's flags come from."""

    origin: str
    """`upstream` or `file`."""
    mode: str
    """`starting`, `streaming`, `polling` or `watching`."""

    @property
    def confirmed_at(self) -> float:
        """When the last document was last known to be current, by `time.monotonic`."""

    @property
    def heard_at(self) -> float:
        """The same, but without trust in a stream that is open and silent, which may be dead."""

    async def refresh(self) -> bool:
        """Catches up now, if that is not continual anyway, and says whether that worked."""

    def documents(self) -> AsyncGenerator[Document]:
        """The whole state, each time it is confirmed or changes. Raises SyncError."""


def sources_for(
    config: Config, settings: EnvironmentSettings, client: UpstreamClient
) -> list[Source]:
    vendor = VENDORS[settings.vendor]
    if settings.file:
        return [FileSource(Path(settings.file), vendor, config.limits.document_bytes)]

    sources: list[Source] = []
    for token in settings.tokens:
        upstream = vendor.upstream(config, settings, token)
        sources.append(RemoteSource(client, upstream, vendor=vendor, settings=settings))
    return sources


async def fetch_once(config: Config, settings: EnvironmentSettings) -> Document:
    """One attempt, with no retry: for commands that answer and exit."""
    client = UpstreamClient(config)
    parts = []
    try:
        for source in sources_for(config, settings, client):
            async with aclosing(source.documents()) as documents:
                parts.append(await anext(documents))
    finally:
        await client.close()
    return Document.merged(parts)
