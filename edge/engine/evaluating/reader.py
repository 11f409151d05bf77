"""The slow reader: it walks the rule tree as written, and records each condition that it checks.

Explanations are made from that record. It shares no logic with the compiler, so that tests can
check each against the other.
"""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from edge.engine.tree import (
    Bucket,
    Condition,
    Fixed,
    Flag,
    Group,
    Key,
    Ref,
    Rule,
    Share,
    Split,
    Test,
)
from edge.engine.types import Context, Decision, StoreStatus


@dataclass(slots=True)
class RuleTrace:
    """What happened when one rule was tried."""

    rule: Rule
    checked: list[tuple[Condition, bool]] = field(default_factory=list)
    """Each condition and whether it held, as far as the first that did not."""
    decided: bool = False
    """Whether this rule gave the flag's decision."""


@dataclass(slots=True)
class Trace:
    """A flag's decision, and the rules that were tried to reach it."""

    rules: list[RuleTrace]
    decision: Decision


_Walk: TypeAlias = Generator[Key, Decision | None, Trace]
"""Yields each flag that it needs, and is sent that flag's decision, or None for a cycle."""


class Reader:
    """Evaluates flags for one context, rule by rule. Each flag is walked at most once."""

    def __init__(
        self,
        flags: Mapping[Key, Flag],
        context: Context,
        place: Callable[[Bucket, Context], float] = Bucket.place,
    ) -> None:
        """`place` can stand in for the hash, to ask what another place in a rollout would give."""
        self._place = place
        self._flags = flags
        self._context = context
        self._traces: dict[Key, Trace] = {}
        self._group_results: dict[Group, bool] = {}

    def trace(self, wanted: Key) -> Trace:
        # A stack of paused generators stands in for recursion, because a chain of references can
        # be very long. It is a dict, which keeps its order and is quick to search for a cycle.
        stack: dict[Key, _Walk] = {}
        needed = wanted

        while wanted not in self._traces:
            # None starts a new walk. Sent to a paused one, it says that `needed` closes a cycle.
            answer = None
            if needed in self._traces:
                answer = self._traces[needed].decision
            elif needed not in stack:
                stack[needed] = self._walk(self._flags[needed])

            key = next(reversed(stack))
            try:
                needed = stack[key].send(answer)
            except StopIteration as finished:
                stack.popitem()
                self._traces[key] = finished.value
                # The next walk on the stack was waiting for the flag that has just been decided.
                needed = key

        return self._traces[wanted]

    def _walk(self, flag: Flag) -> _Walk:
        rule_traces: list[RuleTrace] = []
        decision = flag.fallback
        store_status = StoreStatus.UNUSED

        for rule in flag.rules:
            rule_trace = RuleTrace(rule)
            rule_traces.append(rule_trace)

            holds = True
            for condition in rule.conditions:
                if isinstance(condition, Ref):
                    found = yield condition.key
                    if found is None or found.fatal:
                        rule_trace.checked.append((condition, False))
                        return Trace(rule_traces, flag.failure)
                    store_status = max(store_status, found.store_status)
                    holds = condition.accepts(found)
                else:
                    holds = self._holds(condition)

                rule_trace.checked.append((condition, holds))
                if not holds:
                    break
            if not holds:
                continue

            picked = self._pick_decision(rule.outcome)
            if picked is not None:
                decision = picked
                rule_trace.decided = True
                break

        if store_status:
            store_status = max(store_status, self._context.memberships.status)
            decision = replace(decision, store_status=store_status)
        return Trace(rule_traces, decision)

    def _holds(self, condition: Test | Group | Share | Fixed) -> bool:
        match condition:
            case Test():
                return condition.holds(self._context)
            case Group():
                return self._group_holds(condition)
            case Share(bucket, below):
                return self._place(bucket, self._context) < below
            case Fixed():
                return condition.holds

    def _group_holds(self, group: Group) -> bool:
        """Each group is tested once, as thousands of flags may share one that has a long list."""
        if group not in self._group_results:
            self._group_results[group] = all(test.holds(self._context) for test in group.tests)
        return self._group_results[group]

    def _pick_decision(self, outcome: Decision | Split) -> Decision | None:
        """The outcome's decision, or None if the context is in no share of a split."""
        if not isinstance(outcome, Split):
            return outcome

        place = self._place(outcome.bucket, self._context)
        for bound, decision in zip(outcome.bounds, outcome.decisions, strict=True):
            if place < bound:
                return decision
        return None
