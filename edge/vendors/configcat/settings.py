"""A ConfigCat setting or segment as a rule tree, with the meaning that its JavaScript SDK gives it.

ConfigCat's JSON has one-letter members, whose meaning depends on where they are:

    setting    t type, v value, i variation id, r rules, p percentage options, a their attribute
    rule       c conditions, and then either s (a value with its id) or p (percentage options)
    option     p percentage, v value, i variation id
    condition  u (a test of the user), s (a segment) or p (a prerequisite)
    segment    n name, r tests of the user
"""

from dataclasses import replace
from functools import partial

from edge.dialects.configcat import CONFIGCAT, IDENTIFIER
from edge.engine.lowering import UNREADABLE, DocumentView, describe_error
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
from edge.vendors.configcat.document import unwrap_value
from edge.vendors.shapes import optional, optional_list, required

# A segment's three answers. An undecidable user matches neither "is in" nor "is not in".
IN = Decision(value=True, variant="in", reason=Reason.TARGETING_MATCH)
OUT = Decision(value=False, variant="out", reason=Reason.STATIC)
UNDECIDABLE = Decision(value=None, variant="undecidable", reason=Reason.STATIC)


def lower(key: Key, source: DocumentView) -> Flag:
    if key.kind == FLAG:
        return _SettingLowerer(key, source).lower()
    return _lower_segment(key, source)


class _SettingLowerer:
    """Builds the rule tree of one setting."""

    def __init__(self, key: Key, source: DocumentView) -> None:
        self._key = key
        self._source = source
        self._setting = source.get("flags", key.name)
        self._type_number = required(self._setting, "t", int)

    def lower(self) -> Flag:
        rules = []
        for number, rule in enumerate(optional_list(self._setting, "r"), start=1):
            rules.append(self._rule(f"rule {number}", rule))

        options = optional_list(self._setting, "p")
        if options:
            rules.append(Rule("percentage options", (), self._split(options), is_default=True))

        fallback = self._decision(self._setting, Reason.STATIC)
        return Flag(self._key, tuple(rules), fallback)

    def _rule(self, label: str, rule: Json) -> Rule:
        """A rule with a fault fails only the users who pass the conditions before the fault."""
        conditions: list[Condition] = []
        condition = None
        try:
            for condition in optional_list(rule, "c"):
                conditions.append(self._condition(condition))
        except UNREADABLE as error:
            if isinstance(condition, dict):
                conditions += _attribute_is_present(condition.get("u"))
            return _failing_rule(label, conditions, error=error, source=self._source)

        try:
            outcome = self._outcome(rule)
        except UNREADABLE as error:
            return _failing_rule(label, conditions, error=error, source=self._source)
        return Rule(label, tuple(conditions), outcome)

    def _condition(self, condition: Json) -> Condition:
        # In a segment or prerequisite condition, `c` is 0 for "is" and 1 for "is not".
        match condition:
            case {"u": dict(user_condition)}:
                return _user_test(user_condition, self._key.name, self._source)
            case {"s": {"c": 0 | 1 as comparator} as segment_condition}:
                index = required(segment_condition, "s", int)
                return self._segment_condition(index, negated=comparator == 1)
            case {"p": {"c": 0 | 1 as comparator, "f": str(name), "v": wrapper}}:
                return self._prerequisite_condition(name, wrapper, negated=comparator == 1)
        raise ValueError("a condition is not on a user, a segment or a prerequisite")

    def _segment_condition(self, index: int, *, negated: bool) -> Condition:
        segment = self._source.summary_of("segments", str(index), _name_and_type)
        if segment is None:
            raise ValueError(f"there is no segment {index}")
        name = required(segment, "n", str)

        if negated:
            wanted = OUT
            label = f"the user is not in segment {name}"
        else:
            group = self._source.build_shared(f"segment {index}", partial(_segment_as_group, index))
            if group is not None:
                return group
            wanted = IN
            label = f"the user is in segment {name}"

        def accepts(decision: Decision) -> bool:
            return decision.value is wanted.value

        return Ref(Key(SEGMENT, name, index), accepts, label)

    def _prerequisite_condition(self, name: str, wrapper: Json, *, negated: bool) -> Ref:
        prerequisite = self._source.summary_of("flags", name, _name_and_type)
        if prerequisite is None:
            raise ValueError(f"its prerequisite {name!r} does not exist")
        operand = unwrap_value(wrapper, required(prerequisite, "t", int))

        def equals(decision: Decision) -> bool:
            return bool(decision.value == operand)

        def differs(decision: Decision) -> bool:
            return bool(decision.value != operand)

        key = Key(FLAG, name)
        if negated:
            return Ref(key, differs, f"the flag {name} differs from {operand!r}")
        return Ref(key, equals, f"the flag {name} equals {operand!r}")

    def _outcome(self, rule: Json) -> Decision | Split:
        has_value = "s" in rule
        options = optional_list(rule, "p")

        if has_value and not options:
            return self._decision(rule["s"], Reason.TARGETING_MATCH)
        if options and not has_value:
            return self._split(options)
        raise ValueError("it must give either a value or percentage options")

    def _split(self, options: list[Json]) -> Split:
        bounds = []
        total = 0
        for option in options:
            total += max(0, required(option, "p", int))
            bounds.append(total)

        decisions = [self._decision(option, Reason.SPLIT) for option in options]
        if total < user.BUCKET_SCALE:
            self._source.report("its percentages total less than 100, and it fails for the rest")
            bounds.append(user.BUCKET_SCALE)
            decisions.append(FAILURE)

        attribute_name = optional(self._setting, "a", IDENTIFIER)
        bucket = user.bucket(self._key.name, attribute_name)
        return Split(bucket, tuple(bounds), tuple(decisions))

    def _decision(self, holder: Json, reason: Reason) -> Decision:
        """The decision for the value in a setting, a rule or a percentage option."""
        try:
            value = unwrap_value(holder.get("v"), self._type_number)
        except UNREADABLE:
            self._source.report(
                "one of its values is not of its type, and it fails for whoever gets that"
            )
            return FAILURE

        variation_id = optional(holder, "i", "")
        return Decision(
            value=value,
            variant=variation_id or "default",
            reason=reason,
            vendor=CONFIGCAT.name,
            native={"variationId": variation_id},
        )


