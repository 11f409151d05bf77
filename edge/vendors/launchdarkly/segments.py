"""A segment, as a flag whose value says whether the context is in it."""

from dataclasses import replace
from functools import partial
from typing import cast

from edge.dialects.launchdarkly import USER
from edge.engine.lowering import DocumentView
from edge.engine.tree import FAILURE, Condition, Flag, Key, Rule, Share
from edge.engine.types import Decision, Json, Reason, StoreStatus
from edge.vendors.launchdarkly import attributes
from edge.vendors.launchdarkly.clauses import in_any_segment, lower_rule
from edge.vendors.shapes import optional, optional_list, optional_texts, required

IN = Decision(value=True, variant="in", reason=Reason.TARGETING_MATCH)
OUT = Decision(value=False, variant="out", reason=Reason.STATIC)


def lower_any_segment(key: Key) -> Flag:
    """The union of the segments that the key's detail lists."""
    rules = []
    for name in cast(tuple[str, ...], key.detail):
        in_segment = in_any_segment((name,))
        rules.append(Rule(f"segment {name}", (in_segment,), IN))
    return Flag(key, tuple(rules), fallback=OUT)


def lower_segment(key: Key, source: DocumentView) -> Flag:
    segment = source.get("segments", key.name)
    if optional(segment, "unbounded", default=False):
        return _lower_big_segment(key, segment, source)

    rules = _key_list_rules(segment, "included", IN)
    rules += _key_list_rules(segment, "excluded", OUT)
    rules += _clause_rules(key, segment, source=source, inside=IN)
    return Flag(key, tuple(rules), fallback=OUT)


def _lower_big_segment(key: Key, segment: Json, source: DocumentView) -> Flag:
    """A big segment keeps its lists of keys in a database, and not in the document."""
    if segment.get("generation") is None:
        source.report("is a big segment with no generation, and matches no one", "big_segments")
        return Flag(key, rules=(), fallback=replace(OUT, store_status=StoreStatus.NOT_CONFIGURED))

    # No store is needed for a context that lacks the segment's kind, so it gets no status.
    kind = optional(segment, "unboundedContextKind", "")
    has_member = attributes.has_member(kind)
    lacks_member = replace(has_member, operator="is absent", negate=False, otherwise=True)

    # HEALTHY is the best case. The store's real status comes with the context.
    inside = replace(IN, store_status=StoreStatus.HEALTHY)
    outside = replace(OUT, store_status=StoreStatus.HEALTHY)
    segment_id = f"{key.name}.g{required(segment, 'generation', int)}"
    is_included = attributes.is_in_stored_list(kind, "included", segment_id)
    is_excluded = attributes.is_in_stored_list(kind, "excluded", segment_id)

    rules = [
        Rule("no such member", (lacks_member,), OUT),
        Rule("the big segment's included keys", (is_included,), inside),
        Rule("the big segment's excluded keys", (is_excluded,), outside),
    ]
    rules += _clause_rules(key, segment, source=source, inside=inside)
    return Flag(key, tuple(rules), fallback=outside, member_key=has_member.attribute)


def _key_list_rules(segment: Json, name: str, decision: Decision) -> list[Rule]:
    """The rules for the keys that are "included" or "excluded": users first, then other kinds."""
    key_lists = [(USER, optional_texts(segment, name))]
    for entry in optional_list(segment, f"{name}Contexts"):
        kind = optional(entry, "contextKind", "")
        key_lists.append((kind, optional_texts(entry, "values")))

    rules = []
    for kind, keys in key_lists:
        if keys:
            is_listed = attributes.key_is_one_of(kind, keys)
            rules.append(Rule(name, (is_listed,), decision))
    return rules


def _clause_rules(key: Key, segment: Json, *, source: DocumentView, inside: Decision) -> list[Rule]:
    """A rule for each of the segment's own `rules`."""

    def finish(rule: Json, conditions: list[Condition]) -> Decision:
        if rule.get("weight") is not None:
            conditions.extend(_weight_conditions(key, segment, rule))
        return inside

    rules = []
    for number, rule in enumerate(optional_list(segment, "rules"), start=1):
        lowered = lower_rule(
            rule,
            label=f"rule {number}",
            source=source,
            finish=partial(finish, rule),
            malformed=FAILURE,
        )
        rules.append(lowered)
    return rules


def _weight_conditions(key: Key, segment: Json, rule: Json) -> list[Condition]:
    """The conditions by which a weighted rule takes in only a share of those that it matches."""
    kind = optional(rule, "rolloutContextKind", "")
    salt = optional(segment, "salt", "")
    bucket = attributes.bucket(f"{key.name}.{salt}", kind, rule)

    weight = required(rule, "weight", int)
    (bound,) = attributes.bucket_bounds([weight])
    return [attributes.has_member(kind), Share(bucket, bound)]
