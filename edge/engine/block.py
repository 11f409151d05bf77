"""The compiler. It lays a few hundred flags out as one block, so that they are evaluated together.

Walking the rules for each request would take time for every rule. But all the decisions that a
flag can give are known in advance, and most conditions test the same few attributes. So each
decision gets one bit of a large integer, and a few integer operations settle most flags at once.

This is the theory of the whole engine. tests/engine/test_worked_example.py reads the example from
this text, and checks it against the real code.


Slots
-----

Each decision that a flag can give has a *slot*. Slots are numbered flag by flag, in the order of
the rules. The fallback counts as a last rule with no conditions. Here are three flags:

    slot  flag      rule                        bucket    decision
    0     banner    country in NO, SE                     nordic
    1     banner    otherwise                             plain
    2     checkout  country in US                         wallet
    3     checkout  plan in pro                 below 25  red
    4     checkout  (the same rule)             below 50  blue
    5     checkout  country in DE                         invoice
    6     checkout  otherwise                             classic
    7     discount  seats >= 100                          large
    8     discount  seats >= 10 and seats < 50            small
    9     discount  otherwise                             none

The second rule of `checkout` is a split, so it has a slot for each of its decisions. It hashes the
user to a bucket from 0 to 99, and the first bound above the bucket picks the decision. From 50 up
there is none, and the rule is skipped.

A flag that refers to another flag has one more slot, its first, for the answer if the reference
fails. No rule leads there, only a step.


Masks
-----

A *mask* is an integer in which bit n stands for slot n. Masks are written here in binary, with
slot 0 on the right and a gap between flags. The compiler makes three:

                      discount  checkout   banner
    slot              9 8 7     6 5 4 3 2  1 0
    rule_starts       1 1 1     1 1 0 1 1  1 1     each rule's first slot, which stands for it
    flag_starts       0 0 1     0 0 0 0 1  0 1     each flag's first slot
    needs_steps       0 0 0     0 0 0 1 0  0 0     rules that masks alone cannot settle


Columns and layers
------------------

A *column* holds all the block's tests of one attribute. Given the attribute's value, it returns a
mask of the rules that the value rules out. For most tests that takes one dictionary lookup or one
bisection, however many rules there are. Now a request comes, with this context:

    country = NO, plan = pro, seats = 3, bucket = 83

(No caller sends a bucket. It stands here for a user id that hashes to that number.)

    slot              9 8 7     6 5 4 3 2  1 0
    country           0 0 0     0 1 0 0 1  0 0     NO is neither US nor DE
    plan              0 0 0     0 0 0 0 0  0 0     pro rules out nothing
    seats, layer 0    0 0 1     0 0 0 0 0  0 0     3 fails ">= 100", and passes "< 50"
    seats, layer 1    0 1 0     0 0 0 0 0  0 0     3 fails ">= 10"

A lookup sets the bits of the tests that match, and the column then flips the bits of the tests
that must match. For `country`, NO matches slot 0. Slots 0, 2 and 5 must match, and flipping those
leaves 2 and 5.

That gives the failures, but only if no two tests share a bit: a match of one would hide the failure
of the other. The rule in slot 8 tests `seats` twice, so one of its tests goes into a second
*layer*. A layer is a further copy of the block's bits, higher up in the same integer. With ten
slots, slot 8 of layer 1 is bit 18.

A rule is *standing* if no layer of any column rules it out:

    standing          1 0 0     1 0 0 1 0  1 1     rule_starts, with the four masks above cleared


The subtraction
---------------

In each flag the first standing rule wins, and that is the flag's lowest set bit. Subtracting 1
from a number clears its lowest set bit, sets the zeros below it, and leaves the bits above it
alone. Subtracting `flag_starts` does that to every flag at once. A flag's last rule has no
conditions and always stands, so no flag ever borrows from its neighbour.

    slot              9 8 7     6 5 4 3 2  1 0
    standing          1 0 0     1 0 0 1 0  1 1
    flag_starts       0 0 1     0 0 0 0 1  0 1
    difference        0 1 1     1 0 0 0 1  1 0     standing - flag_starts
    first             1 0 0     0 0 0 1 0  0 1     standing & ~difference: the bits it cleared


Steps
-----

A column cannot hash a user, or ask for another flag's decision. Such work is compiled into a short
chain of *steps* (steps.py), which is taken only if its rule is the first one standing.

    slot              9 8 7     6 5 4 3 2  1 0
    undecided         0 0 0     0 0 0 1 0  0 0     first & needs_steps
    decided           1 0 0     0 0 0 0 0  0 1     the rest of first

So `banner` and `discount` are done. The step of slot 3 hashes the user. Bucket 83 is past both
bounds, so the next step looks for a standing rule from slot 5 on, and finds slot 6. That rule needs
no steps, so it is the answer. Now every flag has exactly one bit:

    chosen            1 0 0     1 0 0 0 0  0 1


The reply
---------

Ahead of the request, each slot's decision is rendered to the bytes that an SDK will be sent. A
flag that the caller may not see gets empty bytes. `chosen` is cut into bytes, lowest first, and
each byte is looked up in a table of its eight slots (byte_tables.py), which gives the renderings
of the set bits already joined. If a slot is rendered as `flag=decision;`, the lookups are:

    byte 0, slots 7 to 0    01000001    banner=nordic;checkout=classic;
    byte 1, slots 9 to 8    00000010    discount=none;

Joined, they are the reply. Only `checkout` needed any work of its own.

This module builds the slots, masks and steps, and column.py the columns. evaluation.py takes a
context as far as `chosen`, and `Snapshot.render` does the last lookups.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

from edge.engine.byte_tables import byte_tables
from edge.engine.column import Column
from edge.engine.cost import Cost
from edge.engine.steps import FindNextRule, FollowReference, PickByBucket, RunTests, Step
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
from edge.engine.types import Context, Decision

MAX_INDEXED_SLOTS = 8192
"""Rules in later slots run their tests as steps, not in columns.

