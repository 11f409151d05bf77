"""The rule tree that every vendor lowers its document to.

A flag is ordered rules ("any"); a rule is conditions that must all hold. A segment is a flag
that no caller sees, so one kind of reference serves segments and prerequisites alike.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple, TypeAlias

from edge.engine.matchers import Matcher
from edge.engine.types import Context, Decision, Json, Reason

FLAG = "flag"
SEGMENT = "segment"

NO_BUCKET = math.inf
"""Where a context falls that cannot be bucketed: outside every share."""

Parser: TypeAlias = Callable[[Any], Sequence[Any] | None]
"""Gives the values to match, any one of which will do, or None if the attribute is unusable."""


class Key(NamedTuple):
    """Names a flag. Only those of kind FLAG are served; vendors may add kinds of their own."""

    kind: str
    name: str
    detail: Hashable = None


class Attribute(NamedTuple):
    name: str
    reader: Callable[[Context, Any], Any]
    path: Hashable = None

    def read(self, context: Context) -> Any:
        return self.reader(context, self.path)


@dataclass(frozen=True, slots=True, eq=False)
class Test:
    attribute: Attribute
    parse: Parser
    matcher: Matcher
    operator: str
    operands: Sequence[Json]
    """With `operator`, the test as the vendor writes it, for explanations."""
    negate: bool = False
    otherwise: bool = False
    """The result, not negated again, when the attribute is missing or unusable."""

    def holds(self, context: Context) -> bool:
        raw = self.attribute.read(context)
        return self.holds_for(None if raw is None else self.parse(raw))

    def holds_for(self, values: Sequence[Any] | None) -> bool:
        if values is None:
            return self.otherwise
        return any(map(self.matcher.matches, values)) != self.negate


@dataclass(frozen=True, slots=True, eq=False)
class Group:
    """Tests that many rules share, and that must all hold."""

    label: str
    tests: tuple[Test, ...]


@dataclass(frozen=True, slots=True)
class Bucket:
    """Places a context in [0, scale) by hashing one attribute, which reads as bytes or None."""

    attribute: Attribute
    hash: Callable[[bytes, int], int]
    salt: bytes
    seed: int
    scale: int
    missing: float = NO_BUCKET

    def place(self, context: Context) -> float:
        key = self.attribute.read(context)
        return self.missing if key is None else self.hash(self.salt + key, self.seed) % self.scale


@dataclass(frozen=True, slots=True)
class Share:
    bucket: Bucket
    below: float


@dataclass(frozen=True, slots=True)
class Ref:
    """Holds when another flag's decision is accepted. A cycle fails every flag that reaches it."""

    key: Key
    accepts: Callable[[Decision], bool]
    label: str


@dataclass(frozen=True, slots=True)
class Fixed:
    holds: bool
    label: str


Condition: TypeAlias = Test | Group | Share | Ref | Fixed


@dataclass(frozen=True, slots=True)
class Split:
    """The first decision whose bound exceeds the bucket. If none does, the rule is skipped."""

    bucket: Bucket
    bounds: tuple[float, ...]
    decisions: tuple[Decision, ...]


@dataclass(frozen=True, slots=True)
class Rule:
    label: str
    conditions: tuple[Condition, ...]
    outcome: Decision | Split


class Role(StrEnum):
    """A kind of key, and so an audience that a flag may be hidden from."""

    FRONTEND = "frontend"
    MOBILE = "mobile"
    BACKEND = "backend"


FAILURE = Decision(None, "error", Reason.ERROR, fatal=True)


@dataclass(frozen=True, slots=True, eq=False)
class Flag:
    key: Key
    rules: tuple[Rule, ...]
    fallback: Decision
    failure: Decision = FAILURE
    """The decision when a reference meets a cycle or a fatal decision."""
    project: str = "default"
    hidden_from: tuple[Role, ...] = ()

    def references(self) -> Iterator[Key]:
        for rule in self.rules:
            yield from (item.key for item in rule.conditions if isinstance(item, Ref))
