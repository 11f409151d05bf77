"""A ConfigCat setting or segment as a rule tree, with the meaning that its JavaScript SDK gives it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate

from edge.dialects.configcat import CONFIGCAT, IDENTIFIER
from edge.engine.lowering import UNREADABLE, DocumentView, describe
from edge.engine.matchers import NOTHING
from edge.engine.tree import (
    FAILURE,
    FLAG,
    SEGMENT,
    Condition,
    Flag,
    Group,
    Key,
    Ref,
    Rule,
    Split,
    Test,
)
from edge.engine.types import Decision, Json, Reason
from edge.vendors.configcat import user
from edge.vendors.configcat.comparators import lower_condition
from edge.vendors.shapes import items, optional, required

IN = Decision(True, "in", Reason.TARGETING_MATCH)
OUT = Decision(False, "out", Reason.STATIC)
UNDECIDABLE = Decision(None, "undecidable", Reason.STATIC)

_TYPES: dict[int, tuple[str, type]] = {
    0: ("b", bool),
    1: ("s", str),
    2: ("i", int),
    3: ("d", float),
}


def lower(key: Key, source: DocumentView) -> Flag:
    return (
        _Setting(key, source).lowered()
        if key.kind == FLAG
        else Flag(key, tuple(_segment_rules(key, source)), IN)
    )


def _segment_rules(key: Key, source: DocumentView) -> Iterator[Rule]:
    """The first condition that is not true settles it: out if false, and otherwise neither in nor out."""
    segment = source.get("segments", str(key.detail))
    for number, condition in enumerate(items(segment, "r"), 1):
        label = f"condition {number}"
        try:
            test = _user_test(condition, key.name, source)
        except UNREADABLE as error:
            yield _broken(label, _when_present(condition), error, source)
            yield Rule(label, (), UNDECIDABLE)
            return
        yield Rule(
            label, (replace(test, operator=f"fails {test.operator}", negate=not test.negate),), OUT
        )
        unusable = Test(
            test.attribute, test.parse, NOTHING, "is missing or unusable", (), otherwise=True
        )
        yield Rule(label, (unusable,), UNDECIDABLE)


def _as_group(index: int, source: DocumentView) -> Group | None:
    """Being in a sound segment is just its tests, and those can be indexed."""
    segment = source.get("segments", str(index))
    try:
        return Group(
            f"segment {segment['n']}",
            tuple(_user_test(it, segment["n"], source) for it in items(segment, "r")),
        )
    except UNREADABLE:
        return None


def _user_test(condition: Json, owner: str, source: DocumentView) -> Test:
    def salt() -> bytes:
        config_salt = source.get("extras", "s")
        if not isinstance(config_salt, str):
            raise TypeError("the config has no salt")
        return (config_salt + owner).encode()

    return lower_condition(condition, salt, source.report)


def _when_present(condition: Json) -> list[Condition]:
    """A user who lacks the attribute skips the rule before its fault is met."""
    match condition:
        case {"a": str(name)}:
            return [Test(user.attribute(name), user.text, NOTHING, "is present", (), negate=True)]
    return []


def _broken(
    label: str, reached_by: list[Condition], error: Exception, source: DocumentView
) -> Rule:
    source.report(f"{label} fails whoever reaches it, as {describe(error)}")
    return Rule(f"{label}, where {describe(error)}", tuple(reached_by), FAILURE)


def _heading(item: Json) -> Json:
    return {name: item.get(name) for name in "nt"} if isinstance(item, dict) else {}


def _value(wrapper: Json, kind: int) -> Json:
    member, expected = _TYPES[kind]
    if (
        expected is float
        and isinstance(wrapper, dict)
        and type(wrapper.get(member)) in (int, float)
    ):
        return float(wrapper[member])
    return required(wrapper, member, expected)


class _Setting:
    def __init__(self, key: Key, source: DocumentView) -> None:
        self._key = key
        self._source = source
        self._setting = source.get("flags", key.name)
        self._type = required(self._setting, "t", int)

    def lowered(self) -> Flag:
        rules = [
            self._rule(f"rule {n}", rule) for n, rule in enumerate(items(self._setting, "r"), 1)
        ]
        if options := items(self._setting, "p"):
            rules.append(Rule("percentage options", (), self._split(options)))
        return Flag(self._key, tuple(rules), self._decision(self._setting, Reason.STATIC))

    def _rule(self, label: str, rule: Json) -> Rule:
        conditions: list[Condition] = []
        condition = None
        try:
            for condition in items(rule, "c"):
                conditions.append(self._condition(condition))
            condition = None
            if ("s" in rule) == bool(items(rule, "p")):
                raise ValueError("it must give either a value or percentage options")
            outcome = (
                self._decision(rule["s"], Reason.TARGETING_MATCH)
                if "s" in rule
                else self._split(rule["p"])
            )
        except UNREADABLE as error:
            conditions += _when_present(condition.get("u")) if isinstance(condition, dict) else []
            return _broken(label, conditions, error, self._source)
        return Rule(label, tuple(conditions), outcome)

    def _condition(self, condition: Json) -> Condition:
        match condition:
            case {"u": dict(test)}:
                return _user_test(test, self._key.name, self._source)
            case {"s": {"c": 0 | 1 as negated} as membership}:
                index = required(membership, "s", int)
                segment = self._source.facts("segments", str(index), _heading)
                if segment is None:
                    raise ValueError(f"there is no segment {index}")
                name = required(segment, "n", str)
                if not negated and (
                    group := self._source.shared(f"segment {index}", partial(_as_group, index))
                ):
                    return group
                label = f"the user is {'not ' if negated else ''}in segment {name}"
                return Ref(
                    Key(SEGMENT, name, index),
                    lambda decision: decision.value is (not negated),
                    label,
                )
            case {"p": {"c": 0 | 1 as negated, "f": str(name), "v": wrapper}}:
                prerequisite = self._source.facts("flags", name, _heading)
                if prerequisite is None:
                    raise ValueError(f"its prerequisite {name!r} does not exist")
                wanted = _value(wrapper, required(prerequisite, "t", int))
                label = f"the flag {name} {'differs from' if negated else 'equals'} {wanted!r}"
                return Ref(
                    Key(FLAG, name),
                    lambda decision: (decision.value == wanted) != bool(negated),
                    label,
                )
        raise ValueError("a condition is not on a user, a segment or a prerequisite")

    def _split(self, options: list[Json]) -> Split:
        bounds = list(accumulate(max(0, required(option, "p", int)) for option in options))
        decisions = [self._decision(option, Reason.SPLIT) for option in options]
        if bounds[-1] < 100:
            self._source.report("its percentages total less than 100, and it fails for the rest")
            bounds, decisions = [*bounds, 100], [*decisions, FAILURE]
        bucket = user.bucket(self._key.name, optional(self._setting, "a", IDENTIFIER))
        return Split(bucket, tuple(bounds), tuple(decisions))

    def _decision(self, holder: Json, reason: Reason) -> Decision:
        try:
            value = _value(holder.get("v"), self._type)
        except UNREADABLE:
            self._source.report(
                "one of its values is not of its type, and it fails for whoever gets that"
            )
            return FAILURE
        variation = optional(holder, "i", "")
        return Decision(
            value, variation or "default", reason, CONFIGCAT.name, {"variationId": variation}
        )
