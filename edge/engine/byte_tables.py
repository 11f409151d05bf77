"""Turns a mask into what its set bits stand for, with one lookup for each byte of the mask.

That is much faster than a loop over the slots. "The reply" in block.py has an example.
"""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

Item = TypeVar("Item")
Combined = TypeVar("Combined")

SLOTS_PER_BYTE = 8


class ByteTable(dict[int, Combined], Generic[Item, Combined]):
    """Maps one byte of a mask to the items that its set bits select, combined into one value.

    It is filled in as bytes are met. A flag sets only one of its slots, so few of the 256 occur.
    """

    __slots__ = ("_combine", "_items")

    def __init__(self, items: Sequence[Item], combine: Callable[[list[Item]], Combined]) -> None:
        self._items = items
        self._combine = combine

    def __missing__(self, byte: int) -> Combined:
        selected = []
        for bit, item in enumerate(self._items):
            if byte & (1 << bit):
                selected.append(item)

        combined = self._combine(selected)
        self[byte] = combined
        return combined


def byte_tables(
    items: Sequence[Item], combine: Callable[[list[Item]], Combined]
) -> list[ByteTable[Item, Combined]]:
    """Given an item for each slot, make a table for each byte of a mask, lowest byte first."""
    tables = []
    for start in range(0, len(items), SLOTS_PER_BYTE):
        items_of_byte = items[start : start + SLOTS_PER_BYTE]
        tables.append(ByteTable(items_of_byte, combine))
    return tables
