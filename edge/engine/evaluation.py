"""The fast path: one context through the compiled blocks. It runs on every request.

Nothing here may parse an operand, recurse, or loop over flags that the masks have settled.
"""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, compress
from operator import getitem
from typing import TypeAlias

from edge.engine.block import Block, Check, Follow, Miss, Renderer, Step
from edge.engine.tree import Key
from edge.engine.types import Context, Decision

_Waiting: TypeAlias = "dict[Key, tuple[_Run, Follow]]"


class _Run:
    """One block's part of an evaluation."""

    __slots__ = ("_context", "_keys", "_standing", "block", "chosen")

    def __init__(self, block: Block, context: Context, waiting: _Waiting) -> None:
        self.block = block
        failed = 0
        for reader, path, ruled_out in block.columns:
            failed |= ruled_out(reader(context, path))
        standing = block.entries
        while failed:
            standing &= ~failed
            failed >>= block.width
        # Each flag's last rule always stands, so the borrow stops at each flag's lowest set bit.
        first = standing & ~(standing - block.starts)
        undecided = first & block.undecided
        size = len(block.step_octets)
        self.chosen = bytearray((first ^ undecided).to_bytes(size, "little"))
        if undecided:
            self._context = context
            self._standing = standing
            self._keys = [reader(context, path) for _, reader, path in block.bucket_keys]
            octets = undecided.to_bytes(size, "little")
            first_steps = map(
                getitem, compress(block.step_octets, octets), octets.replace(b"\0", b"")
            )
            self.advance(chain.from_iterable(first_steps), waiting)

    def advance(self, first_steps: Iterable[Step], waiting: _Waiting) -> None:
        """Take steps until each flag is decided, or must wait for another flag."""
        steps, chosen, keys = self.block.steps, self.chosen, self._keys
        for step in first_steps:
            while True:
                if type(step) is tuple:
                    index, digest, salt, seed, scale, missing, bounds, targets = step
                    key = keys[index]
                    step = targets[
                        bisect_right(
                            bounds, missing if key is None else digest(salt + key, seed) % scale
                        )
                    ]
                if type(step) is int:
                    chosen[step >> 3] |= 1 << (step & 7)
                    break
                if type(step) is Miss:
                    later = self._standing >> step.slot
                    step = steps[step.slot + (later & -later).bit_length() - 1]
                elif type(step) is Follow:
                    waiting[step.owner] = (self, step)
                    break
                elif type(step) is Check:
                    step = step.then if self._passes(step) else step.otherwise

    def slot(self, key: Key) -> int:
        start, stop = (span := self.block.spans[key]).start, span.stop
        own = int.from_bytes(self.chosen[start >> 3 : (stop >> 3) + 1], "little") >> (start & 7)
        return start + (own & -own).bit_length() - 1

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

    def rendered(self, key: Key, render: Renderer) -> bytes:
        decision = self.decision(key)
        run = self._runs[self._homes[key]]
        return (
            render(key.name, decision)
            if key in self.remarks
            else run.block.rendered(render)[run.slot(key)]
        )

    def chosen(self) -> bytes:
        """Decide every flag: a bit for each slot of each block, set where it is the answer."""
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
        decision = run.block.decisions[run.slot(key)]
        return replace(decision, remark=self.remarks[key]) if key in self.remarks else decision

    def _resolve(self, key: Key) -> None:
        """Follow references depth first, on a stack of our own, as chains can be very long."""
        waiting = self._waiting
        trail = {key: None}
        while trail:
            key = next(reversed(trail))
            run, step = waiting[key]
            target = step.ref.key
            target_run = self._run(self._homes[target])
            if target in waiting and target not in trail:
                trail[target] = None
                continue
            del waiting[key]
            found = None if target in trail else self._decided(target_run, target)
            if found is None or found.fatal:
                run.advance([step.failure], waiting)
                self.remarks.pop(key, None)
            else:
                if found.remark:
                    self.remarks[key] = found.remark
                run.advance([step.then if step.ref.accepts(found) else step.otherwise], waiting)
            if key not in waiting:
                trail.popitem()
