"""Says in words how one version of a flag differs from another, such as "rollout 50 % → 5 %"."""

from collections.abc import Hashable, Iterator, Sequence
from difflib import SequenceMatcher
from itertools import zip_longest
from typing import NamedTuple

from xxhash import xxh3_128_intdigest

from edge.engine.json_text import encode
from edge.engine.tree import Bucket, Condition, Flag, Rule, Share, Split, Test
from edge.engine.types import Decision, Json
from edge.engine.words import wording

EVERYONE = "100 %"


class Difference(NamedTuple):
    """The topic is one of a few fixed words. The text may quote the rules' values."""

    topic: str
    text: str


def between_flags(old: Flag, new: Flag) -> Iterator[Difference]:
    """Changes inside the segments and flags that the two versions refer to are left out."""
    was_off = wording.is_switched_off(old)
    is_off = wording.is_switched_off(new)
    if is_off and not was_off:
        yield Difference("switched off", "switched on → off")
    elif was_off and not is_off:
        yield Difference("switched on", "switched off → on")
        for line in wording.rules(new):
            yield Difference("switched on", line)
    else:
        yield from _between_rules_and_defaults(old, new)

    if old.project != new.project:
        yield Difference("project", f"project {old.project} → {new.project}")
    for role in sorted(set(old.hidden_from) ^ set(new.hidden_from)):
        state = "hidden from" if role in new.hidden_from else "shown to"
        yield Difference("availability", f"now {state} {role} keys")


def between_conditions(old: Sequence[Condition], new: Sequence[Condition]) -> Iterator[Difference]:
    """Rollouts are left out."""
    removed = _not_in(new, old)
    added = _not_in(old, new)

    for before in removed:
        after = next((other for other in added if _is_same_test(before, other)), None)
        if isinstance(before, Test) and isinstance(after, Test):
            added.remove(after)
            yield Difference("conditions", _between_operands(before, after))
        else:
            yield Difference("conditions", f"no longer needs {wording.condition(before)}")
    for after in added:
        yield Difference("conditions", f"now needs {wording.condition(after)}")


def _between_rules_and_defaults(old: Flag, new: Flag) -> Iterator[Difference]:
    old_rules, old_default = _rules_and_default(old)
    new_rules, new_default = _rules_and_default(new)
    yield from _between_rule_lists(old_rules, new_rules)

    prefix = "everyone else: " if new_rules else ""
    for topic, text in _between_rules(old_default, new_default):
        yield Difference(topic, prefix + text)


def _rules_and_default(flag: Flag) -> tuple[Sequence[Rule], Rule]:
    """Some vendors' default can be a split, and then it stands as a last rule for everyone."""
    if flag.rules:
        *others, last = flag.rules
        if last.is_default:
            return others, last
    return flag.rules, Rule("", (), flag.fallback)


def _between_rule_lists(old: Sequence[Rule], new: Sequence[Rule]) -> Iterator[Difference]:
    matcher = SequenceMatcher(a=list(map(_rule_identity, old)), b=list(map(_rule_identity, new)))

    for operation, old_start, old_end, new_start, new_end in matcher.get_opcodes():
        if operation == "equal":
            continue
        for before, after in zip_longest(old[old_start:old_end], new[new_start:new_end]):
            if before is None:
                yield Difference("rules", f"added {wording.rule(after)}")
            elif after is None:
                yield Difference("rules", f"removed {wording.rule(before)}")
            else:
                prefix = f"{after.label}: " if len(new) > 1 else ""
                for topic, text in _between_rules(before, after):
                    yield Difference(topic, prefix + text)


