"""One flag set as it is served: its current snapshot, and the versions before it."""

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
from edge.environment.attributes import apply_attribute_settings
from edge.plugins import Enricher

log = logging.getLogger(__name__)

VERSIONS_KEPT = 16


@dataclass(frozen=True)
class Version:
    """A document, and when it went into service."""

    at: float
    document: Document


class Environment:
    """Where the sync puts flags, and where the apis find them."""

    def __init__(
        self,
        settings: EnvironmentSettings,
        *,
        dialect: Dialect,
        lower: Lower,
        enrichers: Sequence[Enricher] = (),
    ) -> None:
        self.name = settings.name
        self.settings = settings
        self.dialect = dialect
        self.lower = lower
        self.snapshot: Snapshot | None = None
        self.history: deque[Version] = deque(maxlen=VERSIONS_KEPT)
        self.refetch_count = 0
        """Rises when clients must fetch their results again, though the flags are the same."""
        self._enrichers = enrichers

    async def prepare_to_update(self, running: "Environment") -> None:
        """Custom strategies are compiled into the flags, so new ones need a new snapshot."""
        has_strategies = self.settings.strategies or running.settings.strategies
        if not has_strategies:
            # With the same one, the next update can reuse what is already compiled.
            self.lower = running.lower
        elif running.snapshot is not None:
            await self.update(running.snapshot.document)

    def take_settings_of(self, prepared: "Environment") -> None:
        """Takes on new settings and keeps the flags, so that requests and streams go on."""
        self.settings = prepared.settings
        self.lower = prepared.lower
        self.snapshot = prepared.snapshot or self.snapshot
        self._enrichers = prepared._enrichers

    def serves(self, document: Document) -> bool:
        return self.snapshot is not None and self.snapshot.document.digest == document.digest

    async def update(self, document: Document) -> bool:
        """Compiles off the event loop, then swaps in one assignment. Says if anything changed."""
        if self.serves(document):
            return False

        self.snapshot = await asyncio.to_thread(self._compile, document, previous=self.snapshot)
        self.history.append(Version(time.time(), self.snapshot.document))
        return True

    def context(
        self, dialect: Dialect, attributes: Attributes, address: str | None = None
    ) -> Context:
        """Puts a caller's attributes, which are in `dialect`, in the form that our rules read."""
        now = time.time()
        own_dialect = self.dialect
        sent = attributes
        if dialect is not own_dialect:
            attributes = own_dialect.from_shared(dialect.to_shared(sent))
        if address and own_dialect.address_attribute:
            attributes.setdefault(own_dialect.address_attribute, address)

        if self.settings.attributes:
            apply_attribute_settings(
                attributes,
                self.settings.attributes,
                sent=dialect.subject(sent),
                dialect=own_dialect,
                now=now,
            )
        for enrich in self._enrichers:
            subject = own_dialect.subject(attributes)
            for name, value in (enrich(subject) or {}).items():
                if name not in own_dialect.reserved:
                    subject[name] = value

        return Context(attributes, now, random.random())

    def explainer(self, snapshot: Snapshot, context: Context) -> Explainer:
        subject = self.dialect.subject(context.attributes)
        return Explainer(snapshot, context, sent=subject, term=self.dialect.term)

    def _compile(self, document: Document, previous: Snapshot | None) -> Snapshot:
        logged_problems = set()
        if previous is not None:
            document = document.reusing_items_of(previous.document)
            logged_problems = set(previous.problems)

        snapshot = Snapshot(document, self.lower, previous)
        for problem in snapshot.problems:
            if problem not in logged_problems:
                log.warning("%s: %s", self.name, problem)
        return snapshot