Each test in a column holds a mask as wide as its block. Without a limit, memory would grow with the
square of the number of rules.
"""

_NO_SLOT = -1

Renderer: TypeAlias = Callable[[str, Decision], bytes]
"""Writes a flag's name and decision as they appear in a reply."""

_BoundColumn: TypeAlias = tuple[Callable[[Context, Any], Any], Hashable, Callable[[Any], int]]
"""An attribute's `reader` and `path`, and its column's `ruled_out`.

A plain tuple, because every request goes through these, and unpacking one is faster than reading
attributes.
"""


class Block:
    """Some consecutive flags, compiled. Snapshots share a block while none of its flags changes."""

    def __init__(self, flags: tuple[Flag, ...]) -> None:
        self.flags = flags
        self.slots_by_flag: dict[Key, range] = {}
        # Both lists have an item for each slot. A slot that needs no steps is its own step.
        self.decisions: list[Decision] = []
        self.steps: list[Step] = []
        # The attributes that buckets hash, numbered, so that a request reads each only once.
        self.bucket_attributes: dict[Attribute, int] = {}
        self.renderings: dict[Renderer, list[bytes]] = {}
        self.costs: defaultdict[Attribute, Cost] = defaultdict(Cost)

        self._rules_by_test: defaultdict[Test | Group, int] = defaultdict(int)
        self._rule_slots: list[int] = []
        for flag in flags:
            self._add_flag(flag)

        self.width = len(self.decisions)
        flag_slots = [slots.start for slots in self.slots_by_flag.values()]
        slots_with_steps = [slot for slot, step in enumerate(self.steps) if step != slot]
        self.rule_starts = self._mask_of(self._rule_slots)
        self.flag_starts = self._mask_of(flag_slots)
        self.needs_steps = self._mask_of(slots_with_steps)

        self.step_tables = byte_tables(self.steps, tuple)
        self.columns = self._build_columns()

        # Only compiling needs these, and a block lives long.
        del self._rules_by_test, self._rule_slots

    def rendered(self, render: Renderer) -> list[bytes]:
        """Each slot's decision as `render` writes it. Segments are never served, so get b""."""
        if render not in self.renderings:
            self.renderings[render] = self._render_slots(render)
        return self.renderings[render]

    def _render_slots(self, render: Renderer) -> list[bytes]:
        pieces = []
        for key, slots in self.slots_by_flag.items():
            for slot in slots:
                if key.kind == FLAG:
                    pieces.append(render(key.name, self.decisions[slot]))
                else:
                    pieces.append(b"")
        return pieces

    def _add_flag(self, flag: Flag) -> None:
        first_slot = len(self.decisions)

        # The failure has a slot but no rule, so only a step can choose it.
        failure_slot = _NO_SLOT
        if any(flag.references()):
            failure_slot = self._add_slots([flag.failure])

        rules_with_slots = []
        for rule in _reachable_rules(flag):
            slot = self._add_slots(_decisions_of(rule))
            rules_with_slots.append((rule, slot))
        self.slots_by_flag[flag.key] = range(first_slot, len(self.decisions))

        # Last rule first, because a rule's steps lead on to the rule after it.
        next_rule: Step = failure_slot
        for rule, slot in reversed(rules_with_slots):
            first_step, is_in_columns = self._compile_rule(
                rule, slot=slot, next_rule=next_rule, flag_key=flag.key, failure_slot=failure_slot
            )
            self._rule_slots.append(slot)
            self.steps[slot] = first_step

            # A rule that is in no column always stands, so there is no need to search for it.
            next_rule = first_step
            if is_in_columns:
                next_rule = FindNextRule(slot)

    def _compile_rule(
        self, rule: Rule, *, slot: int, next_rule: Step, flag_key: Key, failure_slot: int
    ) -> tuple[Step, bool]:
        """Give the rule's first step, and whether any of its tests went into the columns."""
        step: Step = slot
        if isinstance(rule.outcome, Split):
            split = rule.outcome
            split_slots = range(slot, slot + len(split.bounds))
            step = self._pick_by_bucket(split.bucket, split.bounds, (*split_slots, next_rule))

        indexable_count = 0
        if slot < MAX_INDEXED_SLOTS:
            indexable_count = len(_conditions_before_reference(rule))

        # Last condition first, because each step leads on to the one after it.
        is_in_columns = False
        for position in reversed(range(len(rule.conditions))):
            condition = rule.conditions[position]
            match condition:
                case Test() | Group() if position < indexable_count:
                    self._rules_by_test[condition] |= 1 << slot
                    is_in_columns = True
                case Test() | Group():
                    step = RunTests(_tests_of(condition), then=step, otherwise=next_rule)
                    for test in step.tests:
                        self.costs[test.attribute].add_passes(2)
                        self.costs[test.attribute].add_lookup([test.matcher])
                case Share(bucket, below):
                    step = self._pick_by_bucket(bucket, (below,), (step, next_rule))
                case Ref():
                    step = FollowReference(
                        flag_key=flag_key,
                        ref=condition,
                        then=step,
                        otherwise=next_rule,
                        failure_slot=failure_slot,
                    )
                case Fixed(holds=False):
                    step = next_rule

        return step, is_in_columns

    def _add_slots(self, decisions: Sequence[Decision]) -> int:
        """Add a slot for each decision, and give the number of the first."""
        first_slot = len(self.decisions)
        self.decisions.extend(decisions)
        self.steps.extend(range(first_slot, len(self.decisions)))
        return first_slot

    def _pick_by_bucket(
        self, bucket: Bucket, bounds: tuple[float, ...], targets: tuple[Step, ...]
    ) -> PickByBucket:
        next_number = len(self.bucket_attributes)
        attribute_number = self.bucket_attributes.setdefault(bucket.attribute, next_number)
        self.costs[bucket.attribute].add_hash()

        return (
            attribute_number,
            bucket.hash,
            bucket.salt,
            bucket.seed,
            bucket.scale,
            bucket.missing,
            bounds,
            targets,
        )

    def _mask_of(self, slots: list[int]) -> int:
        # Built as text, because setting bits one by one would copy the whole integer each time.
        digits = bytearray(b"0" * self.width)
        for slot in slots:
            digits[-1 - slot] = ord("1")
        return int(digits, base=2)

    def _build_columns(self) -> list[_BoundColumn]:
        by_attribute: defaultdict[Attribute, dict[Test, int]] = defaultdict(dict)
        for condition, rules in self._rules_by_test.items():
            for test in _tests_of(condition):
                rules_by_test = by_attribute[test.attribute]
                rules_by_test[test] = rules_by_test.get(test, 0) | rules

        columns: list[_BoundColumn] = []
        for attribute, rules_by_test in by_attribute.items():
            column = Column(rules_by_test, self.width, self.costs[attribute])
            columns.append((attribute.reader, attribute.path, column.ruled_out))
        return columns