def _between_rules(old: Rule, new: Rule) -> Iterator[Difference]:
    yield from between_conditions(old.conditions, new.conditions)

    if _rollout(old) != _rollout(new):
        yield Difference("rollout", f"rollout {_rollout(old)} → {_rollout(new)}")
    yield from _between_outcomes(old.outcome, new.outcome)

    for before, after in zip(old.buckets(), new.buckets(), strict=False):
        if type(old.outcome) is type(new.outcome) and _hashing(before) != _hashing(after):
            text = f"users are shuffled anew, by {after.attribute.name}"
            yield Difference("rollout", text)


def _between_outcomes(old: Decision | Split, new: Decision | Split) -> Iterator[Difference]:
    if _outcome_identity(old) == _outcome_identity(new):
        return

    old_share = _share_of_true(old)
    new_share = _share_of_true(new)
    has_split = isinstance(old, Split) or isinstance(new, Split)
    if has_split and old_share and new_share and old_share != new_share:
        yield Difference("rollout", f"rollout {old_share} → {new_share}")
        return

    before = wording.outcome(old)
    after = wording.outcome(new)
    if before == after:
        after += ", with other details"
    yield Difference("values", f"gives {before} → {after}")


def _between_operands(old: Test, new: Test) -> str:
    name = f"{new.attribute.name} {new.operator}"
    if len(old.operands) == len(new.operands) == 1:
        return f"{name} {wording.listed(old.operands)} → {wording.listed(new.operands)}"

    parts = []
    for verb, these, others in (("added", new, old), ("removed", old, new)):
        known = set(map(_comparable, others.operands))
        values = [value for value in these.operands if _comparable(value) not in known]
        if values:
            parts.append(f"{verb} {wording.listed(values)}")
    return f"{name}: {'; '.join(parts)}"


def _rollout(rule: Rule) -> str:
    for condition in rule.conditions:
        if isinstance(condition, Share):
            return wording.percent(condition.below, condition.bucket)
    return EVERYONE


def _share_of_true(outcome: Decision | Split) -> str | None:
    """None unless the outcome only ever gives true or false."""
    if isinstance(outcome, Decision):
        return {"true": EVERYONE, "false": "0 %"}.get(wording.shown(outcome.value))
    if not all(isinstance(decision.value, bool) for decision in outcome.decisions):
        return None

    lower_bounds = (0, *outcome.bounds)
    ranges = zip(lower_bounds, outcome.bounds, outcome.decisions, strict=False)
    size = sum(upper - lower for lower, upper, decision in ranges if decision.value)
    return wording.percent(size, outcome.bucket)


def _not_in(others: Sequence[Condition], conditions: Sequence[Condition]) -> list[Condition]:
    known = set(map(_identity, others))
    unknown = [condition for condition in conditions if _identity(condition) not in known]
    return [condition for condition in unknown if not isinstance(condition, Share)]


def _is_same_test(first: Condition, second: Condition) -> bool:
    if not isinstance(first, Test) or not isinstance(second, Test):
        return False
    return (first.attribute.name, first.operator) == (second.attribute.name, second.operator)


def _rule_identity(rule: Rule) -> Hashable:
    """A value that is equal for rules that do the same, wherever they stand."""
    conditions = frozenset(map(_identity, rule.conditions))
    return conditions, _outcome_identity(rule.outcome), tuple(map(_hashing, rule.buckets()))


def _identity(condition: Condition) -> Hashable:
    if isinstance(condition, Test):
        operands = frozenset(map(_comparable, condition.operands))
        return condition.attribute.name, condition.operator, operands
    return wording.condition(condition)


def _outcome_identity(outcome: Decision | Split) -> Hashable:
    if isinstance(outcome, Split):
        return outcome.bounds, tuple(map(_outcome_identity, outcome.decisions))
    return _comparable(outcome.value), outcome.variant


def _hashing(bucket: Bucket) -> Hashable:
    return bucket.attribute.name, bucket.salt


def _comparable(value: Json) -> Hashable:
    """A stand-in that copies no long list of ids or large value. As in JSON, 1 is not true."""
    if type(value) is str:
        return value
    return xxh3_128_intdigest(encode(value))
