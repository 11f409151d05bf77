"""Answers all of a block's tests of one attribute at once. block.py explains columns and layers.

In this module, `rules` is a mask of the rules that use a test, and `bits` is that mask moved up
into the test's layer. The `ruled_out` methods and the lookups run on every request.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias

from edge.engine.evaluating.cost import Cost
from edge.engine.matchers import (
    LONG_LIST,
    Compare,
    Contains,
    EndsWith,
    Matcher,
    OneOf,
    Predicate,
    StartsWith,
)
from edge.engine.tree import Parser, Test

MAX_LAYERS = 4
MAX_CACHED_VALUES = 512
MAX_CACHED_TEXT_LENGTH = 64
MISSES_PER_CACHED_VALUE = 32

Lookup: TypeAlias = Callable[[Any], int]
"""Gives the bits of the tests that a parsed value matches."""


class Column:
    """Turns a value of one attribute into a mask of the rules that the value rules out."""

    def __init__(
        self, rules_by_test: Mapping[Test, int], *, width: int, cost: Cost, cached_values: int
    ) -> None:
        """`width` is the number of slots in the block, and so the size of a layer.

        What the column will take for a value is added to `cost`.
        """
        by_parser: defaultdict[Parser, dict[Test, int]] = defaultdict(dict)
        for test, rules in rules_by_test.items():
            by_parser[test.parse][test] = rules

        self._indexes: list[_TestIndex] = []
        self._ruled_out_if_missing = 0
        for parse, tests in by_parser.items():
            index = _TestIndex(parse, tests, width)
            self._indexes.append(index)
            cost.add(index.cost)
            self._ruled_out_if_missing |= index.ruled_out_if_unusable

        # Most attributes (country, plan, version) have few values, so their answers are kept.
        # One with many values, such as an id, fills the cache at once. Emptying it each time would
        # cost more than it saves, so that is done seldom, to make room for values that are new.
        self._cache: dict[str, int] = {}
        self._cached_values = cached_values
        self._misses = 0

    def ruled_out(self, raw: Any) -> int:
        if raw is None:
            return self._ruled_out_if_missing

        is_text = type(raw) is str
        if is_text:
            cached = self._cache.get(raw)
            if cached is not None:
                return cached

        failed = 0
        for index in self._indexes:
            failed |= index.ruled_out(raw)

        if is_text and len(raw) <= MAX_CACHED_TEXT_LENGTH:
            self._misses += 1
            if self._misses <= self._cached_values:
                self._cache[raw] = failed
            elif self._misses > self._cached_values * MISSES_PER_CACHED_VALUE:
                self._cache.clear()
                self._misses = 0
        return failed


class _TestIndex:
    """Those of a column's tests that parse the value in the same way, such as into a number."""

    def __init__(self, parse: Parser, rules_by_test: Mapping[Test, int], width: int) -> None:
        self._parse = parse
        # For each test that no lookup answers: its matcher's function, `negate`, and its rules.
        self._unindexed: list[tuple[Callable[[Any], bool], bool, int]] = []
        self._must_match = 0
        self.ruled_out_if_unusable = 0

        # One pass reads the value, and one parses it.
        self.cost = Cost()
        self.cost.add_passes(2)

        rules_by_layer = [0] * MAX_LAYERS
        by_matcher_type: defaultdict[type[Matcher], list[tuple[Any, int]]] = defaultdict(list)
        for test, rules in rules_by_test.items():
            if not test.otherwise:
                self.ruled_out_if_unusable |= rules

            layer = _first_free_layer(rules_by_layer, rules)
            if layer is None or not _is_worth_indexing(test.matcher):
                self._unindexed.append((test.matcher.matches, test.negate, rules))
                self.cost.add_lookup([test.matcher])
                continue

            rules_by_layer[layer] |= rules
            bits = rules << (layer * width)
            if not test.negate:
                self._must_match |= bits
            by_matcher_type[type(test.matcher)].append((test.matcher, bits))

        self._lookups: list[Lookup] = []
        for matcher_type, matchers in by_matcher_type.items():
            build_lookup = _LOOKUP_BUILDERS[matcher_type]
            self._lookups.append(build_lookup(matchers))
            self.cost.add_lookup([matcher for matcher, _ in matchers])

    def ruled_out(self, raw: Any) -> int:
        values = self._parse(raw)
        if values is None:
            return self.ruled_out_if_unusable

        matched = 0
        for value in values:
            for lookup in self._lookups:
                matched |= lookup(value)

        # A plain test fails if it did not match, and a negated test fails if it did.
        failed = matched ^ self._must_match

        for matches, negate, rules in self._unindexed:
            is_match = matches(values[0]) if len(values) == 1 else any(map(matches, values))
            if is_match == negate:
                failed |= rules
        return failed


