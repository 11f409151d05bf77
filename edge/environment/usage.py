"""What SDKs report, on its way from an api to a vendor."""

from dataclasses import dataclass, field
from typing import NamedTuple

from edge.engine.tree import Role
from edge.engine.types import Json


@dataclass(slots=True)
class FlagCount:
    """How often one app found one flag on (`yes`) and off (`no`), at a Unix time."""

    flag: str
    app: str
    time: float
    yes: int
    no: int
    variants: dict[str, int]


class EventSender(NamedTuple):
    """Who sent some of LaunchDarkly's events. Those of one sender may travel in one batch."""

    role: Role
    key: str
    headers: tuple[tuple[str, str], ...]


@dataclass(slots=True)
class Usage:
    """One report. Each vendor's usage queue takes the parts that its upstream understands."""

    counts: list[FlagCount] = field(default_factory=list)

    # From Unleash's SDKs.
    applications: list[dict[str, Json]] = field(default_factory=list)
    impact_metrics: list[bytes] = field(default_factory=list)

    # From LaunchDarkly's SDKs.
    sender: EventSender | None = None
    events: list[bytes] = field(default_factory=list)
    diagnostic: bytes = b""
