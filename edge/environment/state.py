"""One flag set as it is served: its current snapshot, and how fresh that is."""

import asyncio
import logging
import random
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from edge.config.model import EnvironmentSettings
from edge.dialects.base import Dialect
from edge.engine.document import Document
from edge.engine.explain import Explainer
from edge.engine.lowering import Lower
from edge.engine.snapshot import Snapshot
from edge.engine.types import Attributes, Context
from edge.environment.attributes import adjust
from edge.plugins import Enricher

log = logging.getLogger(__name__)

HISTORY = 16


@dataclass(frozen=True)
class Version:
    at: float
    document: Document


class Environment:
    def __init__(
        self,
        settings: EnvironmentSettings,
        dialect: Dialect,
        lower: Lower,
        enrichers: Sequence[Enricher] = (),
    ) -> None:
        self.name = settings.name
        self.settings = settings
        self.dialect = dialect
        self.snapshot: Snapshot | None = None
        self.history: deque[Version] = deque(maxlen=HISTORY)
        self.lower = lower
        self._enrichers = enrichers
        self._compiled_with = lower

    def reconfigure(self, fresh: "Environment") -> None:
        """Take on new settings, and keep the flags, so that requests and streams go on."""
        if fresh.settings.strategies or self.settings.strategies:
            self.lower = fresh.lower
        self.settings, self._enrichers = fresh.settings, fresh._enrichers

    def serves(self, document: Document) -> bool:
        current = (
            self.snapshot and self._compiled_with is self.lower and self.snapshot.document.digest
        )
        return current == document.digest

    async def adopt(self, document: Document) -> bool:
        """Compile off the event loop, then swap in one assignment. Says if anything changed."""
        if self.serves(document):
            return False
        lower = self.lower
        reusable = self.snapshot if self._compiled_with is lower else None
        self.snapshot = await asyncio.to_thread(self._compile, document, lower, reusable)
        self._compiled_with = lower
        self.history.append(Version(time.time(), self.snapshot.document))
        return True

    def context(
        self, dialect: Dialect, attributes: Attributes, address: str | None = None
    ) -> Context:
        """Put a caller's attributes in the form that this vendor's rules read."""
        own, sent, now = self.dialect, attributes, time.time()
        if dialect is not own:
            attributes = own.from_shared(dialect.to_shared(sent))
        if address and own.address_attribute:
            attributes.setdefault(own.address_attribute, address)
        if self.settings.attributes:
            adjust(attributes, dialect.subject(sent), self.settings.attributes, own, now)
        for enrich in self._enrichers:
            subject = own.subject(attributes)
            subject.update(
                (name, it)
                for name, it in (enrich(subject) or {}).items()
                if name not in own.reserved
            )
        return Context(attributes, now, random.random())

    def explainer(self, snapshot: Snapshot, context: Context) -> Explainer:
        return Explainer(
            snapshot, context, self.dialect.subject(context.attributes), self.dialect.term
        )

    def _compile(self, document: Document, lower: Lower, previous: Snapshot | None) -> Snapshot:
        snapshot = Snapshot(
            document.sharing(previous.document) if previous else document, lower, previous
        )
        known = set(previous.problems if previous else ())
        for problem in snapshot.problems:
            if problem not in known:
                log.warning("%s: %s", self.name, problem)
        return snapshot
