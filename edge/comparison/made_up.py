"""Makes up users from the rules of both sides, for a comparison that is given no file.

For each rule there is a user who reaches it, and copies of that user with one value changed. So a
value that only one side lists, or a bound that is off by one, gives some user another result.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import count, islice
from typing import NamedTuple

from edge.comparison.candidates import likely_values
from edge.comparison.rule_search import KEY, Draft, RuleSearch, Way, ways_of
from edge.comparison.sdk_view import SdkView
from edge.comparison.sides import Side
from edge.comparison.users import User, logged_out, sent_by
from edge.dialects.ofrep import SHARED
from edge.engine.tree import FLAG, Flag, Group, Ref, Rule, Test, tests_of
from edge.environment.flag_sources import FlagSource

PLAIN_USERS = 1000
"""So many users have only a key. They show a rollout's shares."""
MAX_VALUES_AGAIN = 30
"""A segment's values and rules are all tried for the first rule that uses it, and then so many."""
COPIES_FOR_ROLLOUTS = 12
"""Two rollouts may place any one user alike by chance, but hardly so many."""
MAX_EARLIER_RULES = 8
MAX_DEPTH = 3


class UnreachedRule(NamedTuple):
    environment: str
    flag: str
    rule: str


def make_up_users(sides: Iterable[Side], sdk: SdkView) -> tuple[list[User], list[UnreachedRule]]:
    makers = []
    # A borrowed flag is on both sides, and is the same object.
    seen: set[Flag] = set()
    for side in sides:
        for source, view in zip(side.sources, side.views, strict=True):
            flags = [flag for flag in view.flags() if flag not in seen]
            seen.update(flags)
            makers.append((_Maker(source, sdk), flags))

    users_by_flag: dict[str, list[User]] = {}
    for maker, flags in makers:
        for flag in flags:
            name = flag.key.name
            its_users = users_by_flag.setdefault(name, [])
            its_users += [user._replace(made_for=name) for user in maker.users_for(flag)]

    unreached = []
    for maker, flags in makers:
        for flag in flags:
            unreached += maker.unreached_rules(flag, users_by_flag[flag.key.name])

    users = [user for its_users in users_by_flag.values() for user in its_users]
    for number in range(PLAIN_USERS):
        users.append(sent_by(sdk, SHARED, {"targetingKey": f"user-{number}"}))
    return users, unreached


class _Maker:
    """Makes the users for the flags of one source."""

    def __init__(self, source: FlagSource, sdk: SdkView) -> None:
        self._source = source
        self._search = RuleSearch(source, sdk)
        self._numbers = count(1)
        self._reached: set[int] = set()
        """The rules that a user was found for. They are kept by id, as they cannot be hashed."""
        self._varied: set[Test | Flag] = set()

    def users_for(self, flag: Flag) -> Iterator[User]:
        requirements = [rule for rule in flag.rules if rule.requirement]
        earlier_ways: deque[Way] = deque(maxlen=MAX_EARLIER_RULES)

        for way in ways_of(flag):
            blank = Draft(f"user-{next(self._numbers)}", values={}, needs={})
            draft = self._search.reach(flag, way, blank)
            if draft is None:
                continue

            yield from self._user_and_copies(draft)
            if visitor := logged_out(self._search.user_of(draft)):
                yield visitor
            if way.rule is None:
                continue

            self._reached.add(id(way.rule))
            for rule in (way.rule, *requirements):
                yield from self._variations(rule, draft)
            yield from self._in_earlier_rules_too(flag, way, draft, earlier_ways)
            earlier_ways.append(way)

    def unreached_rules(self, flag: Flag, users: list[User]) -> list[UnreachedRule]:
        """A user who was made for the other side may reach a rule that the search could not."""
        missed = [rule for rule in flag.rules if id(rule) not in self._reached]
        if not missed:
            return []

        winners = {id(self._search.winner(flag, user)) for user in users}
        name = self._source.environment.name
        return [
            UnreachedRule(name, flag.key.name, rule.label)
            for rule in missed
            if id(rule) not in winners
        ]

    def _user_and_copies(self, draft: Draft) -> Iterator[User]:
        """The copies differ in just the ids that rollouts hash."""
        yield self._search.user_of(draft)

        hashed = draft.hashed_places()
        # Copies that have nothing but a key would be the plain users again.
        if not hashed or draft.values.keys() <= {KEY}:
            return
        for number in range(COPIES_FOR_ROLLOUTS):
            ids = dict.fromkeys(hashed, f"{draft.key}-copy-{number}")
            yield self._search.user_of(draft._replace(values=draft.values | ids))

    def _in_earlier_rules_too(
        self, flag: Flag, way: Way, draft: Draft, earlier_ways: Iterable[Way]
    ) -> Iterator[User]:
        """Only a user who fits two rules shows that the other side has them in another order."""
        for earlier in earlier_ways:
            if earlier.rule is not way.rule and earlier.decision.value != way.decision.value:
                in_both = self._search.reach(flag, earlier, draft._replace(needs={}))
                if in_both is not None:
                    yield self._search.user_of(in_both)

    def _variations(self, rule: Rule, draft: Draft, depth: int = 0) -> Iterator[User]:
        for condition in rule.conditions:
            if isinstance(condition, Test | Group):
                for test in tests_of(condition):
                    yield from self._variations_of_test(test, draft)
            elif isinstance(condition, Ref) and depth < MAX_DEPTH:
                yield from self._variations_of_reference(condition, draft, depth + 1)

    def _variations_of_test(self, test: Test, draft: Draft) -> Iterator[User]:
        place = self._search.place_of(test.attribute)
        if place is None:
            return

        limit = MAX_VALUES_AGAIN if test in self._varied else None
        self._varied.add(test)
        for value in islice(likely_values(test), limit):
            yield self._search.user_of(draft.with_value(place, value))

    def _variations_of_reference(self, reference: Ref, draft: Draft, depth: int) -> Iterator[User]:
        """Users who are like the draft, but for their way through the other flag or segment."""
        other = self._source.snapshot.flags[reference.key]
        limit = MAX_VALUES_AGAIN if other in self._varied else None
        self._varied.add(other)
        for way in islice(ways_of(other), limit):
            varied = self._search.reach(other, way, draft._replace(needs={}))
            if varied is None:
                continue

            yield from self._user_and_copies(varied)
            # A flag has users of its own, and a segment has not.
            if way.rule is not None and other.key.kind != FLAG:
                yield from self._variations(way.rule, varied, depth)
