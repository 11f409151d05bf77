"""One version of an environment's flags, compiled. Callers evaluate through its `views`."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence, Sized
from contextlib import suppress
from typing import Any, TypeVar

from edge.engine.cache import Cache
from edge.engine.compiler.block import Block
from edge.engine.compiler.byte_tables import set_bits
from edge.engine.compiler.layout import compile_blocks
from edge.engine.document import Document, Section
from edge.engine.evaluating.cost import CostEstimate, costs_of_reading
from edge.engine.evaluating.member_keys import flags_by_member_key
from edge.engine.evaluating.schedule import Schedule
from edge.engine.evaluating.views import Views
from edge.engine.lowering import Lower, Lowered, Lowering, Problem
from edge.engine.scope import Scope
from edge.engine.tree import FLAG, Flag, Key, with_all_they_rest_on

T = TypeVar("T")

MAX_CACHE_ENTRIES = 4096
# The cache may hold so many times the document's size, and at least LEAST_CACHE_BYTES.
CACHED_DOCUMENTS = 8
LEAST_CACHE_BYTES = 8 * 1024 * 1024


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
            previous_parts = previous.parts
            previous_blocks = previous._blocks

        lowering = Lowering(document, lower, previous_parts)
        self.document = document
        self.flags: dict[Key, Flag] = lowering.flags
        self.parts: dict[Hashable, Lowered] = lowering.parts
        """The `Lowering` of another document can use these again, where nothing differs."""

        self.forget_cached()

        self.problems: list[Problem] = []
        for key in self.flags:
            for topic, text in self.parts[key].problems:
                self.problems.append(Problem(topic, f"{key.kind} {key.name!r}: {text}"))

        served = [flag for flag in self.flags.values() if flag.key.kind == FLAG]
        self._blocks: list[Block] = compile_blocks(
            served, self.flags, previous=previous_blocks, before_block=before_block
        )
        self.cost = self._estimate_cost()
        self.schedule = Schedule(self.flags.values())
        self.flags_by_member_key = flags_by_member_key(self.flags)

        self.views: Views = Views(self._blocks, self.flags)
        if previous is not None:
            # Views only save time, so they are no reason to refuse new flags.
            with suppress(MemoryError):
                self.views.take_over_from(previous.views, before_block)

    def visible(self, scope: Scope) -> Iterator[Flag]:
        """The flags that the scope sees, in order of name."""
        return self.views.on_shared_blocks(scope).flags()

    def find(self, name: str, scope: Scope) -> Flag | None:
        """The flag of that name, if there is one and the scope sees it."""
        flag = self.flags.get(Key(FLAG, name))
        if flag is not None and scope.sees(flag):
            return flag
        return None

    def users_of_segment(self, key: str) -> list[str]:
        """The names of the flags that read this item of the document's segments."""
        readers = [flag for flag in self.flags if ("segments", key) in self.parts[flag].reads]
        return [flag.name for flag in readers if flag.kind == FLAG]

    def items_behind(self, key: Key) -> dict[tuple[Section, str], bytes | None]:
        """The items of the document that a flag, and all that it rests on, were built from."""
        items = {}
        for other in with_all_they_rest_on([key], self.flags):
            items.update(self.parts[other].reads)
        return items

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Build something from this snapshot once, and keep it under `key` for other callers.

        If it has a length, that counts as its size in bytes.
        """
        result: T | None = self._cache.get(key)
        if result is None:
            result = build()
            size = len(result) if isinstance(result, Sized) else 0
            self._cache.add(key, result, size)
        return result

    def forget_cached(self) -> None:
        self._cache: Cache[Hashable, Any] = Cache(
            max_entries=MAX_CACHE_ENTRIES,
            max_size=max(LEAST_CACHE_BYTES, CACHED_DOCUMENTS * self.document.size),
        )

    def _estimate_cost(self) -> CostEstimate:
        left_to_reader = []
        for block in self._blocks:
            for slot in set_bits(block.uncompiled | block.may_inherit_status):
                left_to_reader.append(block.flag_at[slot].key)

        read_flags = with_all_they_rest_on(left_to_reader, self.flags)
        costs_of_blocks = [block.costs for block in self._blocks]
        return CostEstimate([*costs_of_blocks, costs_of_reading(read_flags.values())])
