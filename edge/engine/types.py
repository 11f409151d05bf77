"""What vendors and apis exchange: a Context goes in, Decisions come out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, TypeAlias

Json: TypeAlias = Any
Attributes: TypeAlias = dict[str, Json]


@dataclass(slots=True)
class Context:
    """Who is asking, in the form that the environment's vendor reads."""

    attributes: Attributes
    now: float
    """Unix seconds."""
    random_number: float
    """The request's one random number, so that a flag and those that depend on it agree."""


class Reason(StrEnum):
    """Why a flag gave its decision, in OpenFeature's terms."""

    STATIC = "STATIC"
    TARGETING_MATCH = "TARGETING_MATCH"
    SPLIT = "SPLIT"
    DISABLED = "DISABLED"
    ERROR = "ERROR"


@dataclass(frozen=True, slots=True)
class Decision:
    """One of the few answers that a flag can give. All are known before any request."""

    value: Json
    """None means that the caller's own default applies."""
    variant: str
    reason: Reason
    vendor: str = ""
    """The name of the vendor whose rules gave the decision."""
    native: Mapping[str, Json] = field(default_factory=dict)
    """The result in that vendor's own terms. Other vendors' SDKs get the fields above."""
    fatal: bool = False
    """Whether a flag that refers to this one fails too."""
    remark: str = ""
    """A warning about the decision. It is passed on to each flag that consults this one."""
