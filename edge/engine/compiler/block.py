"""The compiler. It lays a few hundred flags out as one block, so that they are evaluated together.

Walking the rules for each request would take time for every rule. But all the decisions that a
flag can give are known in advance, and most conditions test the same few attributes. So each
decision gets one bit of a large integer, and a few integer operations settle most flags at once.

This is the theory of the whole engine. tests/engine/compiler/test_worked_example.py reads the
example from this text, and checks it against the real code.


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
    8     discount  seats < 50 and seats >= 10            small
    9     discount  otherwise                             none

The second rule of `checkout` is a split, so it has a slot for each of its decisions. It hashes the
user to a bucket from 0 to 99, and the first bound above the bucket picks the decision. From 50 up
there is none, and the rule is skipped.


Masks
-----

A *mask* is an integer in which bit n stands for slot n. Masks are written here in binary, with
slot 0 on the right and a gap between flags. The compiler makes these:

                      discount  checkout   banner
    slot              9 8 7     6 5 4 3 2  1 0
    rule_starts       1 1 1     1 1 0 1 1  1 1     each rule's first slot, which stands for it
    flag_starts       0 0 1     0 0 0 0 1  0 1     each flag's first slot
    rollouts          0 0 0     0 0 0 1 0  0 0     the rules that hash the user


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


Rounds
------

A column cannot hash a user. A *round* (rounds.py) does that, in one loop, for all the rollouts that
hash the same attribute in the same way. It takes only the rules that stand, and that come before
any rule which is sure to win. For each it gives the bits to flip in `standing`: a percentage that
the user is not in clears the rule's bit, and a split moves that to the slot of the user's decision.

The rule in slot 3 hashes the user. Bucket 83 is past both bounds, so its bit is only cleared:

    slot              9 8 7     6 5 4 3 2  1 0
    flips             0 0 0     0 0 0 1 0  0 0
    hashed            1 0 0     1 0 0 0 0  1 1     standing ^ flips


The subtraction
---------------

In each flag the first rule that still stands wins, and that is the flag's lowest set bit.
Subtracting 1 from a number clears its lowest set bit, sets the zeros below it, and leaves the bits
above it alone. Subtracting `flag_starts` does that to every flag at once. A flag's last rule has no
conditions and always stands, so no flag ever borrows from its neighbour.

    slot              9 8 7     6 5 4 3 2  1 0
    hashed            1 0 0     1 0 0 0 0  1 1
    flag_starts       0 0 1     0 0 0 0 1  0 1
    difference        0 1 1     0 1 1 1 1  1 0     hashed - flag_starts
    chosen            1 0 0     1 0 0 0 0  0 1     hashed & ~difference: the bits it cleared

Now every flag has exactly one bit.


The reply
---------

Ahead of the request, each slot's decision is rendered to the bytes that an SDK will be sent.
`chosen` is cut into bytes, lowest first, and each byte is looked up in a table of its eight slots
(byte_tables.py), which gives the renderings of the set bits already joined. If a slot is rendered
as `flag=decision;`, the lookups are:

    byte 0, slots 7 to 0    01000001    banner=nordic;checkout=classic;
    byte 1, slots 9 to 8    00000010    discount=none;

Joined, they are the reply. Only `checkout` needed any work of its own.

A caller that may see only some flags has a mask of their slots. Rounds leave the other slots out,
and so does `chosen`.


Stages
------

A rule may refer to another flag: a parent, a prerequisite or a segment. Such flags are decided
first, in *stages* (stages.py), each of which needs only the ones before it. A stage takes the
rounds and the subtraction for its own slots. Each slot that it chooses then rules out the rules
that do not accept that decision, just as a value does in a column.

If such a flag is not one of the block's own, the block has a copy of it in its last slots. So no
block ever needs another.

A flag is left *uncompiled* if it rests on one that could not be staged, such as one in a cycle.
It has a single slot, and reader.py gives its decision.


This module builds the slots and masks, and column.py the columns. view.py takes a context as
far as `chosen`, and view.py does the last lookups.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from functools import reduce
from itertools import chain
from operator import or_
from typing import Any, NamedTuple, TypeAlias

from edge.engine.compiler.byte_tables import ByteTable, byte_tables
from edge.engine.compiler.column import Column
from edge.engine.compiler.rendering import Renderer, Rendering
from edge.engine.compiler.rounds import RoundPlanner
from edge.engine.compiler.rules import (
    accepts,
    fallback_rule,
    rules_to_compile,
    slots_before_reference,
)
from edge.engine.compiler.stages import Stages
from edge.engine.compiler.visibility import Visibility
from edge.engine.evaluating.cost import Cost
from edge.engine.tree import (
    Attribute,
    Flag,
    Group,
    Key,
    Ref,
    Rule,
    Share,
    Split,
    Test,
    tests_of,
)
from edge.engine.types import Context, Decision

MAX_SLOTS = 8192
"""A flag that has more is left uncompiled.

