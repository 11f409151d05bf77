"""Goes on with the tokens that work, while the upstream refuses others, as Unleash Edge does."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable, Mapping
from contextlib import aclosing

from edge.dialects.unleash import token_scope
from edge.engine.document import Document
from edge.errors import SyncError
from edge.sync.sources.remote import RemoteSource


class OwnTokens:
    """Which of an environment's own tokens the upstream accepts."""

    def __init__(self, *, on_change: Callable[[], None]) -> None:
        self.accepted: list[str] = []
        self._on_change = on_change

    def note(self, token: str, *, is_accepted: bool) -> None:
        if is_accepted == (token in self.accepted):
            return
        if is_accepted:
            self.accepted.append(token)
        else:
            self.accepted.remove(token)
        self._on_change()


class SkippableSource:
    """A `Source` that gives what it can in place of a token that has been refused from the start.

    That is the flags of the spare tokens, or else no flags. It does so only while another token
    is accepted, as a refusal of all of them may be a gateway's. A token that has once given flags
    is not skipped: they stay in use, as after any other failure. So do its flags from a backup or
    from before a reload, which `FlagState` keeps.
    """

    origin = "upstream"

    def __init__(
        self,
        token: str,
        source: RemoteSource,
        *,
        spares: Mapping[str, RemoteSource],
        own_tokens: OwnTokens,
        interval: float,
    ) -> None:
        self.refusal: SyncError | None = None
        self._token = token
        self._source = source
        self._spares = spares
        self._own_tokens = own_tokens
        self._interval = interval
        self._has_given_flags = False
        self._skipped_at = 0.0
        self._spare_parts: dict[str, Document] = {}

    @property
    def mode(self) -> str:
        return "polling" if self.refusal else self._source.mode

    @property
    def polling_reason(self) -> str | None:
        return self._source.polling_reason

    @property
    def confirmed_at(self) -> float:
        return max(self._skipped_at, self._source.confirmed_at)

    @property
    def heard_at(self) -> float:
        return max(self._skipped_at, self._source.heard_at)

    async def refresh(self) -> bool:
        return self.refusal is None and await self._source.refresh()

    async def documents(self) -> AsyncGenerator[Document]:
        try:
            async with aclosing(self._source.documents()) as documents:
                async for document in documents:
                    self._note_accepted()
                    yield document
            return
        except SyncError as error:
            if not error.is_refusal:
                raise
            refusal = error

        self._own_tokens.note(self._token, is_accepted=False)
        if self._has_given_flags:
            raise refusal
        document = await self._flags_of_spares()
        if not self._own_tokens.accepted:
            raise refusal

        refused = [self._token, *self._spares.keys() - self._own_tokens.accepted]
        names = " and ".join(sorted(map(_without_secret, refused)))
        message = f"going on without {names}, whose flags are missing or not updated: {refusal}"
        self.refusal = SyncError(message, status=refusal.status)
        self._skipped_at = time.monotonic()
        yield document
        # Ending in good order has the token tried again.
        await asyncio.sleep(self._interval)

    def _note_accepted(self) -> None:
        self.refusal = None
        self._has_given_flags = True
        self._own_tokens.note(self._token, is_accepted=True)
        for token in self._spares:
            self._own_tokens.note(token, is_accepted=False)

    async def _flags_of_spares(self) -> Document:
        """A spare that is refused later keeps its last flags too."""
        for token, spare in self._spares.items():
            try:
                async with aclosing(spare.documents()) as documents:
                    self._spare_parts[token] = await anext(documents)
            except SyncError as error:
                if not error.is_refusal:
                    raise
                self._own_tokens.note(token, is_accepted=False)
            else:
                self._own_tokens.note(token, is_accepted=True)
        return Document.merged(self._spare_parts.values())


def _without_secret(token: str) -> str:
    stated = token_scope(token)
    if stated is None:
        return "a token"
    return f"the token for {stated.project}:{stated.environment}"
