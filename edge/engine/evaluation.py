"""Runs one context through the compiled blocks. block.py explains how, with a worked example.

This is the fast path, and every request takes it. Nothing here may parse an operand, recurse, or
loop over flags that the masks have settled. Small calculations are written out in place, because a
function call would cost more than they do:

    slot >> 3, slot & 7               the byte of a mask that holds a slot, and the bit within it
    (mask & -mask).bit_length() - 1   the position of a mask's lowest set bit
"""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, compress
from operator import getitem
from typing import TypeAlias

from edge.engine.block import Block, Renderer
from edge.engine.steps import FindNextRule, FollowReference, RunTests, Step
from edge.engine.tree import Key
from edge.engine.types import Context, Decision

_Waiting: TypeAlias = "dict[Key, tuple[_BlockRun, FollowReference]]"
"""The flags that need another flag's decision, each with its run and the step it stopped at."""


class _BlockRun:
    """One block's part of an evaluation.

    Making it decides all the block's flags, except those that it adds to `waiting`.
    """

    __slots__ = ("_context", "_hash_inputs", "_standing", "block", "chosen")

    def __init__(self, block: Block, context: Context, waiting: _Waiting) -> None:
        self.block = block

        failed = 0
        for reader, path, ruled_out in block.columns:
            failed |= ruled_out(reader(context, path))

        # Each time round takes one layer.
        standing = block.rule_starts
        while failed:
            standing &= ~failed
            failed >>= block.width

        # The subtraction: it leaves the first standing rule of every flag.
        first = standing & ~(standing - block.flag_starts)
        undecided = first & block.needs_steps
        byte_count = len(block.step_tables)
        self.chosen = bytearray((first ^ undecided).to_bytes(byte_count, "little"))
        if not undecided:
            return

        self._context = context
        self._standing = standing
        self._hash_inputs: list[bytes | None] = []
        for _, reader, path in block.bucket_attributes:
            self._hash_inputs.append(reader(context, path))

        # Look each non-zero byte up in its table of steps. Iterators keep that loop in C.
        mask_bytes = undecided.to_bytes(byte_count, "little")
        tables = compress(block.step_tables, mask_bytes)
        steps_by_byte = map(getitem, tables, mask_bytes.replace(b"\0", b""))
        self.take_steps(chain.from_iterable(steps_by_byte), waiting)

    def take_steps(self, first_steps: Iterable[Step], waiting: _Waiting) -> None:
        """Follow each chain of steps until its flag is decided, or must wait for another flag."""
        steps = self.block.steps
        chosen = self.chosen
        hash_inputs = self._hash_inputs

        for step in first_steps:
            while True:
                # A PickByBucket, with Bucket.place written out. It mostly leads straight to a
                # slot, so the next check is an `if`, which saves going round again.
                if type(step) is tuple:
                    number, hash_function, salt, seed, scale, missing, bounds, targets = step
                    hash_input = hash_inputs[number]
                    if hash_input is None:
                        place = missing
                    else:
                        place = hash_function(salt + hash_input, seed) % scale
                    step = targets[bisect_right(bounds, place)]

                if type(step) is int:
                    chosen[step >> 3] |= 1 << (step & 7)
                    break

                if type(step) is FindNextRule:
                    later = self._standing >> step.slot
                    step = steps[step.slot + (later & -later).bit_length() - 1]
                elif type(step) is FollowReference:
                    waiting[step.flag_key] = (self, step)
                    break
                elif type(step) is RunTests:
                    step = self._step_after_tests(step)

    def chosen_slot(self, key: Key) -> int:
        """The slot of a flag that is decided."""
        slots = self.block.slots_by_flag[key]
        start = slots.start
        flag_bytes = self.chosen[start >> 3 : (slots.stop >> 3) + 1]
        from_start = int.from_bytes(flag_bytes, "little") >> (start & 7)
        return start + (from_start & -from_start).bit_length() - 1

    def _step_after_tests(self, step: RunTests) -> Step:
        for test in step.tests:
            if not test.holds(self._context):
                return step.otherwise
        return step.then


class Evaluation:
    """The decisions for one context. A block is run when one of its flags is first needed."""

    __slots__ = ("_block_numbers", "_blocks", "_context", "_runs", "_waiting", "remarks")

    def __init__(
        self, blocks: Sequence[Block], block_numbers: Mapping[Key, int], context: Context
    ) -> None:
        """`block_numbers` says which of the blocks holds each flag."""
        self._blocks = blocks
        self._block_numbers = block_numbers
        self._context = context
        self._runs: dict[int, _BlockRun] = {}
        self._waiting: _Waiting = {}
        # The remarks that flags have taken over from the flags that they refer to.
        self.remarks: dict[Key, str] = {}

    def decision(self, key: Key) -> Decision:
        run = self._run_block(self._block_numbers[key])
        if key in self._waiting:
            self._follow_references(key)
        return self._chosen_decision(run, key)

    def rendered(self, key: Key, render: Renderer) -> bytes:
        """One flag's decision, as `render` writes it."""
        decision = self.decision(key)
        if key in self.remarks:
            # What was rendered in advance lacks the remark.
            return render(key.name, decision)

        run = self._runs[self._block_numbers[key]]
        return run.block.rendered(render)[run.chosen_slot(key)]

    def decide_all(self) -> bytes:
        """Decide every flag, and give the blocks' `chosen` masks, one after another."""
        masks = []
        for number in range(len(self._blocks)):
            masks.append(self._run_block(number).chosen)

        # This sets the remaining bits, in place. Deciding one flag may decide others on the way.
        for key in list(self._waiting):
            if key in self._waiting:
                self._follow_references(key)

        return b"".join(masks)

    def _run_block(self, number: int) -> _BlockRun:
        """Run a block, unless that has been done already."""
        run = self._runs.get(number)
        if run is None:
            run = _BlockRun(self._blocks[number], self._context, self._waiting)
            self._runs[number] = run
        return run

    def _chosen_decision(self, run: _BlockRun, key: Key) -> Decision:
        decision = run.block.decisions[run.chosen_slot(key)]
        if key in self.remarks:
            return replace(decision, remark=self.remarks[key])
        return decision

    def _follow_references(self, key: Key) -> None:
        """Decide a waiting flag, after the flags that it waits for.

        It keeps a stack of its own, because a chain of references can be too long for recursion.
        """
        waiting = self._waiting
        # A dict keeps its order like a list, and is quick to search for a cycle.
        stack = {key: None}

        while stack:
            key = next(reversed(stack))
            run, step = waiting[key]
            target = step.ref.key
            target_run = self._run_block(self._block_numbers[target])

            if target in stack:
                found = None  # A cycle.
            elif target in waiting:
                stack[target] = None
                continue
            else:
                found = self._chosen_decision(target_run, target)

            del waiting[key]
            if found is None or found.fatal:
                run.take_steps([step.failure_slot], waiting)
                self.remarks.pop(key, None)
            else:
                if found.remark:
                    self.remarks[key] = found.remark
                if step.ref.accepts(found):
                    run.take_steps([step.then], waiting)
                else:
                    run.take_steps([step.otherwise], waiting)

            # The steps may have stopped at a further reference.
            if key not in waiting:
                stack.popitem()
