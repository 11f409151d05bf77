"""A vendor's data, cut into items that are kept as JSON bytes.

Bytes are small, compare exactly (`1` is not `true`), and can be passed on without being parsed.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeAlias

import orjson
import xxhash

from edge.engine.types import Json

Section: TypeAlias = Literal["flags", "segments", "extras"]
SECTIONS: tuple[Section, ...] = ("flags", "segments", "extras")


def encode(item: Json) -> bytes:
    # orjson leaves a result in its whole working buffer; what we keep is copied to its true size.
    return bytes(memoryview(orjson.dumps(item)))


@dataclass(frozen=True)
class Document:
    flags: Mapping[str, bytes] = field(default_factory=dict)
    segments: Mapping[str, bytes] = field(default_factory=dict)
    extras: Mapping[str, bytes] = field(default_factory=dict)
    """Whatever else the vendor must remember, such as a salt or tombstones."""

    def section(self, name: Section) -> Mapping[str, bytes]:
        items: Mapping[str, bytes] = getattr(self, name)
        return items

    @cached_property
    def digest(self) -> int:
        """The same for the same items, in any order and on any replica."""
        hasher = xxhash.xxh3_64()
        for name in SECTIONS:
            items = self.section(name)
            for key in sorted(items):
                hasher.update(f"{name}/{key}\0".encode() + items[key])
        return hasher.intdigest()

    def sharing(self, earlier: "Document") -> "Document":
        """The same, but with the earlier one's copy of each item that has not changed."""
        sections = ((self.section(name), earlier.section(name)) for name in SECTIONS)
        shared = Document(
            *(
                {key: old[key] if old.get(key) == it else it for key, it in new.items()}
                for new, old in sections
            )
        )
        vars(shared)["digest"] = self.digest
        return shared

    @staticmethod
    def merged(documents: Iterable["Document"]) -> "Document":
        parts = list(documents)
        if len(parts) == 1:
            return parts[0]
        return Document(
            *(
                {key: item for part in parts for key, item in part.section(name).items()}
                for name in SECTIONS
            )
        )


def differences(old: Mapping[str, bytes], new: Mapping[str, bytes]) -> tuple[list[str], list[str]]:
    """The keys that were added or changed, and those that were removed."""
    return [key for key, item in new.items() if old.get(key) != item], [
        key for key in old if key not in new
    ]


def fragments(items: Mapping[str, bytes]) -> dict[str, orjson.Fragment]:
    """Items in order of key, ready to be written into JSON as they are."""
    return {key: orjson.Fragment(items[key]) for key in sorted(items)}
