"""A block's decisions, written ahead of any request as the bytes that an SDK will be sent."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

from edge.engine.compiler.byte_tables import byte_tables, set_bits
from edge.engine.types import Decision, StoreStatus

Renderer: TypeAlias = Callable[[str, Decision], bytes]
"""Writes a flag's name and decision as they appear in a reply."""


class Rendering:
    """What one renderer makes of each slot."""

    __slots__ = ("by_slot", "left_to_reader", "tables")

    def __init__(
        self,
        render: Renderer,
        slots: Sequence[tuple[str, Decision]],
        *,
        uncompiled: int,
        may_inherit_status: int,
    ) -> None:
        """`slots` has a flag's name and a decision for each slot. The last two are masks."""
        # Many rules of a flag may give the same large value, which is then kept only once.
        distinct: dict[bytes, bytes] = {}
        pieces = (render(name, decision) for name, decision in slots)
        self.by_slot = [distinct.setdefault(piece, piece) for piece in pieces]
        self.tables = byte_tables(self.by_slot, b"".join)

        # Most replies leave the store's status out, so it does not matter which a flag inherits.
        self.left_to_reader = uncompiled
        for slot in set_bits(may_inherit_status):
            name, decision = slots[slot]
            best = replace(decision, store_status=StoreStatus.UNUSED)
            worst = replace(decision, store_status=StoreStatus.NOT_CONFIGURED)
            if render(name, best) != render(name, worst):
                self.left_to_reader |= 1 << slot