def _first_free_layer(rules_by_layer: list[int], rules: int) -> int | None:
    """The lowest layer in which none of these rules has a test yet."""
    for layer, taken in enumerate(rules_by_layer):
        if not taken & rules:
            return layer
    return None


def _is_worth_indexing(matcher: Matcher) -> bool:
    if isinstance(matcher, Compare):
        return True
    return not isinstance(matcher, Predicate) and len(matcher.items) <= LONG_LIST


def _bits_by_item(matchers: list[tuple[Any, int]]) -> dict[Any, int]:
    """For each item that some matcher lists, the bits of all the matchers that list it."""
    table: dict[Hashable, int] = {}
    for matcher, bits in matchers:
        for item in matcher.items:
            if item in table:
                table[item] |= bits
            else:
                # The items share one wide integer, which `0 | bits` would copy.
                table[item] = bits
    return table


def _build_equality_lookup(matchers: list[tuple[OneOf, int]]) -> Lookup:
    get_bits = _bits_by_item(matchers).get

    def lookup(value: Hashable) -> int:
        return get_bits(value, 0)

    return lookup


def _build_affix_lookup(matchers: list[tuple[StartsWith | EndsWith, int]]) -> Lookup:
    """For prefixes, or for suffixes: cut the value to each length in use, and look that up."""
    bits_by_affix = _bits_by_item(matchers)
    first_matcher, _ = matchers[0]
    lengths = {len(affix) for affix in bits_by_affix}

    cuts = []
    for length in lengths:
        # The empty suffix is cut like a prefix, because value[-0:] is the whole value.
        if isinstance(first_matcher, EndsWith) and length > 0:
            cuts.append(slice(-length, None))
        else:
            cuts.append(slice(length))

    def lookup(value: str) -> int:
        matched = 0
        for cut in cuts:
            affix = value[cut]
            if affix in bits_by_affix:
                matched |= bits_by_affix[affix]
        return matched

    return lookup


def _build_substring_lookup(matchers: list[tuple[Contains, int]]) -> Lookup:
    substrings = list(_bits_by_item(matchers).items())

    def lookup(value: str) -> int:
        matched = 0
        for substring, bits in substrings:
            if substring in value:
                matched |= bits
        return matched

    return lookup


def _build_comparison_lookup(matchers: list[tuple[Compare, int]]) -> Lookup:
    """Work out the answer at each bound and in each gap between bounds, then bisect to find it.

    A comparison changes its answer only at its own bound. So start below all the bounds, go up
    through them, and flip each comparison's bits where its answer changes.
    """
    # Comparing -1, 0 and 1 with 0 shows what a relation says below, at and above any bound.
    below_all = 0
    for matcher, bits in matchers:
        if matcher.relation(-1, 0):
            below_all |= bits

    bounds: list[Any] = []
    at_bound: list[int] = []
    # in_gap[n] is for values just below bounds[n]. Its last item is for those above every bound.
    in_gap = [below_all]
    for matcher, bits in sorted(matchers, key=_bound_of):
        if not bounds or bounds[-1] != matcher.bound:
            below_bound = in_gap[-1]
            bounds.append(matcher.bound)
            at_bound.append(below_bound)
            in_gap.append(below_bound)

        holds_below = matcher.relation(-1, 0)
        if matcher.relation(0, 0) != holds_below:
            at_bound[-1] ^= bits
        if matcher.relation(1, 0) != holds_below:
            in_gap[-1] ^= bits

    bound_count = len(bounds)

    def lookup(value: Any) -> int:
        position = bisect_left(bounds, value)
        if position < bound_count and bounds[position] == value:
            return at_bound[position]
        return in_gap[position]

    return lookup


def _bound_of(matcher_and_bits: tuple[Compare, int]) -> Any:
    matcher, _ = matcher_and_bits
    return matcher.bound


_LOOKUP_BUILDERS: dict[type[Matcher], Callable[[Any], Lookup]] = {
    OneOf: _build_equality_lookup,
    StartsWith: _build_affix_lookup,
    EndsWith: _build_affix_lookup,
    Contains: _build_substring_lookup,
    Compare: _build_comparison_lookup,
}
