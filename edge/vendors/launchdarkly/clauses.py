"""The rules of a flag or a segment, as conditions."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from edge.engine.lowering import UNREADABLE, DocumentView, describe
from edge.engine.matchers import NOTHING
from edge.engine.tree import SEGMENT, Condition, Fixed, Group, Key, Ref, Rule, Split, Test
from edge.engine.types import Decision, Json
from edge.vendors.launchdarkly import attributes
from edge.vendors.launchdarkly.attributes import MalformedError
from edge.vendors.launchdarkly.operators import matching
from edge.vendors.shapes import items, optional, required

ANY_SEGMENT = "any segment of"
"""A helper that is in when any of the segments in its key's detail is."""


def lower_rule(
    label: str,
    rule: Json,
    source: DocumentView,
    finish: Callable[[list[Condition]], Decision | Split],
    malformed: Decision,
) -> Rule:
    """`finish` gives the outcome, and may add conditions of its own."""
    conditions: list[Condition] = []
    try:
        for clause in items(rule, "clauses"):
            conditions.append(_clause(clause, label, source))
        outcome = finish(conditions)
    except MalformedError as error:
        source.report(f"{label} fails whoever reaches it, as {error}")
        return Rule(f"{label}, where {error}", tuple(conditions), malformed)
    except UNREADABLE as error:
        source.report(f"{label} never matches, as {describe(error)}")
        return Rule(label, (Fixed(False, f"it can be read ({describe(error)})"),), malformed)
    return Rule(label, tuple(conditions), outcome)


def _clause(clause: Json, label: str, source: DocumentView) -> Condition:
    if required(clause, "op", str) == "segmentMatch":
        operands, negate = items(clause, "values"), optional(clause, "negate", False)
        known = tuple(
            key for key in operands if isinstance(key, str) and source.has("segments", key)
        )
        if (
            len(known) == 1
            and not negate
            and (group := source.shared(f"segment {known[0]}", partial(_as_group, known[0])))
        ):
            return group
        return in_segments(known, negate)
    return _test(clause, label, source)


def _test(clause: Json, label: str, source: DocumentView) -> Test:
    name, operands, negate = (
        required(clause, "op", str),
        items(clause, "values"),
        optional(clause, "negate", False),
    )
    text = optional(clause, "attribute", "")
    path = attributes.reference(optional(clause, "contextKind", ""), text)
    parse, matcher = matching(name, operands)
    if matcher is NOTHING and operands:
        source.report(
            f"in {label}, the operator {name!r} is unknown or none of its values suits it"
        )
    attribute = attributes.KINDS if text == "kind" else attributes.attribute(path)
    return Test(attribute, parse, matcher, f"not {name}" if negate else name, operands, negate)


def _as_group(key: str, source: DocumentView) -> Group | None:
    """A segment that is one rule of plain clauses can be indexed, which a reference cannot."""
    segment = source.get("segments", key)
    lists = ("included", "excluded", "includedContexts", "excludedContexts", "unbounded")
    with suppress(*UNREADABLE):
        (rule,) = items(segment, "rules")
        clauses = items(rule, "clauses")
        if rule.get("weight") is None and not any(map(segment.get, lists)):
            tests = [
                _test(it, f"segment {key}", source) for it in clauses if it["op"] != "segmentMatch"
            ]
            return Group(f"segment {key}", tuple(tests)) if len(tests) == len(clauses) else None
    return None


def in_segments(keys: tuple[str, ...], negate: bool = False) -> Condition:
    if not keys:
        return Fixed(
            negate, f"the context is {'not ' if negate else ''}in a segment that does not exist"
        )
    key = Key(SEGMENT, keys[0]) if len(keys) == 1 else Key(ANY_SEGMENT, ", ".join(keys), keys)
    label = f"the context is {'not ' if negate else ''}in {key.kind} {key.name}"
    return Ref(key, lambda decision: decision.value is not negate, label)
