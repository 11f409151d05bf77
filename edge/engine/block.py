"""The compiler: lays a run of flags out as slots, one for each decision that they can give.

Tests go into columns, which rule out slots with a few integer operations. What cannot be indexed
(buckets, references) becomes a short chain of steps, taken only for a rule that is still standing.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from edge.engine.column import Column
from edge.engine.octets import octets
from edge.engine.tree import (
    FLAG,
    Attribute,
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
from edge.engine.types import Decision

# Each test holds a mask as wide as its block, so a cap keeps memory linear in the rules.
MAX_INDEXED_SLOTS = 8192

Step: TypeAlias = "int | Draw | Check | Follow | Miss"
"""An integer is the slot of the answer."""

Draw: TypeAlias = tuple[
    int, Callable[[bytes, int], int], bytes, int, int, float, tuple[float, ...], tuple[Any, ...]
]
"""A Bucket's fields, its attribute as an index; then bounds, and a Step for each range. Bare, as it is hot."""

Renderer: TypeAlias = Callable[[str, Decision], bytes]


@dataclass(frozen=True, slots=True)
class Miss:
    """Go on with the first rule that is still standing, from this slot on."""

    slot: int


@dataclass(frozen=True, slots=True)
class Check:
    tests: tuple[Test, ...]
    then: Step
    otherwise: Step


@dataclass(frozen=True, slots=True)
class Follow:
    owner: Key
    ref: Ref
    then: Step
    otherwise: Step
    failure: int


class Block:
    def __init__(self, flags: tuple[Flag, ...]) -> None:
        self.flags = flags
        self.decisions: list[Decision] = []
        self.steps: list[Step] = []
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
        self.undecided = self._mask([slot for slot, step in enumerate(self.steps) if step != slot])
        self.step_octets = octets(self.steps, tuple)
        self.columns = self._build_columns()
        del self._users, self._entries

    def rendered(self, render: Renderer) -> list[bytes]:
        if render not in self.renderings:
            self.renderings[render] = [
                render(key.name, self.decisions[slot]) if key.kind == FLAG else b""
                for key, span in self.spans.items()
                for slot in span
            ]
        return self.renderings[render]

    def _add_flag(self, flag: Flag) -> None:
        start = len(self.decisions)
        failure = self._add_slots([flag.failure]) if any(flag.references()) else -1
        placed = []
        for rule in (*flag.rules, Rule("", (), flag.fallback)):
            if not any(isinstance(item, Fixed) and not item.holds for item in _until_ref(rule)):
                placed.append((rule, self._add_slots(_outcomes(rule))))
                if not rule.conditions and isinstance(rule.outcome, Decision):
                    break
        onward: Step = failure
        for rule, slot in reversed(placed):
            self._entries.append(slot)
            self.steps[slot], indexed = self._steps_of(rule, slot, onward, flag.key, failure)
            # A rule with no indexed test always stands, so there is no need to search for it.
            onward = Miss(slot) if indexed else self.steps[slot]
        self.spans[flag.key] = range(start, len(self.decisions))

    def _steps_of(
        self, rule: Rule, slot: int, onward: Step, owner: Key, failure: int
    ) -> tuple[Step, bool]:
        """The rule's first step, and whether any of its tests went into the columns."""
        step: Step = slot
        if isinstance(split := rule.outcome, Split):
            step = self._draw(
                split.bucket, split.bounds, (*range(slot, slot + len(split.bounds)), onward)
            )
        indexable = len(_until_ref(rule)) if slot < MAX_INDEXED_SLOTS else 0
        indexed = False
        for position in reversed(range(len(rule.conditions))):
            match condition := rule.conditions[position]:
                case Test() | Group() if position < indexable:
                    self._users[condition] |= 1 << slot
                    indexed = True
                case Test():
                    step = Check((condition,), step, onward)
                case Group():
                    step = Check(condition.tests, step, onward)
                case Share():
                    step = self._draw(condition.bucket, (condition.below,), (step, onward))
                case Ref():
                    step = Follow(owner, condition, step, onward, failure)
                case Fixed(holds=False):
                    step = onward
        return step, indexed

    def _add_slots(self, decisions: Sequence[Decision]) -> int:
        first = len(self.decisions)
        self.decisions += decisions
        self.steps += range(first, len(self.decisions))
        return first

    def _draw(self, bucket: Bucket, bounds: tuple[float, ...], targets: tuple[Step, ...]) -> Draw:
        key = self.bucket_keys.setdefault(bucket.attribute, len(self.bucket_keys))
        return (
            key,
            bucket.hash,
            bucket.salt,
            bucket.seed,
            bucket.scale,
            bucket.missing,
            bounds,
            targets,
        )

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


def _outcomes(rule: Rule) -> Sequence[Decision]:
    return rule.outcome.decisions if isinstance(rule.outcome, Split) else (rule.outcome,)


def _until_ref(rule: Rule) -> tuple[Condition, ...]:
    """Following a reference can fail the flag, so later conditions must not jump the queue."""
    for position, condition in enumerate(rule.conditions):
        if isinstance(condition, Ref):
            return rule.conditions[:position]
    return rule.conditions