def _reachable_rules(flag: Flag) -> list[Rule]:
    """The rules that can affect the answer. The last always holds: it may be the fallback."""
    rules = []
    for rule in flag.rules:
        if _never_holds(rule):
            continue
        rules.append(rule)
        if not rule.conditions and isinstance(rule.outcome, Decision):
            return rules

    rules.append(Rule(label="", conditions=(), outcome=flag.fallback))
    return rules


def _never_holds(rule: Rule) -> bool:
    for condition in _conditions_before_reference(rule):
        if isinstance(condition, Fixed) and not condition.holds:
            return True
    return False


def _conditions_before_reference(rule: Rule) -> tuple[Condition, ...]:
    """The conditions that may be checked in any order.

    Following a reference can fail the whole flag. If a later condition ruled the rule out first,
    the reference would not be followed, and the failure would be missed.
    """
    for position, condition in enumerate(rule.conditions):
        if isinstance(condition, Ref):
            return rule.conditions[:position]
    return rule.conditions


def _decisions_of(rule: Rule) -> Sequence[Decision]:
    if isinstance(rule.outcome, Split):
        return rule.outcome.decisions
    return (rule.outcome,)


def _tests_of(condition: Test | Group) -> tuple[Test, ...]:
    if isinstance(condition, Group):
        return condition.tests
    return (condition,)
