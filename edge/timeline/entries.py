"""The timeline's data. Backups hold it as it is defined here, so members may only be added."""

from typing import Literal

from msgspec import Struct

from edge.engine.document import SECTIONS, Document, Section, differences

MAX_ENTRIES = 100
MAX_REPLACED_BYTES = 2 * 1024 * 1024


class Item(Struct, frozen=True):
    """What happened to one flag or segment."""

    kind: Literal["flag", "segment"]
    name: str
    action: Literal["added", "changed", "removed"]
    topics: tuple[str, ...] = ()
    """A few fixed words, which are safe to log."""
    lines: tuple[str, ...] = ()
    """How the item was before and is after. These lines quote the rules."""


class Replaced(Struct, frozen=True):
    """An item of the document as it was before a change. Its text is None if it was not there."""

    section: Section
    key: str
    text: str | None


class Entry(Struct, frozen=True):
    """One sync that changed something."""

    at: float
    """When the change arrived here, in Unix seconds."""
    earliest: float
    """When the flags before the change were last known to be current."""
    items: tuple[Item, ...]
    more_items: int
    """How many items were left out."""
    replaced: tuple[Replaced, ...] | None
    """All that is needed to undo the change; or None once that has been dropped to save room."""

    def replaced_bytes(self) -> int:
        return sum(len(item.key) + len(item.text or "") for item in self.replaced or ())


def replaced_items(old: Document, new: Document) -> tuple[Replaced, ...] | None:
    """The old version of each item that differs, or None if they would not fit in a timeline."""
    replaced = []
    room = MAX_REPLACED_BYTES
    for section in SECTIONS:
        old_items = old.section(section)
        changed, removed = differences(old_items, new.section(section))
        for key in changed + removed:
            item = old_items.get(key)
            room -= len(key) + len(item or b"")
            if room < 0:
                return None
            replaced.append(Replaced(section, key, item.decode() if item is not None else None))
    return tuple(replaced)


def undone(document: Document, replaced: tuple[Replaced, ...]) -> Document:
    """The document as it was before a change."""
    sections: dict[str, dict[str, bytes]] = {
        name: dict(document.section(name)) for name in SECTIONS
    }
    for item in replaced:
        if item.text is None:
            sections[item.section].pop(item.key, None)
        else:
            sections[item.section][item.key] = item.text.encode()
    return Document(sections["flags"], sections["segments"], sections["extras"])
