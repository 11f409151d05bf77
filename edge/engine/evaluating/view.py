"""Evaluates some of a snapshot's flags, such as those that one key may see.

`chosen_slots` runs one context through one compiled block, and block.py explains how, with a worked
example. That is the fast path, which every request takes. Nothing on it may parse an operand,
recurse, or loop over flags that the masks have settled.
"""

from collections.abc import Iterator, Mapping, Sequence
from operator import getitem
from typing import TypeAlias

from edge.engine.compiler.block import Block
from edge.engine.compiler.byte_tables import SLOTS_PER_BYTE, look_up, set_bits
from edge.engine.compiler.rendering import Renderer
from edge.engine.evaluating.reader import Reader
from edge.engine.scope import NameFilter, Scope
from edge.engine.tree import Flag, Key
from edge.engine.types import Context, Decision

_Part: TypeAlias = tuple[Block, int]
"""A block, and a mask of the slots that are wanted of it."""


class View:
    """Some flags, in order of name. Blocks that hold none of them are never run."""

    __slots__ = ("_all_flags", "_names", "_narrowed", "parts")

    def __init__(self, parts: Sequence[_Part], all_flags: Mapping[Key, Flag]) -> None:
        """`all_flags` has the flags of the blocks, and all that those rest on."""
        self.parts = [(block, wanted) for block, wanted in parts if wanted]
        self._all_flags = all_flags
        self._names: tuple[str, ...] | None = None
        self._narrowed: tuple[NameFilter, View] | None = None

    @classmethod
    def of(cls, blocks: Sequence[Block], scope: Scope, all_flags: Mapping[Key, Flag]) -> "View":
        """The flags of these blocks that the scope sees."""
        return cls([(block, block.visibility.seen_by(scope)) for block in blocks], all_flags)

    def only(self, name_filter: NameFilter) -> "View":
        parts = []
        for block, wanted in self.parts:
            parts.append((block, wanted & block.visibility.admitted_by(name_filter)))
        return View(parts, self._all_flags)

    def only_lasting(self, name_filter: NameFilter) -> "View":
        """Like `only`, for a filter that many requests share. Only the latest result is kept."""
        if self._narrowed is None or self._narrowed[0] is not name_filter:
            self._narrowed = (name_filter, self.only(name_filter))
        return self._narrowed[1]

    def flag_count(self) -> int:
        return sum((wanted & block.flag_starts).bit_count() for block, wanted in self.parts)

    def flags(self) -> Iterator[Flag]:
        for block, wanted in self.parts:
            for slot in set_bits(wanted & block.flag_starts):
                yield block.flag_at[slot]

    def names(self) -> tuple[str, ...]:
        """The flags' names. The tuple is made once, so that all who keep it share it."""
        if self._names is None:
            self._names = tuple(flag.key.name for flag in self.flags())
        return self._names

    def decisions(self, context: Context) -> dict[str, Decision]:
        """Each flag's decision, by name."""
        reader = Reader(self._all_flags, context)
        decisions = {}
        for block, wanted in self.parts:
            chosen = chosen_slots(block, context, wanted)
            for slot in set_bits(chosen):
                decisions[block.flag_at[slot].key.name] = block.decisions[slot]
            for slot in set_bits(chosen & (block.uncompiled | block.may_inherit_status)):
                key = block.flag_at[slot].key
                decisions[key.name] = reader.trace(key).decision
        return decisions

    def render(self, context: Context, render: Renderer) -> list[bytes]:
        """The decisions as `render` writes them.

        The pieces are for joining: one may hold several flags, or none. "The reply" in block.py
        shows why.
        """
        pieces: list[bytes] = []
        reader = None
        for block, wanted in self.parts:
            # Looking in `renderings` first saves a call on nearly every request.
            rendering = block.renderings.get(render) or block.rendering(render)
            tables = rendering.tables
            chosen = chosen_slots(block, context, wanted)

            if chosen & rendering.left_to_reader:
                reader = reader or Reader(self._all_flags, context)
                pieces += _render_with_reader(block, chosen, render=render, reader=reader)
            else:
                pieces += map(getitem, tables, chosen.to_bytes(len(tables), "little"))
        return pieces


def _render_with_reader(
    block: Block, chosen: int, *, render: Renderer, reader: Reader
) -> list[bytes]:
    """A piece for each byte of the mask, where some slots could not be rendered in advance."""
    rendering = block.rendering(render)
    mask_bytes = chosen.to_bytes(len(rendering.tables), "little")
    pieces = list(map(getitem, rendering.tables, mask_bytes))

    from_reader = {}
    for slot in set_bits(chosen & rendering.left_to_reader):
        key = block.flag_at[slot].key
        from_reader[slot] = render(key.name, reader.trace(key).decision)

    for number in {slot // SLOTS_PER_BYTE for slot in from_reader}:
        slots = [number * SLOTS_PER_BYTE + bit for bit in set_bits(mask_bytes[number])]
        pieces[number] = b"".join(from_reader.get(slot, rendering.by_slot[slot]) for slot in slots)
    return pieces


def chosen_slots(block: Block, context: Context, wanted: int) -> int:
    """The slot of each wanted flag's decision. `wanted` has all the slots of those flags."""
    failed = 0
    for reader, path, ruled_out in block.columns:
        failed |= ruled_out(reader(context, path))

    # Each pass of the loop clears the rules that one layer has ruled out.
    standing = block.rule_starts
    while failed:
        standing &= ~failed
        failed >>= block.width

    not_yet_hashed = wanted
    for stage_slots, tables in block.stages:
        standing = _take_rounds(block, context, standing, stage_slots)
        not_yet_hashed &= ~stage_slots
        first = standing & ~(standing - block.flag_starts)
        for failed in look_up(tables, first & stage_slots):
            standing &= ~failed

    standing = _take_rounds(block, context, standing, not_yet_hashed)

    # The subtraction: it leaves the first standing rule of every flag.
    return standing & ~(standing - block.flag_starts) & wanted


def _take_rounds(block: Block, context: Context, standing: int, slots: int) -> int:
    """What still stands once the rollouts among these slots have placed the context."""
    for current in block.rounds:
        rules = standing & current.rules & slots
        if not rules:
            continue

        # No rule after a flag's first settled one can win.
        settled = standing & current.settled
        reachable = rules & (settled ^ (settled - block.flag_starts))
        if not reachable:
            continue

        _, reader, path = current.attribute
        hash_input = reader(context, path)
        if hash_input is None:
            # With nothing to hash, even a split that covers every bucket may be skipped.
            standing ^= current.flips(rules, None)
        else:
            standing ^= current.flips(reachable, hash_input)
    return standing
