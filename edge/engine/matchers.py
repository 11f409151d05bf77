"""The shapes that operators take. The compiler indexes all but Predicate."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeAlias


@dataclass(frozen=True, slots=True)
class OneOf:
    items: frozenset[Hashable]

    def matches(self, value: Hashable) -> bool:
        return value in self.items


@dataclass(frozen=True, slots=True)
class StartsWith:
    items: tuple[str, ...]

    def matches(self, value: str) -> bool:
        return value.startswith(self.items)


@dataclass(frozen=True, slots=True)
class EndsWith:
    items: tuple[str, ...]

    def matches(self, value: str) -> bool:
        return value.endswith(self.items)


@dataclass(frozen=True, slots=True)
class Contains:
    items: tuple[str, ...]

    def matches(self, value: str) -> bool:
        return any(item in value for item in self.items)


@dataclass(frozen=True, slots=True)
class Compare:
    """`relation(value, bound)`, for values in a total order: never NaN."""

    relation: Callable[[Any, Any], bool]
    bound: Any

    def matches(self, value: Any) -> bool:
        return self.relation(value, self.bound)


@dataclass(frozen=True, slots=True)
class Predicate:
    """Any other test. Its answers are cached, so they must depend on the value alone."""

    matches: Callable[[Any], bool]


Matcher: TypeAlias = OneOf | StartsWith | EndsWith | Contains | Compare | Predicate

NOTHING = OneOf(frozenset())
