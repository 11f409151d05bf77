"""What a vendor provides. It describes calls and reads replies; `sync` does the I/O."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from edge.config.model import Config, EnvironmentSettings
from edge.dialects.base import Dialect
from edge.engine.document import Document
from edge.engine.lowering import Lower
from edge.engine.scope import Scope
from edge.engine.types import Json
from edge.environment.usage import Usage
from edge.errors import SyncError
from edge.plugins import Strategy


@dataclass(frozen=True)
class Call:
    url: str
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytes | None = None
    """With a body it is a POST."""


@dataclass(frozen=True)
class UsageBatch:
    call: Call
    units: int
    """How many evaluations or events are lost if it is."""


class NoStreamError(SyncError):
    """The upstream cannot stream, or has asked to be polled."""


@dataclass(frozen=True)
class Stream:
    call: Call
    apply: Callable[[Document | None, str, str], Document | None]
    """The document after an event with this name and data, or None if the event is to be ignored."""
    idle_timeout: float


@dataclass
class ByteBudget:
    """The bytes that an outbox may hold between flushes."""

    limit: int
    used: int = 0

    def take(self, size: int) -> bool:
        fits = self.used + size <= self.limit
        self.used += size * fits
        return fits


class UsageQueue(Protocol):
    """Gathers usage between flushes, within a bound."""

    interval: float

    def add(self, usage: Usage) -> int:
        """Returns the units that did not fit."""

    def take(self) -> list[UsageBatch]: ...


class TokenValidation(Protocol):
    def concerns(self, token: str) -> bool:
        """Whether the token's form says that it could be one of this environment's."""

    def call(self, tokens: list[str]) -> Call: ...

    def probe(self, token: str) -> Call:
        """A cheap call that gets 401 if the token has been revoked, and any other status if not."""

    def read(self, reply: Json) -> dict[str, Scope]:
        """The tokens that are good, with what each may see."""


@dataclass
class Upstream:
    poll: Call
    token_advice: str
    """What to tell an operator whose token is refused."""
    stream: Stream | None = None
    usage_queue: UsageQueue | None = None
    validation: TokenValidation | None = None
    relocate: Callable[[Document], bool] = lambda _: False
    """Lets a polled document change `poll`. Says whether to download again at once."""
    goals: Callable[[str], Call] | None = None
    """The call that fetches a frontend key's click and page-view goals."""


@dataclass(frozen=True)
class Vendor:
    dialect: Dialect
    read: Callable[[Json], Document]
    """Reads an upstream's reply. Raises one of UNREADABLE if it is not a flag document."""
    read_file: Callable[[Json], Document]
    lower: Lower
    upstream: Callable[[Config, EnvironmentSettings, str], Upstream]
    with_strategies: Callable[[Mapping[str, Strategy]], Lower] | None = None


def batches(items: Iterable[tuple[bytes, int]], max_bytes: int) -> Iterator[tuple[bytes, int]]:
    """Join JSON items into arrays of a bounded size, summing the units of each."""
    batch: list[bytes] = []
    size = units = 0
    for item, item_units in items:
        if batch and size + len(item) > max_bytes:
            yield b"[" + b",".join(batch) + b"]", units
            batch, size, units = [], 0, 0
        batch.append(item)
        size += len(item) + 1
        units += item_units
    if batch:
        yield b"[" + b",".join(batch) + b"]", units
