"""Puts a rule tree into plain words. Labels and operators are the vendor's own."""

from collections.abc import Sequence

import orjson

from edge.engine.tree import Bucket, Condition, Flag, Group, Rule, Share, Split, Test
from edge.engine.types import Decision, Json, Reason

MAX_LISTED = 5
"""How many of a test's operands, or of a group's tests, are written out."""

MAX_VALUE_LENGTH = 120


def shown(value: Json) -> str:
    """A value as JSON, cut short if it is long."""
    text = orjson.dumps(value, default=repr).decode()
    if len(text) > MAX_VALUE_LENGTH:
        return f"{text[:MAX_VALUE_LENGTH]}…"
    return text


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def percent(place: float, bucket: Bucket) -> str:
    """A place on the bucket's scale, or a share of it, as a percentage."""
    percentage = round(100 * place / bucket.scale, 3)
    return f"{min(100, percentage):g} %"


def condition(item: Condition) -> str:
    """What a condition asks. A group is only named."""
    match item:
        case Test():
            return _describe_test(item)
        case Share(bucket, below):
            return f"in the first {percent(below, bucket)} by {bucket.attribute.name}"
        case Group():
            return f"in {item.label}"
    return item.label


def outcome(result: Decision | Split) -> str:
    """A decision's value, or the shares of a split."""
    if isinstance(result, Split):
        return _describe_split(result)
    if result.value is None:
        return f"no value ({result.variant})"
    return shown(result.value)


def rules(flag: Flag) -> list[str]:
    """A line for each of the flag's rules, and one for its fallback."""
    if is_switched_off(flag):
        return [f"switched off: everyone gets {outcome(flag.fallback)}"]
    if not flag.rules:
        return [f"always: {outcome(flag.fallback)}"]

    lines = [rule(item) for item in flag.rules]

    last_rule = flag.rules[-1]
    last_rule_always_decides = not last_rule.conditions and isinstance(last_rule.outcome, Decision)
    if not last_rule_always_decides:
        lines.append(f"otherwise: {outcome(flag.fallback)}")
    return lines


def is_switched_off(flag: Flag) -> bool:
    return not flag.rules and flag.fallback.reason is Reason.DISABLED


def listed(values: Sequence[Json]) -> str:
    """The first few values, and how many more there are."""
    text = ", ".join(shown(value) for value in values[:MAX_LISTED])
    left_out = len(values) - MAX_LISTED
    if left_out > 0:
        text += f" and {left_out:,} more"
    return text


def _describe_test(test: Test) -> str:
    return f"{test.attribute.name} {test.operator} {listed(test.operands)}".rstrip()


def _describe_split(split: Split) -> str:
    shares = []
    lower_bound: float = 0
    for bound, decision in zip(split.bounds, split.decisions, strict=True):
        if bound > lower_bound:
            size = percent(bound - lower_bound, split.bucket)
            shares.append(f"{size} {outcome(decision)}")
        lower_bound = bound

    return f"{', '.join(shares)}, by {split.bucket.attribute.name}"


def rule(item: Rule) -> str:
    if item.requirement:
        return f"{item.requirement}, or else {outcome(item.outcome)}"

    conditions = " and ".join(_describe_in_full(part) for part in item.conditions)
    if conditions:
        return f"{item.label}: if {conditions}, then {outcome(item.outcome)}"
    return f"{item.label}: everyone gets {outcome(item.outcome)}"


def _describe_in_full(item: Condition) -> str:
    """As `condition`, but a group's first tests follow its name."""
    text = condition(item)
    if isinstance(item, Group):
        tests = " and ".join(condition(test) for test in item.tests[:MAX_LISTED])
        if tests:
            return f"{text} ({tests})"
    return text
