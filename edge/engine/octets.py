"""Turns a mask into what its bits stand for, eight slots at a time, with no loop over the slots."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

Item = TypeVar("Item")
Combined = TypeVar("Combined")


class Octet(dict[int, Combined], Generic[Item, Combined]):
    """For eight slots: each value of their byte, and the items that it selects, combined.

    It fills as values are met. A flag sets only one of its slots, so few of the 256 ever occur.
    """

    __slots__ = ("_combine", "_items")

    def __init__(self, items: Sequence[Item], combine: Callable[[list[Item]], Combined]) -> None:
        self._items = items
        self._combine = combine

    def __missing__(self, byte: int) -> Combined:
        combined = self[byte] = self._combine(
            [item for bit, item in enumerate(self._items) if byte >> bit & 1]
        )
        return combined


def octets(
    items: Sequence[Item], combine: Callable[[list[Item]], Combined]
) -> list[Octet[Item, Combined]]:
    return [Octet(items[start : start + 8], combine) for start in range(0, len(items), 8)]
