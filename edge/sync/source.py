"""What a flag file and an upstream have in common."""

from collections.abc import AsyncGenerator
from typing import Protocol

from edge.engine.document import Document


class Source(Protocol):
    """Somewhere that an environment's flags come from."""

    origin: str
    """`upstream` or `file`."""
    mode: str
    """`starting`, `streaming`, `polling` or `watching`."""

    @property
    def confirmed_at(self) -> float:
        """When the last document was last known to be current."""

    @property
    def heard_at(self) -> float:
        """The same, but without trust in a stream that is open and silent, which may be dead."""

    async def refresh(self) -> bool:
        """Catches up now, if that is not continual anyway, and says whether that worked."""

    def documents(self) -> AsyncGenerator[Document]:
        """The whole state, each time it is confirmed or changes. Raises SyncError."""
