"""Rewrites a flag's rules so that their conditions may be checked in any order, as masks do."""

from collections.abc import Container
from itertools import takewhile
from operator import attrgetter

from edge.engine.tree import Fixed, Flag, Key, Ref, Rule
from edge.engine.types import Decision

_is_fatal = attrgetter("fatal")


def rules_to_compile(flag: Flag, may_be_fatal: Container[Key]) -> list[Rule]:
    """The rules that can affect the answer. The last always holds: it may be the fallback."""
    rules = []
    for rule in flag.rules:
        for candidate in (*_failure_rules(flag, rule, may_be_fatal), rule):
            if not _never_holds(candidate):
                rules.append(candidate)
        if not rule.conditions and isinstance(rule.outcome, Decision):
            return rules

    rules.append(fallback_rule(flag))
    return rules


def fallback_rule(flag: Flag) -> Rule:
    return Rule(label="", conditions=(), outcome=flag.fallback)


def slots_before_reference(flag: Flag, rules: list[Rule], keys: Container[Key]) -> int:
    """How many slots of `rules` decide the flag before any reference to these keys is reached."""
    earlier_rules = set()
    for rule in flag.rules:
        if any(isinstance(part, Ref) and part.key in keys for part in rule.conditions):
            break
        earlier_rules.add(id(rule))

    leading = takewhile(lambda rule: id(rule) in earlier_rules, rules)
    return sum(len(rule.decisions()) for rule in leading)


def _failure_rules(flag: Flag, rule: Rule, may_be_fatal: Container[Key]) -> list[Rule]:
    """A reference that meets a fatal decision fails the flag, if the conditions before it hold."""
    rules = []
    for position, condition in enumerate(rule.conditions):
        if isinstance(condition, Ref) and condition.key in may_be_fatal:
            meets_fatal = Ref(condition.key, _is_fatal, label="")
            rules.append(Rule("", (*rule.conditions[:position], meets_fatal), flag.failure))
    return rules


def _never_holds(rule: Rule) -> bool:
    for condition in rule.conditions:
        if isinstance(condition, Fixed) and not condition.holds:
            return True
    return False


def accepts(reference: Ref, decision: Decision) -> bool:
    """A vendor's function is never given a fatal decision, which it may not be able to read."""
    if decision.fatal:
        return reference.accepts is _is_fatal
    return reference.accepts(decision)
