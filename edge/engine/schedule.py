"""Finds the flags that have a date which the clock has just passed.

Which attributes hold the time is up to the vendor and the settings. So this indexes every
comparison, and tries each attribute on a context that has nothing but the time.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any, NamedTuple

from edge.engine.matchers import Compare
from edge.engine.tree import Attribute, Flag, Key, Parser
from edge.engine.types import Context


class _Entry(NamedTuple):
    matcher: Compare
    key: Key


_bound_of = attrgetter("matcher.bound")


class Schedule:
    """The comparisons of some flags, in order of their bounds."""

    def __init__(self, flags: Iterable[Flag]) -> None:
        self._entries: defaultdict[tuple[Attribute, Parser], list[_Entry]] = defaultdict(list)
        for flag in flags:
            for test in flag.tests():
                if isinstance(test.matcher, Compare):
                    self._entries[test.attribute, test.parse].append(_Entry(test.matcher, flag.key))

        for entries in self._entries.values():
            entries.sort(key=_bound_of)

    def keys_due(
        self, start: float, end: float, empty_context: Callable[[Attribute, float], Context]
    ) -> set[Key]:
        """Those with a test that differs at the two Unix times. The clock may have gone back."""
        due = set()
        for (attribute, parse), entries in self._entries.items():
            first = _value_of(attribute, parse, empty_context(attribute, start))
            if first is None:
                continue
            last = _value_of(attribute, parse, empty_context(attribute, end))

            low = bisect_left(entries, min(first, last), key=_bound_of)
            high = bisect_right(entries, max(first, last), key=_bound_of)
            for matcher, key in entries[low:high]:
                if matcher.matches(first) != matcher.matches(last):
                    due.add(key)
        return due


def _value_of(attribute: Attribute, parse: Parser, context: Context) -> Any:
    raw = attribute.read(context)
    if raw is None:
        return None
    values = parse(raw)
    if not values:
        return None
    return values[0]
