"""The fast path: one context through the compiled blocks. It runs on every request.

Nothing here may parse an operand, recurse, or loop over flags that the masks have settled.
"""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import TypeAlias

from edge.engine.block import Block, Check, Follow, Miss, Step
from edge.engine.tree import Key
from edge.engine.types import Context, Decision

_DIGITS_TO_BYTES = bytes.maketrans(b"01", b"\0\1")

_Waiting: TypeAlias = "dict[Key, tuple[_Run, Follow]]"


def _selectors(mask: int, width: int) -> bytes:
    """One byte for each slot, as `itertools.compress` wants them."""
    return bin(mask | 1 << width)[:2:-1].encode().translate(_DIGITS_TO_BYTES)


class _Run:
    """One block's part of an evaluation."""

    __slots__ = ("_context", "_keys", "_standing", "block", "chosen")

    def __init__(self, block: Block, context: Context, waiting: _Waiting) -> None:
        self.block = block
        width = block.width
        failed = 0
        for reader, path, ruled_out in block.columns:
            failed |= ruled_out(reader(context, path))
        standing = block.entries
        while failed:
            standing &= ~failed
            failed >>= width
        # Each flag's last rule always stands, so the borrow stops at each flag's lowest set bit.
        first = standing & ~(standing - block.starts)
        undecided = first & block.undecided
        self.chosen = bytearray(_selectors(first ^ undecided, width))
        if undecided:
            self._context = context
            self._standing = bin(standing)[:1:-1]
            self._keys = [reader(context, path) for _, reader, path in block.bucket_keys]
            self.advance(compress(block.steps, _selectors(undecided, width)), waiting)

    def advance(self, first_steps: Iterable[Step], waiting: _Waiting) -> None:
        """Take steps until each flag is decided, or must wait for another flag."""
        steps, chosen, keys, next_standing = self.block.steps, self.chosen, self._keys, self._standing.index
        for step in first_steps:
            while True:
                if type(step) is tuple:
                    index, digest, salt, seed, scale, missing, bounds, targets = step
                    key = keys[index]
                    step = targets[bisect_right(bounds, missing if key is None else digest(salt + key, seed) % scale)]
                if type(step) is int:
                    chosen[step] = 1
                    break
                if type(step) is Miss:
                    step = steps[next_standing("1", step.slot)]
                elif type(step) is Follow:
                    waiting[step.owner] = (self, step)
                    break
                elif type(step) is Check:
                    step = step.then if self._passes(step) else step.otherwise

    def _passes(self, check: Check) -> bool:
        return all(test.holds(self._context) for test in check.tests)


class Evaluation:
    """The decisions for one context. A block is run when one of its flags is first needed."""

    __slots__ = ("_blocks", "_context", "_homes", "_runs", "_waiting", "remarks")

    def __init__(self, blocks: Sequence[Block], homes: Mapping[Key, int], context: Context) -> None:
        self._blocks = blocks
        self._homes = homes
        self._context = context
        self._runs: dict[int, _Run] = {}
        self._waiting: _Waiting = {}
        self.remarks: dict[Key, str] = {}

    def decision(self, key: Key) -> Decision:
        run = self._run(self._homes[key])
        if key in self._waiting:
            self._resolve(key)
        return self._decided(run, key)

    def chosen(self) -> bytes:
        """Decide every flag: a byte for each slot of the snapshot, set where it is the answer."""
        runs = [self._run(index) for index in range(len(self._blocks))]
        for key in list(self._waiting):
            if key in self._waiting:
                self._resolve(key)
        return b"".join([run.chosen for run in runs])

    def _run(self, index: int) -> _Run:
        run = self._runs.get(index)
        if run is None:
            run = self._runs[index] = _Run(self._blocks[index], self._context, self._waiting)
        return run

    def _decided(self, run: _Run, key: Key) -> Decision:
        decision = run.block.decisions[run.chosen.index(1, run.block.spans[key].start)]
        return replace(decision, remark=self.remarks[key]) if key in self.remarks else decision

    def _resolve(self, key: Key) -> None:
        """Follow references depth first, on a stack of our own, as chains can be very long."""
        waiting = self._waiting
        chain = {key: None}
        while chain:
            key = next(reversed(chain))
            run, step = waiting[key]
            target = step.ref.key
            target_run = self._run(self._homes[target])
            if target in waiting and target not in chain:
                chain[target] = None
                continue
            del waiting[key]
            found = None if target in chain else self._decided(target_run, target)
            if found is None or found.fatal:
                run.chosen[step.failure] = 1
                self.remarks.pop(key, None)
            else:
                if found.remark:
                    self.remarks[key] = found.remark
                run.advance([step.then if step.ref.accepts(found) else step.otherwise], waiting)
            if key not in waiting:
                chain.popitem()
