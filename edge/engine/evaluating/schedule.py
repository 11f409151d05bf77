"""Finds the flags that have a date which the clock has just passed.

Which attributes hold the time is up to the vendor and the settings. So this lists every test by its
attribute, and tries each attribute on a context that has nothing but the time.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable

from edge.engine.tree import Attribute, Flag, Key, Parser, Test
from edge.engine.types import Context


class Schedule:
    """The tests of some flags, by the value that they read."""

    def __init__(self, flags: Iterable[Flag]) -> None:
        self._tests: defaultdict[tuple[Attribute, Parser], list[tuple[Test, Key]]]
        self._tests = defaultdict(list)
        for flag in flags:
            for test in flag.tests():
                # An attribute with no path is worked out, such as by a plug-in, and is no clock.
                if test.attribute.path is not None:
                    self._tests[test.attribute, test.parse].append((test, flag.key))

    def has_test_of(self, name: str) -> bool:
        return any(attribute.name == name for attribute, _ in self._tests)

    def keys_due(
        self, start: float, end: float, empty_context: Callable[[Attribute, float], Context]
    ) -> set[Key]:
        """The flags with a test that differs at two Unix times. The clock may have gone back."""
        due = set()
        for (attribute, parse), tests in self._tests.items():
            first = attribute.read(empty_context(attribute, start))
            if first is None:
                continue
            last = attribute.read(empty_context(attribute, end))
            if first == last:
                continue

            for old, new in zip(parse(first) or (), parse(last) or (), strict=False):
                for test, key in tests:
                    if test.matcher.matches(old) != test.matcher.matches(new):
                        due.add(key)
        return due
