"""All the tests on one attribute, answered at once as a mask of the rules that they rule out.

A rule is one bit. A rule may test an attribute several times, so a mask has a few layers, each as
wide as the block, and within a layer a bit belongs to one test.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from operator import itemgetter
from typing import Any, TypeAlias

from edge.engine.matchers import Compare, Contains, EndsWith, Matcher, OneOf, Predicate, StartsWith
from edge.engine.tree import Parser, Test

LAYERS = 4
MAX_INDEXED_ITEMS = 256
MEMO_ENTRIES = 1024
MEMO_TEXT_LENGTH = 64

Lookup: TypeAlias = Callable[[Any], int]
"""Gives the bits of the tests that a value matches."""


class Column:
    def __init__(self, tests: Iterable[tuple[Test, int]], width: int) -> None:
        by_parser: defaultdict[Parser, list[tuple[Test, int]]] = defaultdict(list)
        for test, rules in tests:
            by_parser[test.parse].append((test, rules))
        self._readings = [_Reading(parse, group, width) for parse, group in by_parser.items()]
        self._missing = 0
        for reading in self._readings:
            self._missing |= reading.unusable
        # Most attributes (country, plan, version) have few values. Ids just keep emptying it.
        self._memo: dict[str, int] = {}

    def ruled_out(self, raw: Any) -> int:
        if raw is None:
            return self._missing
        is_text = type(raw) is str
        if is_text and (known := self._memo.get(raw)) is not None:
            return known
        failed = 0
        for reading in self._readings:
            failed |= reading.ruled_out(raw)
        if is_text and len(raw) <= MEMO_TEXT_LENGTH:
            if len(self._memo) >= MEMO_ENTRIES:
                self._memo.clear()
            self._memo[raw] = failed
        return failed


class _Reading:
    """The tests that parse the attribute in one way."""

    def __init__(self, parse: Parser, tests: list[tuple[Test, int]], width: int) -> None:
        self._parse = parse
        self._unindexed: list[tuple[Test, int]] = []
        self._must_match = 0
        self.unusable = 0
        taken = [0] * LAYERS
        by_shape: defaultdict[type[Matcher], list[tuple[Any, int]]] = defaultdict(list)
        for test, rules in tests:
            if not test.otherwise:
                self.unusable |= rules
            layer = 0
            while layer < LAYERS and taken[layer] & rules:
                layer += 1
            if layer == LAYERS or not _worth_indexing(test.matcher):
                self._unindexed.append((test, rules))
                continue
            taken[layer] |= rules
            bits = rules << (layer * width)
            if not test.negate:
                self._must_match |= bits
            by_shape[type(test.matcher)].append((test.matcher, bits))
        self._lookups = [_INDEXERS[shape](matchers) for shape, matchers in by_shape.items()]

    def ruled_out(self, raw: Any) -> int:
        values = self._parse(raw)
        if values is None:
            return self.unusable
        matched = 0
        for value in values:
            for lookup in self._lookups:
                matched |= lookup(value)
        failed = matched ^ self._must_match
        for test, rules in self._unindexed:
            if not test.holds_for(values):
                failed |= rules
        return failed


def _worth_indexing(matcher: Matcher) -> bool:
    if isinstance(matcher, OneOf):
        # A long list is a fast lookup as it stands, and a copy in each block would be waste.
        return len(matcher.items) <= MAX_INDEXED_ITEMS
    return not isinstance(matcher, Predicate)


def _bits_by_item(matchers: list[tuple[Any, int]]) -> dict[Any, int]:
    table: dict[Hashable, int] = {}
    for matcher, bits in matchers:
        for item in matcher.items:
            table[item] = table[item] | bits if item in table else bits
    return table


def _index_members(matchers: list[tuple[OneOf, int]]) -> Lookup:
    find = _bits_by_item(matchers).get
    return lambda value: find(value, 0)


def _index_affixes(matchers: list[tuple[StartsWith | EndsWith, int]]) -> Lookup:
    table = _bits_by_item(matchers)
    at_end = isinstance(matchers[0][0], EndsWith)
    cuts = [slice(-size, None) if at_end and size else slice(size) for size in set(map(len, table))]

    def lookup(value: str) -> int:
        matched = 0
        for cut in cuts:
            if (affix := value[cut]) in table:
                matched |= table[affix]
        return matched

    return lookup


def _index_fragments(matchers: list[tuple[Contains, int]]) -> Lookup:
    fragments = list(_bits_by_item(matchers).items())

    def lookup(value: str) -> int:
        matched = 0
        for fragment, bits in fragments:
            if fragment in value:
                matched |= bits
        return matched

    return lookup


def _index_bounds(matchers: list[tuple[Compare, int]]) -> Lookup:
    """Sweep upwards: a comparison can only change its answer at its own bound."""
    bounds: list[Any] = []
    at: list[int] = []
    below = [sum(bits for matcher, bits in matchers if matcher.relation(0, 1))]
    for bound, relation, bits in sorted(
        ((matcher.bound, matcher.relation, bits) for matcher, bits in matchers), key=itemgetter(0)
    ):
        if not bounds or bounds[-1] != bound:
            bounds.append(bound)
            at.append(below[-1])
            below.append(below[-1])
        if relation(0, 1) != relation(0, 0):
            at[-1] ^= bits
        if relation(0, 1) != relation(1, 0):
            below[-1] ^= bits
    count = len(bounds)

    def lookup(value: Any) -> int:
        place = bisect_left(bounds, value)
        return at[place] if place < count and bounds[place] == value else below[place]

    return lookup


_INDEXERS: dict[type[Matcher], Callable[[Any], Lookup]] = {
    OneOf: _index_members,
    StartsWith: _index_affixes,
    EndsWith: _index_affixes,
    Contains: _index_fragments,
    Compare: _index_bounds,
}
