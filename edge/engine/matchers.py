"""The few ways to match a parsed value. Every vendor's operators are expressed in these.

A column (column.py) answers many matchers of one type with a single lookup. It cannot do that for
a Predicate, so use one only where no other type fits.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeAlias


@dataclass(frozen=True, slots=True)
class OneOf:
    """Matches a value that equals one of the items."""

    items: frozenset[Hashable]

    def matches(self, value: Hashable) -> bool:
        return value in self.items


@dataclass(frozen=True, slots=True)
class StartsWith:
    """Matches text that starts with one of the items."""

    items: tuple[str, ...]

    def matches(self, value: str) -> bool:
        return value.startswith(self.items)


@dataclass(frozen=True, slots=True)
class EndsWith:
    """Matches text that ends with one of the items."""

    items: tuple[str, ...]

    def matches(self, value: str) -> bool:
        return value.endswith(self.items)


@dataclass(frozen=True, slots=True)
class Contains:
    """Matches text that contains one of the items."""

    items: tuple[str, ...]

    def matches(self, value: str) -> bool:
        return any(item in value for item in self.items)


@dataclass(frozen=True, slots=True)
class Compare:
    """Matches when `relation(value, bound)` is true, for a relation such as `operator.lt`.

    Bounds are sorted and bisected, so bounds and values must be in a total order: never NaN.
    """

    relation: Callable[[Any, Any], bool]
    bound: Any

    def matches(self, value: Any) -> bool:
        return self.relation(value, self.bound)


@dataclass(frozen=True, slots=True)
class Predicate:
    """Matches by any function. Answers are cached, so they must depend on the value alone."""

    matches: Callable[[Any], bool]
    passes: int = 1
    """How many searches or hashes one call may make."""


Matcher: TypeAlias = OneOf | StartsWith | EndsWith | Contains | Compare | Predicate

NOTHING = OneOf(frozenset())
"""Matches no value."""
