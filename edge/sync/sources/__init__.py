"""Where an environment's flags come from: a file, or an upstream for each of its tokens."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from pathlib import Path
from typing import Protocol

from edge.config.model import Config, EnvironmentSettings
from edge.engine.document import Document
from edge.errors import SyncError
from edge.sync.http.client import UpstreamClient
from edge.sync.sources.files import FileSource
from edge.sync.sources.remote import RemoteSource
from edge.vendors import VENDORS


class Source(Protocol):
    """Somewhere that an environment's flags come from."""

    origin: str
    """`upstream` or `file`."""
    refusal: SyncError | None
    """Set while its documents only stand in for those of a token that is refused."""

    @property
    def mode(self) -> str:
        """`starting`, `streaming`, `reconnecting`, `polling` or `watching`."""

    @property
    def polling_reason(self) -> str | None:
        """Why it polls, if it would rather stream."""

    @property
    def confirmed_at(self) -> float:
        """When the last document was last known to be current, by `time.monotonic`."""

    @property
    def heard_at(self) -> float:
        """The same, but without trust in a stream that is open and silent, which may be dead."""

    async def refresh(self) -> bool:
        """Catches up now, and says whether its flags in service are current."""

    def documents(self) -> AsyncGenerator[Document]:
        """The whole state, each time it is confirmed or changes. Raises SyncError."""


def sources_for(
    config: Config,
    settings: EnvironmentSettings,
    client: UpstreamClient,
    *,
    served: Document | None = None,
) -> list[Source]:
    """`served` are the flags in use before a reload."""
    if settings.file:
        vendor = VENDORS[settings.vendor]
        limit = config.limits.document_bytes
        return [FileSource(Path(settings.file), vendor, limit=limit, served=served)]
    return [remote_source(config, settings, token, client=client) for token in settings.tokens]


def remote_source(
    config: Config, settings: EnvironmentSettings, token: str, *, client: UpstreamClient
) -> RemoteSource:
    vendor = VENDORS[settings.vendor]
    upstream = vendor.upstream(config, settings, token)
    return RemoteSource(client, upstream, vendor=vendor, settings=settings)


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
