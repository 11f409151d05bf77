"""Finds a user who reaches a given rule of a flag.

A draft of the user has a value for some attributes, and for each a list of needs: tests that must
pass or fail, and ranges that a rollout must place it in. The search adds the rule's own needs, then
asks the slow reader who wins. While an earlier rule does, it makes one condition of that one fail.

Each value is tried as it would arrive: through the SDK's types and the environment's attribute
settings. The search never goes back on a need, so it can miss a rule that some user could reach.
"""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import NamedTuple, TypeAlias

from edge.comparison.candidates import iso_date, values_for_all
from edge.comparison.sdk_view import SdkView
from edge.comparison.users import KEY_NAMES, User, sent_by
from edge.dialects.javascript import as_text
from edge.dialects.launchdarkly import LAUNCHDARKLY, USER
from edge.engine.evaluating.reader import Reader
from edge.engine.tree import (
    Attribute,
    Bucket,
    Condition,
    Fixed,
    Flag,
    Group,
    Ref,
    Rule,
    Share,
    Split,
    Test,
)
from edge.engine.types import Attributes, Context, Decision, Json
from edge.environment.attributes import unix_seconds
from edge.environment.flag_sources import FlagSource

Place: TypeAlias = tuple[str, ...]
"""The names that lead to a value in the vendor's form of a context, or one of the three below."""

KEY: Place = ("", "key")
CLOCK: Place = ("", "clock")
ADDRESS: Place = ("", "address")

MAX_IDS_TRIED = 2000
MAX_RULES_AVOIDED = 50
MAX_REFERENCE_DEPTH = 8
MAX_WAYS_PER_REFERENCE = 20
# A user is placed this near to the end of a share, so that a smaller share leaves them out.
_EDGE_OF_SHARE = 0.005
_YEAR_3000 = 32_503_680_000


class _Range(NamedTuple):
    """A need for a place in a bucket."""

    bucket: Bucket
    low: float
    high: float

    def is_met(self, context: Context) -> bool:
        return self.low <= self.bucket.place(context) < self.high


class _Result(NamedTuple):
    """A need for a test to pass, or to fail."""

    test: Test
    holds: bool

    def is_met(self, context: Context) -> bool:
        return self.test.holds(context) == self.holds


_Need: TypeAlias = _Range | _Result


class Draft(NamedTuple):
    """A user in the making. It is never changed, so a step that fails leaves no trace."""

    key: str
    values: dict[Place, Json]
    needs: dict[Place | None, tuple[_Need, ...]]

    def with_value(self, place: Place, value: Json) -> "Draft":
        return self._replace(values=self.values | {place: value})

    def hashed_places(self) -> list[Place]:
        """The places whose value decides where a rollout puts the user."""
        places = []
        for place, needs in self.needs.items():
            if place is not None and any(isinstance(need, _Range) for need in needs):
                places.append(place)
        return places


class Way(NamedTuple):
    """One way for a flag to give a decision."""

    rule: Rule | None
    """None for the flag's fallback."""
    decision: Decision
    share: _Range | None = None


def ways_of(flag: Flag) -> Iterator[Way]:
    for rule in flag.rules:
        outcome = rule.outcome
        if not isinstance(outcome, Split):
            yield Way(rule, outcome)
            continue

        low: float = 0
        for bound, decision in zip(outcome.bounds, outcome.decisions, strict=True):
            high = min(bound, outcome.bucket.scale)
            if high > low:
                yield Way(rule, decision, _Range(outcome.bucket, low, high))
                low = high
    yield Way(None, flag.fallback)


