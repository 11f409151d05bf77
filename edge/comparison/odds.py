"""The odds of each result of a flag, for users who differ only in where rollouts place them.

Two flags with the same odds for every user have the same rules and the same shares. Working that
out needs no statistics, so it holds for ten users as for a million, and 25 % is never taken for
26 %.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import TypeAlias

from edge.engine.compiler.layout import compile_blocks
from edge.engine.evaluating.reader import Reader
from edge.engine.evaluating.view import View
from edge.engine.matchers import OneOf
from edge.engine.scope import Scope
from edge.engine.tree import (
    FLAG,
    Attribute,
    Bucket,
    Flag,
    Key,
    Rule,
    Share,
    Split,
    Test,
    with_all_they_rest_on,
)
from edge.engine.types import Context, Decision, Reason

Odds: TypeAlias = dict[bytes, float]
"""The chance of each encoded result. The chances add up to 1."""

MAX_OUTCOMES = 5000

# Vendors write a third as 33.333 %, 33.4 % or 34 %. A share must be within both bounds.
_MAX_GAP = 0.007
_MAX_RELATIVE_GAP = 0.03

_HOLDS = Decision(True, "", Reason.STATIC)
_FAILS = Decision(False, "", Reason.STATIC)


class _UnplacedError(Exception):
    """The reader has come to a bucket in which the user has no place yet."""

    def __init__(self, bucket: Bucket) -> None:
        self.bucket = bucket


def odds_of(
    flag: Flag, flags: Mapping[Key, Flag], context: Context, encode: Callable[[Decision], bytes]
) -> Odds | None:
    """None if there are too many rollouts to try each outcome."""
    edges = _edges_by_bucket(with_all_they_rest_on([flag.key], flags).values())
    odds: defaultdict[bytes, float] = defaultdict(float)
    untried: list[tuple[dict[Bucket, float], float]] = [({}, 1.0)]

    for _ in range(MAX_OUTCOMES):
        if not untried:
            return dict(odds)

        places, chance = untried.pop()
        try:
            reader = Reader(flags, context, place=partial(_place_among, places))
            odds[encode(reader.trace(flag.key).decision)] += chance
        except _UnplacedError as unplaced:
            bucket = unplaced.bucket
            for low, high in pairwise(edges[bucket]):
                untried.append((places | {bucket: low}, chance * (high - low) / bucket.scale))
    return None


def are_alike(old: Odds | None, new: Odds | None) -> bool:
    if old is None or new is None:
        return False

    for result in old.keys() | new.keys():
        low, high = sorted((old.get(result, 0), new.get(result, 0)))
        if high - low > min(_MAX_GAP, high * _MAX_RELATIVE_GAP):
            return False
    return True


def distance(old: Odds | None, new: Odds | None) -> float:
    """0 for the same odds, and 2 for odds with no result in common."""
    if old is None or new is None:
        return 2
    return sum(abs(old.get(result, 0) - new.get(result, 0)) for result in old.keys() | new.keys())


class Signatures:
    """Tells quickly which users have the same odds for a flag: those who pass the same tests.

    Each test is compiled as a flag of its own, so that all are run at once, on the fast path.
    """

    def __init__(self, wanted: Iterable[Flag], flags: Mapping[Key, Flag]) -> None:
        positions: dict[Test | Attribute, int] = {}
        self._pickers: dict[str, Callable[[bytes], Hashable]] = {}
        for flag in wanted:
            inputs = _inputs_of(with_all_they_rest_on([flag.key], flags).values())
            if inputs:
                its_positions = [positions.setdefault(item, len(positions)) for item in inputs]
                self._pickers[flag.key.name] = itemgetter(*its_positions)

        probes = [_probe(item, position) for item, position in positions.items()]
        by_key = {probe.key: probe for probe in probes}
        blocks = compile_blocks(probes, by_key, previous=(), before_block=lambda: None)
        self._view = View.of(blocks, Scope(), by_key)

    def of_all_tests(self, context: Context) -> bytes:
        return b"".join(self._view.render(context, _one_byte))

    def of_flag(self, name: str, of_all_tests: bytes) -> Hashable:
        picker = self._pickers.get(name)
        return picker and picker(of_all_tests)


def _place_among(places: Mapping[Bucket, float], bucket: Bucket, context: Context) -> float:
    if bucket.attribute.read(context) is None:
        return bucket.missing
    if bucket not in places:
        raise _UnplacedError(bucket)
    return places[bucket]


def _edges_by_bucket(flags: Iterable[Flag]) -> dict[Bucket, list[float]]:
    """The places at which some rollout's answer changes, with both ends of the scale."""
    bounds: defaultdict[Bucket, set[float]] = defaultdict(set)
    for flag in flags:
        for rule in flag.rules:
            for part in (*rule.conditions, rule.outcome):
                if isinstance(part, Share):
                    bounds[part.bucket].add(part.below)
                elif isinstance(part, Split):
                    bounds[part.bucket].update(part.bounds)

    edges = {}
    for bucket, its_bounds in bounds.items():
        inside = sorted(bound for bound in its_bounds if 0 < bound < bucket.scale)
        edges[bucket] = [0, *inside, bucket.scale]
    return edges


def _inputs_of(flags: Iterable[Flag]) -> list[Test | Attribute]:
    """The flags' tests, and the attributes that their rollouts need to be present."""
    inputs: list[Test | Attribute] = []
    for flag in flags:
        inputs += flag.tests()
        inputs += [bucket.attribute for rule in flag.rules for bucket in rule.buckets()]
    return list(dict.fromkeys(inputs))


def _probe(item: Test | Attribute, position: int) -> Flag:
    test = item
    if isinstance(test, Attribute):
        test = Test(test, _parse_as_present, OneOf(frozenset({True})), "is present", operands=())

    # The position is padded with zeros, because flags are evaluated in order of name.
    return Flag(Key(FLAG, f"{position:09}"), (Rule("", (test,), _HOLDS),), fallback=_FAILS)


def _parse_as_present(_value: object) -> tuple[bool]:
    return (True,)


def _one_byte(_name: str, decision: Decision) -> bytes:
    return b"1" if decision.value else b"0"
