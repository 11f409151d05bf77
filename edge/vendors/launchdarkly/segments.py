"""A segment, as a flag whose value says whether the context is in it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import cast

from edge.engine.lowering import DocumentView
from edge.engine.tree import FAILURE, Condition, Flag, Key, Rule, Share
from edge.engine.types import Decision, Json, Reason
from edge.vendors.launchdarkly import attributes
from edge.vendors.launchdarkly.clauses import in_segments, lower_rule
from edge.vendors.shapes import items, optional, required, texts

IN = Decision(True, "in", Reason.TARGETING_MATCH)
OUT = Decision(False, "out", Reason.STATIC)

NO_STORE = "NOT_CONFIGURED"
BIG_SEGMENT_NOTICE = "is a big segment. Flag Edge has no membership store, so only its rules decide"


def lower_any_segment(key: Key) -> Flag:
    names = cast(tuple[str, ...], key.detail)
    return Flag(
        key, tuple(Rule(f"segment {name}", (in_segments((name,)),), IN) for name in names), OUT
    )


def lower_segment(key: Key, source: DocumentView) -> Flag:
    segment = source.get("segments", key.name)
    if not optional(segment, "unbounded", False):
        return Flag(key, (*_lists(segment), *_rules(key, segment, source, IN)), OUT)
    source.report(BIG_SEGMENT_NOTICE, topic="big_segments")
    inside, outside = replace(IN, remark=NO_STORE), replace(OUT, remark=NO_STORE)
    if segment.get("generation") is None:
        return Flag(key, (), outside)
    member = attributes.has_member(optional(segment, "unboundedContextKind", ""))
    absent = replace(member, operator="is absent", negate=False, otherwise=True)
    return Flag(
        key,
        (Rule("no such member", (absent,), OUT), *_rules(key, segment, source, inside)),
        outside,
    )


def _lists(segment: Json) -> Iterator[Rule]:
    for name, decision in (("included", IN), ("excluded", OUT)):
        lists = [("", texts(segment, name))]
        lists += [
            (optional(it, "contextKind", ""), texts(it, "values"))
            for it in items(segment, f"{name}Contexts")
        ]
        yield from (
            Rule(name, (attributes.key_among(kind, keys),), decision)
            for kind, keys in lists
            if keys
        )


def _rules(key: Key, segment: Json, source: DocumentView, inside: Decision) -> Iterator[Rule]:
    def weigh(rule: Json, conditions: list[Condition]) -> Decision:
        if rule.get("weight") is not None:
            kind = optional(rule, "rolloutContextKind", "")
            bucket = attributes.bucket(f"{key.name}.{optional(segment, 'salt', '')}", kind, rule)
            (below,) = attributes.bounds([required(rule, "weight", int)])
            conditions += [attributes.has_member(kind), Share(bucket, below)]
        return inside

    for number, rule in enumerate(items(segment, "rules"), 1):
        yield lower_rule(f"rule {number}", rule, source, partial(weigh, rule), FAILURE)
