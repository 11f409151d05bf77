"""A vendor's data, cut into items that are kept as JSON bytes.

Bytes are small, compare exactly (`1` is not `true`), and can be passed on without being parsed.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, TypeAlias

import xxhash

from edge.engine.override import Override

Section: TypeAlias = Literal["flags", "segments", "extras"]
SECTIONS: tuple[Section, ...] = ("flags", "segments", "extras")


@dataclass(frozen=True)
class Document:
    """One version of an environment's flags and segments, each in the vendor's own JSON."""

    flags: Mapping[str, bytes] = field(default_factory=dict)
    segments: Mapping[str, bytes] = field(default_factory=dict)
    extras: Mapping[str, bytes] = field(default_factory=dict)
    """Whatever else the vendor must remember, such as a salt, or the versions of deleted items."""

    # Only a document that is served has these two. Neither is ever stored.
    overrides: Mapping[str, Override] = field(default_factory=dict)
    """Those that are written into its flags, by flag."""
    vendor_flags: Mapping[str, bytes] = field(default_factory=dict)
    """The vendor's own version of each flag that has been rewritten."""

    @property
    def vendors(self) -> "Document":
        """The document as the vendor gave it."""
        return self._without_overrides if self.vendor_flags else self

    @cached_property
    def _without_overrides(self) -> "Document":
        return Document({**self.flags, **self.vendor_flags}, self.segments, self.extras)

    def with_flags(self, rewritten: Mapping[str, bytes]) -> "Document":
        """With these in place of the vendor's own, which it keeps."""
        vendor_flags = {name: self.flags[name] for name in rewritten} | dict(self.vendor_flags)
        return replace(self, flags={**self.flags, **rewritten}, vendor_flags=vendor_flags)

    def section(self, name: Section) -> Mapping[str, bytes]:
        items: Mapping[str, bytes] = getattr(self, name)
        return items

    @cached_property
    def digest(self) -> int:
        """A hash that is the same for the same items, in any order and on any replica."""
        hasher = xxhash.xxh3_64()
        for name in SECTIONS:
            items = self.section(name)
            for key in sorted(items):
                hasher.update(f"{name}/{key}\0".encode())
                hasher.update(items[key])

        for key in sorted(self.vendor_flags):
            hasher.update(self.vendor_flags[key])
        for key in sorted(self.overrides):
            hasher.update(f"{key}\0".encode() + self.overrides[key].text)
        return hasher.intdigest()

    @cached_property
    def digest_without_extras(self) -> int:
        """Replicas with the same flags may differ in their extras, by what each has seen go."""
        if not self.extras and not self.vendor_flags:
            return self.digest
        return Document(self.flags, self.segments).digest

    @cached_property
    def size(self) -> int:
        """The bytes of all its items."""
        return sum(sum(map(len, self.section(name).values())) for name in SECTIONS)

    def bytes_not_in(self, other: "Document") -> int:
        """The bytes of the items that the other document lacks, or has in another version."""
        total = 0
        for name in SECTIONS:
            items = self.section(name)
            changed, _ = differences(other.section(name), items)
            total += sum(len(items[key]) for key in changed)
        return total

    def reusing_items_of(self, earlier: "Document") -> "Document":
        """An equal document that uses the earlier one's copy of each unchanged item.

        What was built from the earlier document still holds those copies, so this saves memory.
        """
        shared = replace(
            self,
            flags=_reuse_unchanged(earlier.flags, self.flags),
            segments=_reuse_unchanged(earlier.segments, self.segments),
            extras=_reuse_unchanged(earlier.extras, self.extras),
        )

        # Fill in the cached property, so that the same items are not hashed again.
        vars(shared)["digest"] = self.digest
        return shared

    @staticmethod
    def merged(documents: Iterable["Document"]) -> "Document":
        """All the documents' items in one. Where two have the same key, the later one wins."""
        parts = list(documents)
        if len(parts) == 1:
            return parts[0]

        flags: dict[str, bytes] = {}
        segments: dict[str, bytes] = {}
        extras: dict[str, bytes] = {}
        for part in parts:
            flags.update(part.flags)
            segments.update(part.segments)
            extras.update(part.extras)
        return Document(flags=flags, segments=segments, extras=extras)


def _reuse_unchanged(old: Mapping[str, bytes], new: Mapping[str, bytes]) -> dict[str, bytes]:
    items = {}
    for key, item in new.items():
        if old.get(key) == item:
            items[key] = old[key]
        else:
            items[key] = item
    return items


def differences(old: Mapping[str, bytes], new: Mapping[str, bytes]) -> tuple[list[str], list[str]]:
    """The keys that were added or changed, and those that were removed."""
    changed = [key for key, item in new.items() if old.get(key) != item]
    removed = [key for key in old if key not in new]
    return changed, removed
