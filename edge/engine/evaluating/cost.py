"""Estimates how long a context may take to evaluate, before that is begun.

The time grows with the product of a value's size and the number of its tests: each entry of a list
meets each regular expression, and each byte of a key is hashed for each rollout. The figures here
are on the high side. An estimate only decides where the work is done, and never what it gives.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from edge.engine.json_text import UNWRITABLE, encode, encode_into
from edge.engine.matchers import Contains, EndsWith, Predicate, StartsWith
from edge.engine.tree import Attribute, Flag
from edge.engine.types import Context

COSTLY_NANOSECONDS = 10_000_000

_PASS_OVER_ENTRY_NANOSECONDS = 4000
_PASS_OVER_BYTE_NANOSECONDS = 20
# RE2 takes linear time, but some patterns are this slow.
_SEARCH_OF_BYTE_NANOSECONDS = 2000
_HASH_OF_BYTE_NANOSECONDS = 3

# An ordinary value's cost is not counted: it is the flags' doing, and nearly every caller pays it.
_ORDINARY_BYTES = 512
_ORDINARY_ENTRIES = 16


@dataclass(slots=True)
class Cost:
    """The nanoseconds that some tests take for each entry of a value, and for each byte."""

    per_entry: int = 0
    per_byte: int = 0

    def add(self, other: "Cost") -> None:
        self.per_entry += other.per_entry
        self.per_byte += other.per_byte

    def add_passes(self, count: int) -> None:
        """A pass reads the value, parses it or looks it up."""
        self.per_entry += count * _PASS_OVER_ENTRY_NANOSECONDS
        self.per_byte += count * _PASS_OVER_BYTE_NANOSECONDS

    def add_hash(self) -> None:
        self.per_byte += _HASH_OF_BYTE_NANOSECONDS

    def add_lookup(self, matchers: list[Any]) -> None:
        """One lookup answers all of these matchers, which are of one type."""
        match matchers[0]:
            case Contains(items) if len(matchers) == 1:
                self.add_passes(len(items))
            case Contains():
                self.add_passes(len({item for matcher in matchers for item in matcher.items}))
            case StartsWith() | EndsWith():
                self.add_passes(len({size for matcher in matchers for size in matcher.lengths}))
            case Predicate(passes=passes):
                self.add_passes(passes)
                self.per_byte += passes * _SEARCH_OF_BYTE_NANOSECONDS
            case _:
                self.add_passes(1)

    def nanoseconds_for(self, text: bytes | bytearray) -> int:
        """`text` is JSON. Counting in it is quicker than a walk, and finds a list in a text too."""
        extra_entries = max(0, text.count(b",") - _ORDINARY_ENTRIES)
        extra_bytes = max(0, len(text) - _ORDINARY_BYTES)
        return extra_entries * self.per_entry + extra_bytes * self.per_byte


def costs_of_reading(flags: Iterable[Flag]) -> dict[Attribute, Cost]:
    """What the slow reader may take for these flags. It runs each test by itself."""
    costs: defaultdict[Attribute, Cost] = defaultdict(Cost)
    for flag in flags:
        for test in flag.tests():
            costs[test.attribute].add_passes(2)
            costs[test.attribute].add_lookup([test.matcher])
        for rule in flag.rules:
            for bucket in rule.buckets():
                costs[bucket.attribute].add_hash()
    return costs


class CostEstimate:
    """What all the tests of a snapshot cost."""

    def __init__(self, costs_of_blocks: Iterable[Mapping[Attribute, Cost]]) -> None:
        self._total = Cost()
        self._by_attribute: defaultdict[Attribute, Cost] = defaultdict(Cost)
        for costs in costs_of_blocks:
            for attribute, cost in costs.items():
                self._total.add(cost)
                self._by_attribute[attribute].add(cost)

    def is_high_for(self, context: Context, limit: int = COSTLY_NANOSECONDS) -> bool:
        text = bytearray()
        try:
            encode_into(context.attributes, text)
        except UNWRITABLE:
            return True

        # Most contexts are cheap even if every test were to read all of them.
        if len(text) <= _ORDINARY_BYTES and text.count(b",") <= _ORDINARY_ENTRIES:
            return False
        if self._total.nanoseconds_for(text) <= limit:
            return False

        nanoseconds = 0
        for attribute, cost in self._by_attribute.items():
            value = attribute.read(context)
            # What a rollout hashes is read as bytes.
            its_text = value if isinstance(value, bytes) else encode(value)
            nanoseconds += cost.nanoseconds_for(its_text)
            if nanoseconds > limit:
                return True
        return False
