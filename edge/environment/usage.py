"""What SDKs report, on its way from an api to a vendor."""

from dataclasses import dataclass, field
from typing import NamedTuple

from edge.engine.tree import Role
from edge.engine.types import Json


@dataclass(slots=True)
class FlagCount:
    flag: str
    app: str
    time: float
    yes: int
    no: int
    variants: dict[str, int]


class EventSender(NamedTuple):
    """Events that share these may travel in one batch."""

    role: Role
    key: str
    headers: tuple[tuple[str, str], ...]


@dataclass(slots=True)
class Usage:
    counts: list[FlagCount] = field(default_factory=list)
    applications: list[dict[str, Json]] = field(default_factory=list)
    impact_metrics: list[bytes] = field(default_factory=list)
    sender: EventSender | None = None
    events: list[bytes] = field(default_factory=list)
    diagnostic: bytes = b""