def _lower_segment(key: Key, source: DocumentView) -> Flag:
    """A segment as a flag that gives IN, OUT or UNDECIDABLE.

    The first condition that is not true settles it: the user is out if that condition is false,
    and undecidable if its attribute is missing or unusable.
    """
    segment = source.get("segments", str(key.detail))

    rules = []
    for number, condition in enumerate(optional_list(segment, "r"), start=1):
        label = f"condition {number}"
        try:
            test = _user_test(condition, key.name, source)
        except UNREADABLE as error:
            is_present = _attribute_is_present(condition)
            rules.append(_failing_rule(label, is_present, error=error, source=source))
            rules.append(Rule(label, (), UNDECIDABLE))
            break

        is_false = replace(test, operator=f"fails {test.operator}", negate=not test.negate)
        is_unusable = Test(
            attribute=test.attribute,
            parse=test.parse,
            matcher=NOTHING,
            operator="is missing or unusable",
            operands=(),
            otherwise=True,
        )
        rules.append(Rule(label, (is_false,), OUT))
        rules.append(Rule(label, (is_unusable,), UNDECIDABLE))

    return Flag(key, tuple(rules), IN)


def _segment_as_group(index: int, source: DocumentView) -> Group | None:
    """A segment as its plain tests, or None if it has a fault.

    The compiler can index a group's tests, which it cannot do for a reference to a segment.
    """
    segment = source.get("segments", str(index))
    try:
        name = segment["n"]
        tests = [_user_test(condition, name, source) for condition in optional_list(segment, "r")]
    except UNREADABLE:
        return None
    return Group(f"segment {name}", tuple(tests))


def _user_test(condition: Json, owner_name: str, source: DocumentView) -> Test:
    """`owner_name` is the setting's key or the segment's name, which is part of a hash's salt."""

    def get_salt() -> bytes:
        config_salt = source.get("extras", "s")
        if not isinstance(config_salt, str):
            raise TypeError("the config has no salt")
        return (config_salt + owner_name).encode()

    return lower_condition(condition, get_salt, source.report)


def _attribute_is_present(user_condition: Json) -> list[Condition]:
    """A test that the user has a faulty condition's attribute, if the condition names one.

    The SDK skips a condition whose attribute is missing before it meets the fault.
    """
    match user_condition:
        case {"a": str(name)}:
            is_present = Test(
                attribute=user.attribute(name),
                parse=user.parse_text,
                matcher=NOTHING,
                operator="is present",
                operands=(),
                negate=True,
            )
            return [is_present]
    return []


def _failing_rule(
    label: str, conditions: list[Condition], *, error: Exception, source: DocumentView
) -> Rule:
    """Report a fault, and give a rule that fails the users who pass these conditions."""
    fault = describe_error(error)
    source.report(f"{label} fails whoever reaches it, as {fault}")
    return Rule(f"{label}, where {fault}", tuple(conditions), FAILURE)


def _name_and_type(item: Json) -> Json:
    """All that a condition needs of the segment or setting that it refers to."""
    if not isinstance(item, dict):
        return {}
    return {"n": item.get("n"), "t": item.get("t")}
