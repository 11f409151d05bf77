"""One version of an environment's flags, compiled. The rest of the program evaluates through it."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from operator import getitem
from typing import Any, TypeVar

from edge.engine.block import Block, Renderer
from edge.engine.byte_tables import ByteTable, byte_tables
from edge.engine.cost import CostEstimate
from edge.engine.document import Document
from edge.engine.evaluation import Evaluation
from edge.engine.lowering import Lower, Lowered, Lowering
from edge.engine.scope import NameFilter, Scope
from edge.engine.tree import FLAG, Flag, Key
from edge.engine.types import Context, Decision

T = TypeVar("T")

FLAGS_PER_BLOCK = 512
MAX_CACHE_ENTRIES = 64


class Snapshot:
    """A document and its compiled flags.

    Its answers never change. An update makes a new snapshot, so no reply mixes two versions.
    """

    def __init__(
        self,
        document: Document,
        lower: Lower,
        previous: "Snapshot | None" = None,
        *,
        before_block: Callable[[], None] = lambda: None,
    ) -> None:
        """Compile `document`. Whatever is unchanged since `previous` is reused.

        `before_block` is called before each block is built, and may raise to stop the work.
        """
        previous_parts: Mapping[Hashable, Lowered] = {}
        previous_blocks: Sequence[Block] = ()
        if previous is not None:
            previous_parts = previous._parts
            previous_blocks = previous._blocks

        lowering = Lowering(document, lower, previous_parts)
        self.document = document
        self.flags: dict[Key, Flag] = lowering.flags
        self._parts: dict[Hashable, Lowered] = lowering.parts
        self._cache: dict[Hashable, Any] = {}

        self.problems: list[str] = []
        self.problem_counts: Counter[str] = Counter()
        for key in self.flags:
            for problem in self._parts[key].problems:
                self.problems.append(f"{key.kind} {key.name!r}: {problem.text}")
                self.problem_counts[problem.topic] += 1

        self._blocks: list[Block] = _compile_blocks(
            self.flags.values(), previous_blocks, before_block
        )
        self.cost = CostEstimate(block.costs for block in self._blocks)

        self._block_numbers: dict[Key, int] = {}
        for number, block in enumerate(self._blocks):
            for key in block.slots_by_flag:
                self._block_numbers[key] = number

        # Render now for the apis in use, so that the first request after a change need not.
        if previous_blocks:
            # A copy, because requests may add to it while this runs in a thread.
            renderers = list(previous_blocks[0].renderings)
            for render in renderers:
                for block in self._blocks:
                    block.rendered(render)

    def visible(self, scope: Scope) -> Iterator[Flag]:
        """The flags that the scope sees, in order of name."""
        return filter(scope.sees, self.flags.values())

    def find(self, name: str, scope: Scope) -> Flag | None:
        """The flag of that name, if there is one and the scope sees it."""
        flag = self.flags.get(Key(FLAG, name))
        if flag is not None and scope.sees(flag):
            return flag
        return None

    def evaluate(self, context: Context) -> Evaluation:
        """Start an evaluation. It does no work until it is asked for a decision."""
        return Evaluation(self._blocks, self._block_numbers, context)

    def decisions(self, context: Context, scope: Scope) -> dict[str, Decision]:
        """The visible flags' decisions, by name."""
        evaluation = self.evaluate(context)
        return {flag.key.name: evaluation.decision(flag.key) for flag in self.visible(scope)}

    def render(
        self, context: Context, scope: Scope, render: Renderer, only: NameFilter | None = None
    ) -> list[bytes]:
        """The visible flags' decisions in order of name, as `render` writes them.

        The pieces are for joining: one may hold several flags, or none. "The reply" in block.py
        shows why.
        """
        evaluation = Evaluation(self._blocks, self._block_numbers, context)

        # The tables cannot serve a filter, because callers can make up any number of those. Nor do
        # they hold remarks that were passed on. Both cases are rendered flag by flag, below.
        if only is None:
            chosen = evaluation.decide_all()
            if not evaluation.remarks:
                # Looking first saves a call and a closure on nearly every request.
                tables = self._cache.get((render, scope))
                if tables is None:
                    tables = self.cached((render, scope), lambda: self._reply_tables(render, scope))
                return list(map(getitem, tables, chosen))

        pieces = []
        for key in self.cached(scope, lambda: self._visible_keys(scope)):
            if only is None or only.admits(key.name):
                pieces.append(evaluation.rendered(key, render))
        return pieces

    def fingerprint(self, scope: Scope) -> int:
        """A number that changes when, and only when, something the visible flags depend on does."""
        return self.cached(("fingerprint", scope), lambda: self._compute_fingerprint(scope))

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Build something from this snapshot once, and keep it under `key` for other callers.

        When too many are kept, the oldest is dropped.
        """
        # Each step holds even if another thread changes the cache just before it.
        result: T
        try:
            result = self._cache[key]
        except KeyError:
            pass
        else:
            return result

        result = build()
        keys = list(self._cache)
        if len(keys) >= MAX_CACHE_ENTRIES:
            self._cache.pop(keys[0], None)
        self._cache[key] = result
        return result

    def _visible_keys(self, scope: Scope) -> list[Key]:
        return [flag.key for flag in self.visible(scope)]

    def _reply_tables(self, render: Renderer, scope: Scope) -> list[ByteTable[bytes, bytes]]:
        """A table for each byte that `decide_all` gives. Hidden flags' slots are left empty."""
        tables = []
        for block in self._blocks:
            pieces = block.rendered(render).copy()
            for flag in block.flags:
                if not scope.sees(flag):
                    slots = block.slots_by_flag[flag.key]
                    pieces[slots.start : slots.stop] = [b""] * len(slots)
            tables.extend(byte_tables(pieces, b"".join))
        return tables

    def _compute_fingerprint(self, scope: Scope) -> int:
        reached = self._visible_keys(scope)
        seen = set(reached)
        # The list grows while it is read, until it has all that the visible flags refer to.
        for key in reached:
            for target in self.flags[key].references():
                if target not in seen:
                    seen.add(target)
                    reached.append(target)

        total = sum(self._parts[key].digest for key in reached)
        return total % 2**64


def _compile_blocks(
    flags: Iterable[Flag], previous_blocks: Sequence[Block], before_block: Callable[[], None]
) -> list[Block]:
    """Compile the flags into blocks. A previous block with the very same flags is used again."""
    reusable = {block.flags: block for block in previous_blocks}
    previous_starts = {block.flags[0].key for block in previous_blocks}

    blocks = []
    for block_flags in _group_into_blocks(flags, previous_starts):
        block = reusable.get(block_flags)
        if block is None:
            before_block()
            block = Block(block_flags)
        blocks.append(block)
    return blocks


def _group_into_blocks(
    flags: Iterable[Flag], previous_starts: set[Key]
) -> Iterator[tuple[Flag, ...]]:
    """Start blocks at the flags where the previous snapshot did, as far as their sizes allow.

    That way a new flag changes one block, and not all the blocks after it.
    """
    too_small = FLAGS_PER_BLOCK // 4
    largest = FLAGS_PER_BLOCK
    if previous_starts:
        # Leave room to grow, or one more flag in a full block would split it.
        largest = FLAGS_PER_BLOCK * 3 // 2

    group: list[Flag] = []
    for flag in flags:
        is_full = len(group) >= largest
        is_at_previous_start = flag.key in previous_starts and len(group) > too_small
        if is_full or is_at_previous_start:
            yield tuple(group)
            group = []
        group.append(flag)

    if group:
        yield tuple(group)