Each test in a column holds a mask as wide as its block. Without a limit, memory would grow with the
square of the number of slots.
"""

_BoundColumn: TypeAlias = tuple[Callable[[Context, Any], Any], Hashable, Callable[[Any], int]]
"""An attribute's `reader` and `path`, and its column's `ruled_out`.

A plain tuple, because every request goes through these, and unpacking one is faster than reading
attributes.
"""


class Stage(NamedTuple):
    """The slots of some flags, and tables of the rules that each of those slots rules out."""

    slots: int
    tables: list[ByteTable[int, int]]


class Block:
    """Some consecutive flags, compiled. Snapshots share a block while none of its flags changes."""

    def __init__(self, flags: tuple[Flag, ...], staged_flags: Stages, cached_values: int) -> None:
        """Each column keeps the answers for up to `cached_values` values."""
        self.flags = flags
        self.staged_flags = staged_flags
        # `decisions` and `flag_at` have an item for each slot.
        self.decisions: list[Decision] = []
        self.flag_at: list[Flag] = []
        self.renderings: dict[Renderer, Rendering] = {}
        self.costs: defaultdict[Attribute, Cost] = defaultdict(Cost)
        # These two masks have the slots for which the slow reader may have to be asked.
        self.uncompiled = 0
        self.may_inherit_status = 0

        self._slots: dict[Key, range] = {}
        self._rule_slots: list[int] = []
        self._rules_by_test: defaultdict[Test | Group, int] = defaultdict(int)
        self._references: list[tuple[int, Ref]] = []
        self._may_have_status: set[Key] = set()
        self._planner = RoundPlanner()
        self._add_flags()

        self.width = len(self.decisions)
        self.rule_starts = self._mask_of(self._rule_slots)
        self.flag_starts = self._mask_of(slots.start for slots in self._slots.values())
        self.columns = self._build_columns(cached_values)
        self.rounds = self._planner.build(self.width)
        self.stages = self._build_stages()
        self.may_inherit_status &= (1 << self._own_width) - 1
        self.visibility = Visibility(flags, [self._slots[flag.key] for flag in flags])

        # What only compiling needs is dropped, because a block lives long.
        del self._slots, self._rule_slots, self._rules_by_test, self._references, self._planner

    def rendering(self, render: Renderer) -> Rendering:
        """The slots of its own flags, as `render` writes them."""
        if render not in self.renderings:
            names = [flag.key.name for flag in self.flag_at[: self._own_width]]
            self.renderings[render] = Rendering(
                render,
                list(zip(names, self.decisions, strict=False)),
                uncompiled=self.uncompiled,
                may_inherit_status=self.may_inherit_status,
            )
        return self.renderings[render]

    def _add_flags(self) -> None:
        # Go in order of stage, as a flag inherits failures and statuses from those it refers to.
        rules_by_key: dict[Key, list[Rule]] = {}
        may_be_fatal: set[Key] = set()
        staged_flags = list(chain.from_iterable(self.staged_flags))
        for flag in staged_flags:
            rules = rules_by_key[flag.key] = rules_to_compile(flag, may_be_fatal)
            decisions = [decision for rule in rules for decision in rule.decisions()]
            if any(decision.fatal for decision in decisions):
                may_be_fatal.add(flag.key)
            has_status = any(decision.store_status for decision in decisions)
            if has_status or not self._may_have_status.isdisjoint(flag.references):
                self._may_have_status.add(flag.key)

        for flag in self.flags:
            if flag.key in rules_by_key:
                self._add_flag(flag, rules_by_key[flag.key])
            elif flag.size <= MAX_SLOTS and all(key in rules_by_key for key in flag.references):
                self._add_flag(flag, rules_to_compile(flag, may_be_fatal))
            else:
                self.uncompiled |= 1 << len(self.decisions)
                self._add_flag(flag, [fallback_rule(flag)])

        self._own_width = len(self.decisions)
        for flag in staged_flags:
            if flag.key not in self._slots:
                self._add_flag(flag, rules_by_key[flag.key])

    def _add_flag(self, flag: Flag, rules: list[Rule]) -> None:
        first_slot = len(self.decisions)
        for rule in rules:
            self._add_rule(rule, slot=len(self.decisions))
            self.decisions += rule.decisions()

        slots = range(first_slot, len(self.decisions))
        self._slots[flag.key] = slots
        self.flag_at += [flag] * len(slots)

        if not self._may_have_status.isdisjoint(flag.references):
            start = first_slot + slots_before_reference(flag, rules, self._may_have_status)
            self.may_inherit_status |= (1 << slots.stop) - (1 << start)

    def _add_rule(self, rule: Rule, slot: int) -> None:
        self._rule_slots.append(slot)

        shares = []
        for condition in rule.conditions:
            match condition:
                case Test() | Group():
                    self._rules_by_test[condition] |= 1 << slot
                case Share():
                    shares.append(condition)
                case Ref():
                    self._references.append((slot, condition))

        self._planner.add_shares(slot, shares)
        if isinstance(rule.outcome, Split):
            self._planner.add_split(slot, rule.outcome)
        for bucket in rule.buckets():
            self.costs[bucket.attribute].add_hash()

    def _build_columns(self, cached_values: int) -> list[_BoundColumn]:
        by_attribute: defaultdict[Attribute, dict[Test, int]] = defaultdict(dict)
        for condition, rules in self._rules_by_test.items():
            for test in tests_of(condition):
                rules_by_test = by_attribute[test.attribute]
                rules_by_test[test] = rules_by_test.get(test, 0) | rules

        columns: list[_BoundColumn] = []
        for attribute, rules_by_test in by_attribute.items():
            column = Column(
                rules_by_test,
                width=self.width,
                cost=self.costs[attribute],
                cached_values=cached_values,
            )
            columns.append((attribute.reader, attribute.path, column.ruled_out))
        return columns

    def _build_stages(self) -> list[Stage]:
        if not self.staged_flags:
            return []

        ruled_out_by_slot = [0] * self.width
        for rule_slot, reference in self._references:
            for slot in self._slots[reference.key]:
                if not accepts(reference, self.decisions[slot]):
                    ruled_out_by_slot[slot] |= 1 << rule_slot

        tables = byte_tables(ruled_out_by_slot, _union)
        return [Stage(self._slots_of(flags), tables) for flags in self.staged_flags]

    def _slots_of(self, flags: Iterable[Flag]) -> int:
        return self._mask_of(slot for flag in flags for slot in self._slots[flag.key])

    def _mask_of(self, slots: Iterable[int]) -> int:
        # The mask is built as text, as setting bits one by one would copy the integer each time.
        digits = bytearray(b"0" * self.width)
        for slot in slots:
            digits[-1 - slot] = ord("1")
        return int(digits, base=2)


def _union(masks: list[int]) -> int:
    return reduce(or_, masks, 0)
