"""A rule tree in plain words. Labels and operators are the vendor's own."""

from itertools import pairwise

import orjson

from edge.engine.tree import Bucket, Condition, Flag, Group, Share, Split, Test
from edge.engine.types import Decision, Json

MAX_OPERANDS = 5
MAX_TEXT = 120


def shown(value: Json) -> str:
    text = orjson.dumps(value, default=repr).decode()
    return text if len(text) <= MAX_TEXT else f"{text[:MAX_TEXT]}…"


def percent(place: float, bucket: Bucket) -> str:
    return f"{min(100, round(100 * place / bucket.scale, 3)):g} %"


def condition(item: Condition) -> str:
    match item:
        case Test():
            more = len(item.operands) - MAX_OPERANDS
            operands = ", ".join(map(shown, item.operands[:MAX_OPERANDS])) + (
                f" and {more:,} more" if more > 0 else ""
            )
            return f"{item.attribute.name} {item.operator} {operands}".rstrip()
        case Share(bucket, below):
            return f"in the first {percent(below, bucket)} by {bucket.attribute.name}"
        case Group():
            return f"in {item.label}"
    return item.label


def outcome(result: Decision | Split) -> str:
    if isinstance(result, Decision):
        return shown(result.value) if result.value is not None else f"no value ({result.variant})"
    shares = (
        f"{percent(high - low, result.bucket)} {outcome(decision)}"
        for (low, high), decision in zip(
            pairwise((0, *result.bounds)), result.decisions, strict=True
        )
        if high > low
    )
    return f"{', '.join(shares)}, by {result.bucket.attribute.name}"


def rules(flag: Flag) -> list[str]:
    def spelled(item: Condition) -> str:
        inside = (
            " and ".join(map(condition, item.tests[:MAX_OPERANDS]))
            if isinstance(item, Group)
            else ""
        )
        return f"{condition(item)} ({inside})" if inside else condition(item)

    lines = []
    for rule in flag.rules:
        when = " and ".join(map(spelled, rule.conditions))
        lines.append(
            f"{rule.label}: {f'if {when}, then' if when else 'everyone gets'} {outcome(rule.outcome)}"
        )
    if (
        flag.rules
        and not flag.rules[-1].conditions
        and isinstance(flag.rules[-1].outcome, Decision)
    ):
        return lines
    return [*lines, f"{'otherwise' if lines else 'always'}: {outcome(flag.fallback)}"]