class RuleSearch:
    """Searches among the flags of one source, for users of one family of SDKs."""

    def __init__(self, source: FlagSource, sdk: SdkView) -> None:
        self._environment = source.environment
        self._flags = source.snapshot.flags
        self._sdk = sdk
        self._now = time.time()
        self._converted_dates = {
            setting.source or name
            for name, setting in self._environment.settings.attributes.items()
            if setting.type == "date"
        }

    def reach(self, flag: Flag, way: Way, draft: Draft, depth: int = 0) -> Draft | None:
        """The draft, changed so that the flag takes this way. None if no change was found."""
        found: Draft | None = draft
        for condition in way.rule.conditions if way.rule else ():
            found = found and self._make(condition, True, found, depth)
        if way.share:
            found = found and self._place_at_edge(way.share, found)

        for _ in range(MAX_RULES_AVOIDED):
            if found is None:
                return None
            winner = self.winner(flag, self.user_of(found))
            if winner is way.rule:
                return found
            if winner is None:
                return None
            found = self._fail_one(winner.conditions, found, depth)
        return None

    def winner(self, flag: Flag, user: User) -> Rule | None:
        """The rule that gives the user their decision, if any does."""
        trace = Reader(self._flags, self._context_of(user)).trace(flag.key)
        if trace.rules and trace.rules[-1].decided:
            return trace.rules[-1].rule
        return None

    def user_of(self, draft: Draft) -> User:
        dialect = self._environment.dialect
        values = dict(draft.values)
        key = as_text(values.pop(KEY, None)) or draft.key
        clock = values.pop(CLOCK, None)
        address = as_text(values.pop(ADDRESS, None)) or None

        attributes = dialect.from_shared({"targetingKey": key})
        for place, value in values.items():
            if value is not None:
                self._put(attributes, place, value, key=key)

        user = sent_by(self._sdk, dialect, attributes)
        return user._replace(address=address, time=_as_time(clock))

    def place_of(self, attribute: Attribute) -> Place | None:
        """Where a caller puts the value that the rules read as this attribute, if it can."""
        dialect = self._environment.dialect
        place = dialect.place_of(attribute.path)
        if place is None:
            return None

        *kind, name = place
        if kind not in ([], [USER]):
            return place
        if name == dialect.key_name:
            return KEY

        setting = self._environment.settings.attributes.get(name)
        if name == dialect.clock_attribute or (setting and setting.clock):
            return CLOCK
        if setting and setting.source in KEY_NAMES:
            return KEY
        if setting and setting.source:
            return (*kind, setting.source)
        if name == dialect.address_attribute:
            return ADDRESS
        return place

    def _put(self, attributes: Attributes, place: Place, value: Json, *, key: str) -> None:
        *parents, name = place
        # A setting converts this date, so apps must send it in another form than the rules have.
        if name in self._converted_dates and (seconds := _as_time(value)):
            value = iso_date(seconds)

        if self._environment.dialect is not LAUNCHDARKLY:
            # Other vendors' rules have a boolean as text, and read a real one as that.
            if value in ("true", "false"):
                value = value == "true"
        else:
            kind = parents[0]
            attributes.setdefault(kind, {"kind": kind, "key": key, "anonymous": False})
            if parents == [kind] and name == "key":
                value = as_text(value) or key

        for parent in parents:
            if not isinstance(attributes.get(parent), dict):
                attributes[parent] = {}
            attributes = attributes[parent]
        attributes[name] = value

    def _context_of(self, user: User) -> Context:
        context = user.context_in(self._environment, self._now)
        # The number is fixed, so that a rollout to random users answers alike at each step.
        context.random_number = 0
        return context

    def _make(self, condition: Condition, holds: bool, draft: Draft, depth: int) -> Draft | None:
        match condition:
            case Fixed():
                return draft if condition.holds == holds else None
            case Test():
                return self._meet(_Result(condition, holds), condition.attribute, draft)
            case Share(bucket, below) if holds:
                return self._place_at_edge(_Range(bucket, 0, below), draft)
            case Share(bucket, below):
                return self._meet(_Range(bucket, below, math.inf), bucket.attribute, draft)
            case Group() if holds:
                found: Draft | None = draft
                for test in condition.tests:
                    found = found and self._make(test, True, found, depth)
                return found
            case Group():
                return self._fail_one(condition.tests, draft, depth)
        assert isinstance(condition, Ref)
        return self._make_reference(condition, holds, draft, depth)

    def _fail_one(self, conditions: Sequence[Condition], draft: Draft, depth: int) -> Draft | None:
        attempts = (self._make(condition, False, draft, depth) for condition in conditions)
        return next(filter(None, attempts), None)

    def _make_reference(self, ref: Ref, holds: bool, draft: Draft, depth: int) -> Draft | None:
        if depth >= MAX_REFERENCE_DEPTH:
            return None

        flag = self._flags[ref.key]
        ways = [way for way in ways_of(flag) if not way.decision.fatal]
        ways = [way for way in ways if ref.accepts(way.decision) == holds]
        attempts = (
            self.reach(flag, way, draft, depth + 1) for way in ways[:MAX_WAYS_PER_REFERENCE]
        )
        return next(filter(None, attempts), None)

    def _place_at_edge(self, share: _Range, draft: Draft) -> Draft | None:
        bucket = share.bucket
        width = max(1, bucket.scale * _EDGE_OF_SHARE)
        edge = share._replace(low=max(share.low, share.high - width))

        at_edge = self._meet(edge, bucket.attribute, draft)
        found = at_edge or draft
        # Only the whole share is kept as a need, so that later ones can still be met.
        return self._meet(share, bucket.attribute, found._replace(needs=draft.needs))

    def _meet(self, need: _Need, attribute: Attribute, draft: Draft) -> Draft | None:
        place = self.place_of(attribute)
        needs = (*draft.needs.get(place, ()), need)
        draft = draft._replace(needs=draft.needs | {place: needs})

        attempts: Iterable[Draft] = [draft]
        if place is not None:
            others = (draft.with_value(place, value) for value in _values_for(needs, draft.key))
            attempts = chain(attempts, others)

        for attempt in attempts:
            context = self._context_of(self.user_of(attempt))
            if all(each.is_met(context) for each in needs):
                return attempt
        return None


def _values_for(needs: tuple[_Need, ...], stem: str) -> Iterator[Json]:
    results = [need for need in needs if isinstance(need, _Result)]
    if results:
        yield from values_for_all([result.test for result in results])

    # No made-up id would pass a test that must hold, unless that test is a negated one.
    has_range = len(results) < len(needs)
    if has_range and all(result.holds == result.test.negate for result in results):
        for number in range(MAX_IDS_TRIED):
            yield f"{stem}-{number}"


def _as_time(value: Json) -> float | None:
    with suppress(ValueError):
        seconds = unix_seconds(as_text(value))
        if 0 < seconds < _YEAR_3000:
            return seconds
    return None
