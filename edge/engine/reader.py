"""The slow reader: walks the rule tree as written, and records what it met.

It shares no logic with the compiler, so each checks the other.
"""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from edge.engine.tree import Condition, Fixed, Flag, Group, Key, Ref, Rule, Share, Split, Test
from edge.engine.types import Context, Decision

_Walk: TypeAlias = Generator[Key, Decision | None, Decision]
"""Yields each flag that it needs, and is sent that flag's decision, or None for a cycle."""


@dataclass(slots=True)
class RuleTrace:
    rule: Rule
    checked: list[tuple[Condition, bool]] = field(default_factory=list)
    decided: bool = False


@dataclass(slots=True)
class Trace:
    flag: Flag
    rules: list[RuleTrace]
    decision: Decision


class Reader:
    def __init__(self, flags: Mapping[Key, Flag], context: Context) -> None:
        self._flags = flags
        self._context = context
        self._traces: dict[Key, Trace] = {}

    def trace(self, wanted: Key) -> Trace:
        # Generators stand in for recursion, as a chain of references can be very long.
        chain: dict[Key, tuple[_Walk, list[RuleTrace]]] = {}
        needed = wanted
        while wanted not in self._traces:
            answer = self._traces[needed].decision if needed in self._traces else None
            if answer is None and needed not in chain:
                tried: list[RuleTrace] = []
                chain[needed] = (self._walk(self._flags[needed], tried), tried)
            key = next(reversed(chain))
            walk, tried = chain[key]
            try:
                needed = walk.send(answer)
            except StopIteration as finished:
                chain.popitem()
                self._traces[key] = Trace(self._flags[key], tried, finished.value)
                needed = key
        return self._traces[wanted]

    def _walk(self, flag: Flag, tried: list[RuleTrace]) -> _Walk:
        decision, remark = flag.fallback, ""
        for rule in flag.rules:
            tried.append(trace := RuleTrace(rule))
            for condition in rule.conditions:
                if isinstance(condition, Ref):
                    found = yield condition.key
                    if found is None or found.fatal:
                        trace.checked.append((condition, False))
                        return flag.failure
                    remark = found.remark or remark
                    holds = condition.accepts(found)
                else:
                    holds = self._holds(condition)
                trace.checked.append((condition, holds))
                if not holds:
                    break
            else:
                outcome = (
                    self._pick(rule.outcome) if isinstance(rule.outcome, Split) else rule.outcome
                )
                if outcome is not None:
                    decision, trace.decided = outcome, True
                    break
        return replace(decision, remark=remark) if remark else decision

    def _holds(self, condition: Test | Group | Share | Fixed) -> bool:
        match condition:
            case Test():
                return condition.holds(self._context)
            case Group():
                return all(test.holds(self._context) for test in condition.tests)
            case Share(bucket, below):
                return bucket.place(self._context) < below
            case Fixed():
                return condition.holds

    def _pick(self, split: Split) -> Decision | None:
        place = split.bucket.place(self._context)
        for bound, decision in zip(split.bounds, split.decisions, strict=True):
            if place < bound:
                return decision
        return None
