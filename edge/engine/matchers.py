"""The few ways to match a parsed value. Every vendor's operators are expressed in these.

A column (column.py) answers many matchers of one type with a single lookup. It cannot do that for
a Predicate, so use one only where no other type fits.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeAlias

LONG_LIST = 256
"""A matcher with more items is asked directly, as a copy in each column would waste memory."""


@dataclass(frozen=True, slots=True)
class OneOf:
    """Matches a value that equals one of the items."""

    items: frozenset[Hashable]

    def matches(self, value: Hashable) -> bool:
        return value in self.items


class _Affixes:
    """A long list is searched by cutting the value to each length in it, and looking that up."""

    __slots__ = ("_long_list", "items", "lengths")

    def __init__(self, items: tuple[str, ...]) -> None:
        self.items = items
        self.lengths = tuple(set(map(len, items)))
        self._long_list = frozenset(items) if len(items) > LONG_LIST else None


class StartsWith(_Affixes):
    """Matches text that starts with one of the items."""

    __slots__ = ()

    def matches(self, value: str) -> bool:
        if self._long_list is None:
            return value.startswith(self.items)
        return any(value[:length] in self._long_list for length in self.lengths)


class EndsWith(_Affixes):
    """Matches text that ends with one of the items."""

    __slots__ = ()

    def matches(self, value: str) -> bool:
        if self._long_list is None:
            return value.endswith(self.items)
        starts = (max(0, len(value) - length) for length in self.lengths)
        return any(value[start:] in self._long_list for start in starts)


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
