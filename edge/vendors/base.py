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
    """An HTTP request for `sync` to send upstream."""

    url: str
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytes | None = None
    """A call with a body is a POST, and one without is a GET."""


@dataclass(frozen=True)
class UsageBatch:
    """One call that delivers usage upstream."""

    call: Call
    units: int
    """How many evaluations or events are lost if the call never succeeds."""


class NoStreamError(SyncError):
    """The upstream cannot stream, or has asked to be polled."""


@dataclass(frozen=True)
class Stream:
    """How to open an upstream's stream of flag changes, and how to read its events."""

    call: Call
    apply: Callable[[Document | None, str, str], Document | None]
    """Takes the current document, an event's name and its data.

    Gives the document after that event, or None if the event is to be ignored.
    """
    idle_timeout: float
    """The seconds of silence after which the stream counts as dead."""


@dataclass
class ByteBudget:
    """The bytes that a usage queue may hold between flushes."""

    limit: int
    used: int = 0

    def reserve(self, size: int) -> bool:
        """Count `size` more bytes as used if they fit, and say whether they did."""
        if self.used + size > self.limit:
            return False
        self.used += size
        return True


class UsageQueue(Protocol):
    """Gathers the usage that SDKs report between flushes, within a bound on memory."""

    interval: float
    """The seconds between flushes."""

    def add(self, usage: Usage) -> int:
        """Queue the usage, and return how many units did not fit."""

    def take_batches(self) -> list[UsageBatch]:
        """Empty the queue, and return the calls that deliver what it held."""


class TokenValidation(Protocol):
    """How to ask an upstream about the tokens that SDKs present."""

    def concerns(self, token: str) -> bool:
        """Whether the token's form says that it could be one of this environment's."""

    def call(self, tokens: list[str]) -> Call:
        """The call that asks which of these tokens are valid."""

    def probe(self, token: str) -> Call:
        """A cheap call that gets 401 if the token has been revoked, and any other status if not."""

    def read(self, reply: Json) -> dict[str, Scope]:
        """The valid tokens in the reply to `call`, with what each may see."""


@dataclass
class Upstream:
    """All the calls that one environment makes. What its vendor does not offer is None."""

    poll: Call
    """The call that downloads the whole flag document."""
    token_advice: str
    """What to tell an operator whose token is refused."""
    stream: Stream | None = None
    usage_queue: UsageQueue | None = None
    validation: TokenValidation | None = None
    relocate: Callable[[Document], bool] = lambda _document: False
    """Lets a polled document change `poll`. Says whether to download again at once."""
    goals: Callable[[str], Call] | None = None
    """The call that fetches a frontend key's click and page-view goals."""


@dataclass(frozen=True)
class Vendor:
    """One flag service: how to fetch its flags, how to read them, and what they mean."""

    dialect: Dialect
    """The form of context that its rules read."""
    read: Callable[[Json], Document]
    """Reads an upstream's reply. Raises one of UNREADABLE if it is not a flag document."""
    read_file: Callable[[Json], Document]
    """Like `read`, but also takes the shorter forms that the vendor allows in a file."""
    lower: Lower
    """Turns one flag or segment of a document into a rule tree."""
    upstream: Callable[[Config, EnvironmentSettings, str], Upstream]
    """Describes an environment's calls, given its upstream token."""
    lower_with_strategies: Callable[[Mapping[str, Strategy]], Lower] | None = None
    """Gives a `lower` that also knows these custom strategies. Only Unleash has them."""


def join_into_arrays(
    entries: Iterable[tuple[bytes, int]], max_bytes: int
) -> Iterator[tuple[bytes, int]]:
    """Join JSON values into arrays of about `max_bytes` at most.

    Each entry is a value and its units of usage. Each result is an array and the sum of its units.
    """
    values: list[bytes] = []
    size = 0
    total_units = 0

    for value, units in entries:
        if values and size + len(value) > max_bytes:
            yield _json_array(values), total_units
            values = []
            size = 0
            total_units = 0

        values.append(value)
        size += len(value) + len(b",")
        total_units += units

    if values:
        yield _json_array(values), total_units


def _json_array(values: list[bytes]) -> bytes:
    return b"[" + b",".join(values) + b"]"
