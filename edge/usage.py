"""What SDKs report, on its way from an api to a vendor."""

from dataclasses import dataclass, field

from edge.engine.types import Json


@dataclass(slots=True)
class FlagCount:
    flag: str
    app: str
    time: float
    yes: int
    no: int
    variants: dict[str, int]


@dataclass(slots=True)
class Usage:
    counts: list[FlagCount] = field(default_factory=list)
    applications: list[dict[str, Json]] = field(default_factory=list)
    impact_metrics: list[bytes] = field(default_factory=list)
