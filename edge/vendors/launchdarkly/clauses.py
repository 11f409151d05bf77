"""Turns a rule of a flag or a segment into a Rule, with a condition for each of its clauses."""

from collections.abc import Callable
from functools import partial

from edge.engine.lowering import UNREADABLE, DocumentView, describe_error
from edge.engine.matchers import NOTHING
from edge.engine.tree import SEGMENT, Condition, Fixed, Group, Key, Ref, Rule, Split, Test
from edge.engine.types import Decision, Json
from edge.vendors.launchdarkly import attributes
from edge.vendors.launchdarkly.attributes import MalformedError
from edge.vendors.launchdarkly.operators import parser_and_matcher
from edge.vendors.shapes import optional, optional_list, required

ANY_SEGMENT = "any segment of"
"""The kind of Key for the union of several segments. The key's detail lists them."""

# The members by which a segment takes contexts in or out, apart from its rules.
_MEMBERSHIP_LISTS = ("included", "excluded", "includedContexts", "excludedContexts", "unbounded")


def lower_rule(
    rule: Json,
    *,
    label: str,
    source: DocumentView,
    finish: Callable[[list[Condition]], Decision | Split],
    malformed: Decision,
) -> Rule:
    """Lower a rule's clauses, then call `finish`, which gives the outcome and may add conditions.

    A malformed rule gives `malformed` to the contexts that pass the clauses before its fault.
    A rule that cannot be read at all matches no one.
    """
    conditions: list[Condition] = []
    try:
        for clause in optional_list(rule, "clauses"):
            if required(clause, "op", str) == "segmentMatch":
                conditions.append(_lower_segment_clause(clause, source))
            else:
                conditions.append(_lower_attribute_clause(clause, label, source))
        outcome = finish(conditions)
    except MalformedError as error:
        source.report(f"{label} fails whoever reaches it, as {error}")
        return Rule(f"{label}, where {error}", tuple(conditions), malformed)
    except UNREADABLE as error:
        fault = describe_error(error)
        source.report(f"{label} never matches, as {fault}")
        never = Fixed(holds=False, label=f"it can be read ({fault})")
        return Rule(label, (never,), malformed)

    return Rule(label, tuple(conditions), outcome)


def _lower_segment_clause(clause: Json, source: DocumentView) -> Condition:
    operands = optional_list(clause, "values")
    negate = optional(clause, "negate", default=False)

    known_keys = []
    for operand in operands:
        if isinstance(operand, str) and source.has("segments", operand):
            known_keys.append(operand)

    if len(known_keys) == 1 and not negate:
        (key,) = known_keys
        group = source.build_shared(f"segment {key}", partial(_segment_as_group, key))
        if group is not None:
            return group

    return in_any_segment(tuple(known_keys), negate=negate)


def _lower_attribute_clause(clause: Json, label: str, source: DocumentView) -> Test:
    name = required(clause, "op", str)
    operands = optional_list(clause, "values")
    negate = optional(clause, "negate", default=False)
    reference = optional(clause, "attribute", "")
    kind = optional(clause, "contextKind", "")

    path = attributes.parse_reference(kind, reference)
    attribute = attributes.CONTEXT_KINDS if reference == "kind" else attributes.attribute_at(path)

    parse, matcher = parser_and_matcher(name, operands)
    if matcher is NOTHING and operands:
        source.report(
            f"in {label}, the operator {name!r} is unknown or none of its values suits it"
        )

    wording = name
    if negate:
        wording = f"not {name}"

    return Test(
        attribute=attribute,
        parse=parse,
        matcher=matcher,
        operator=wording,
        operands=operands,
        negate=negate,
    )


def _segment_as_group(key: str, source: DocumentView) -> Group | None:
    """A segment as its plain tests, or None unless it is just one rule of clauses on attributes.

    The compiler can index a group's tests, which it cannot do for a reference to a segment.
    """
    segment = source.get("segments", key)
    label = f"segment {key}"

    try:
        rules = optional_list(segment, "rules")
        if len(rules) != 1:
            return None
        (rule,) = rules
        clauses = optional_list(rule, "clauses")

        has_lists = any(segment.get(name) for name in _MEMBERSHIP_LISTS)
        if has_lists or rule.get("weight") is not None:
            return None

        tests = []
        for clause in clauses:
            if clause["op"] != "segmentMatch":
                tests.append(_lower_attribute_clause(clause, label, source))
    except UNREADABLE:
        return None

    refers_to_segments = len(tests) < len(clauses)
    if refers_to_segments:
        return None
    return Group(label, tuple(tests))


def in_any_segment(segment_keys: tuple[str, ...], *, negate: bool = False) -> Condition:
    relation = "not in" if negate else "in"
    if not segment_keys:
        return Fixed(holds=negate, label=f"the context is {relation} a segment that does not exist")

    if len(segment_keys) == 1:
        key = Key(SEGMENT, segment_keys[0])
    else:
        key = Key(ANY_SEGMENT, ", ".join(segment_keys), detail=segment_keys)

    def accepts(decision: Decision) -> bool:
        # A segment's value is True for a context that is in it, and False for one that is not.
        return decision.value is not negate

    return Ref(key, accepts, f"the context is {relation} {key.kind} {key.name}")
