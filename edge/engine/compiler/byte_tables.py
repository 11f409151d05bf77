"""Turns a mask into what its set bits stand for, with one lookup for each byte of the mask.

That is much faster than a loop over the slots. "The reply" in block.py has an example.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from operator import getitem
from typing import Generic, TypeVar

Item = TypeVar("Item")
Combined = TypeVar("Combined")

SLOTS_PER_BYTE = 8
# Whole flags give at most 36 different bytes. A caller's filters could give all 256.
MAX_BYTES_KEPT = 48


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
        if len(self) >= MAX_BYTES_KEPT:
            self.clear()
        self[byte] = combined
        return combined


def byte_tables(
    items: Sequence[Item], combine: Callable[[list[Item]], Combined]
) -> list[ByteTable[Item, Combined]]:
    """Given an item for each slot, make a table for each byte of a mask, lowest byte first."""
    # Many bytes have only empty items, and can share a table.
    empty_table = ByteTable((), combine)

    tables = []
    for start in range(0, len(items), SLOTS_PER_BYTE):
        items_of_byte = items[start : start + SLOTS_PER_BYTE]
        if any(items_of_byte):
            tables.append(ByteTable(items_of_byte, combine))
        else:
            tables.append(empty_table)
    return tables


def look_up(tables: Sequence[ByteTable[Item, Combined]], mask: int) -> Iterator[Combined]:
    """What each byte of the mask stands for, unless it is zero. Iterators keep the loop in C."""
    mask_bytes = mask.to_bytes(len(tables), "little")
    return map(getitem, compress(tables, mask_bytes), mask_bytes.replace(b"\0", b""))


def set_bits(mask: int) -> Iterator[int]:
    """The position of each set bit, lowest first."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest
