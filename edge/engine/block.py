"""The compiler: lays a run of flags out as slots, one for each decision that they can give.

Tests go into columns, which rule out slots with a few integer operations. What cannot be indexed
(buckets, references) becomes a short chain of steps, taken only for a rule that is still standing.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from edge.engine.column import Column
from edge.engine.tree import Attribute, Bucket, Condition, Fixed, Flag, Group, Key, Ref, Rule, Share, Split, Test
from edge.engine.types import Decision

# Each test holds a mask as wide as its block, so a cap keeps memory linear in the rules.
MAX_INDEXED_SLOTS = 8192

Step: TypeAlias = "int | Draw | Check | Follow | None"
"""A slot is the answer; None moves on to the flag's next rule."""

Draw: TypeAlias = tuple[int, Callable[[Any], float], tuple[float, ...], tuple[Any, ...]]
"""Bucket key's index, placing function, bounds, and the Step for each range. Bare, as it is hot."""

Renderer: TypeAlias = Callable[[str, Decision], bytes]


@dataclass(frozen=True, slots=True)
class Check:
    tests: tuple[Test, ...]
    then: Step


@dataclass(frozen=True, slots=True)
class Follow:
    owner: Key
    ref: Ref
    then: Step
    failure: int


class Block:
    def __init__(self, flags: tuple[Flag, ...]) -> None:
        self.flags = flags
        self.decisions: list[Decision] = []
        self.steps: list[tuple[int, Step]] = []
        self.spans: dict[Key, range] = {}
        self.bucket_keys: dict[Attribute, int] = {}
        self.renderings: dict[Renderer, list[bytes]] = {}
        self._users: defaultdict[Test | Group, int] = defaultdict(int)
        self._entries: list[int] = []
        for flag in flags:
            self._add_flag(flag)
        self.width = len(self.decisions)
        self.entries = self._mask(self._entries)
        self.starts = self._mask([span.start for span in self.spans.values()])
        self.undecided = self._mask([slot for slot, step in self.steps if type(step) is not int])
        self.columns = self._build_columns()
        del self._users, self._entries

    def rendered(self, render: Renderer) -> list[bytes]:
        if render not in self.renderings:
            self.renderings[render] = [
                render(key.name, self.decisions[slot]) for key, span in self.spans.items() for slot in span
            ]
        return self.renderings[render]

    def _add_flag(self, flag: Flag) -> None:
        start = len(self.decisions)
        failure = self._add_slot(flag.failure) if any(flag.references()) else -1
        for rule in flag.rules:
            if not any(isinstance(item, Fixed) and not item.holds for item in self._until_ref(rule)):
                slot, unconditional = self._add_rule(flag.key, rule, failure)
                self._entries.append(slot)
                if unconditional:
                    break
        else:
            self._entries.append(self._add_slot(flag.fallback))
        self.spans[flag.key] = range(start, len(self.decisions))

    @staticmethod
    def _until_ref(rule: Rule) -> tuple[Condition, ...]:
        """Following a reference can fail the flag, so later conditions must not jump the queue."""
        for position, condition in enumerate(rule.conditions):
            if isinstance(condition, Ref):
                return rule.conditions[:position]
        return rule.conditions

    def _add_rule(self, owner: Key, rule: Rule, failure: int) -> tuple[int, bool]:
        slot = len(self.decisions)
        step: Step
        if isinstance(rule.outcome, Split):
            targets = tuple(map(self._add_slot, rule.outcome.decisions))
            step = self._draw(rule.outcome.bucket, rule.outcome.bounds, targets)
        else:
            step = self._add_slot(rule.outcome)
        indexable = len(self._until_ref(rule)) if slot < MAX_INDEXED_SLOTS else 0
        indexed = False
        for position in reversed(range(len(rule.conditions))):
            match condition := rule.conditions[position]:
                case Test() | Group() if position < indexable:
                    self._users[condition] |= 1 << slot
                    indexed = True
                case Test():
                    step = Check((condition,), step)
                case Group():
                    step = Check(condition.tests, step)
                case Share():
                    step = self._draw(condition.bucket, (condition.below,), (step,))
                case Ref():
                    step = Follow(owner, condition, step, failure)
                case Fixed(holds=False):
                    step = None
        self.steps[slot] = (slot, step)
        return slot, step == slot and not indexed

    def _add_slot(self, decision: Decision) -> int:
        slot = len(self.decisions)
        self.decisions.append(decision)
        self.steps.append((slot, slot))
        return slot

    def _draw(self, bucket: Bucket, bounds: tuple[float, ...], targets: tuple[Step, ...]) -> Draw:
        key = self.bucket_keys.setdefault(bucket.attribute, len(self.bucket_keys))
        return key, bucket.place, bounds, (*targets, None)

    def _mask(self, slots: list[int]) -> int:
        digits = bytearray(b"0" * self.width)
        for slot in slots:
            digits[-1 - slot] = ord("1")
        return int(digits, 2)

    def _build_columns(self) -> list[tuple[Callable[..., Any], Any, Callable[[Any], int]]]:
        by_attribute: defaultdict[Attribute, dict[Test, int]] = defaultdict(dict)
        for condition, rules in self._users.items():
            for test in condition.tests if isinstance(condition, Group) else (condition,):
                tests = by_attribute[test.attribute]
                tests[test] = tests.get(test, 0) | rules
        return [
            (attribute.reader, attribute.path, Column(tests.items(), self.width).ruled_out)
            for attribute, tests in by_attribute.items()
        ]
