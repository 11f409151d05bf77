"""Puts a rule tree into plain words. Labels and operators are the vendor's own."""

from collections.abc import Sequence

from edge.engine.json_text import encode
from edge.engine.override import Override
from edge.engine.tree import Bucket, Condition, Flag, Group, Rule, Share, Split, Test
from edge.engine.types import Decision, Json, Reason

MAX_LISTED = 5
"""How many of a test's operands, or of a group's tests, are written out."""

MAX_VALUE_LENGTH = 120
MAX_SHARES = 20
MAX_RULES = 100


def shown(value: Json) -> str:
    """A value as JSON, cut short if it is long."""
    # A character takes up to four bytes. One that is cut in two lies beyond what is shown.
    text = encode(value)[: 4 * (MAX_VALUE_LENGTH + 2)].decode(errors="ignore")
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
            return f"{item.attribute.name} {item.operator} {listed(item.operands)}".rstrip()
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
    """A line for each of the flag's first rules, and one for its fallback."""
    if is_switched_off(flag):
        return [f"switched off: everyone gets {outcome(flag.fallback)}"]
    if not flag.rules:
        return [f"always: {outcome(flag.fallback)}"]

    lines = [rule(item) for item in flag.rules[:MAX_RULES]]
    if len(flag.rules) > MAX_RULES:
        lines.append(f"and {counted(len(flag.rules) - MAX_RULES, 'more rule')}")

    last_rule = flag.rules[-1]
    last_rule_always_decides = not last_rule.conditions and isinstance(last_rule.outcome, Decision)
    if not last_rule_always_decides:
        lines.append(f"otherwise: {outcome(flag.fallback)}")
    return lines


def override(entry: Override, *, is_for_log: bool = False) -> str:
    """A log gets no user's id, and no value but true or false."""
    text = "overridden"
    if isinstance(entry.value, bool) or not is_for_log:
        text += f" with {shown(entry.value)}"

    if not entry.users:
        text += " for everyone"
    elif is_for_log:
        text += f" for {counted(len(entry.users), 'user')}"
    else:
        text += f" for {listed(entry.users)}"

    text += f", until {entry.end}" if entry.end else ", with no end"
    if entry.reason:
        text += f": {shown(entry.reason)}"
    return text


def is_switched_off(flag: Flag) -> bool:
    return not flag.rules and flag.fallback.reason is Reason.DISABLED


def listed(values: Sequence[Json]) -> str:
    """The first few values, and how many more there are."""
    text = ", ".join(shown(value) for value in values[:MAX_LISTED])
    left_out = len(values) - MAX_LISTED
    if left_out > 0:
        text += f" and {left_out:,} more"
    return text


def _describe_split(split: Split) -> str:
    ranges = zip((0, *split.bounds), split.bounds, split.decisions, strict=False)
    shares = [(upper - lower, decision) for lower, upper, decision in ranges if upper > lower]

    text = ", ".join(
        f"{percent(size, split.bucket)} {outcome(decision)}"
        for size, decision in shares[:MAX_SHARES]
    )
    if len(shares) > MAX_SHARES:
        text += f" and {len(shares) - MAX_SHARES:,} more"
    return f"{text}, by {split.bucket.attribute.name}"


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
