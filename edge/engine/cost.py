"""Estimates how long a context may take to evaluate, before that is begun.

The time grows with the product of a context's size and the number of tests: each entry of a list
meets each regular expression, and each byte of a key is hashed for each rollout. The figures here
are on the high side. An estimate only decides where the work is done, and never what it gives.
"""

from typing import NamedTuple

import orjson

from edge.engine.types import Attributes

COSTLY_NANOSECONDS = 10_000_000

_PASS_OVER_ENTRY_NANOSECONDS = 4000
_PASS_OVER_BYTE_NANOSECONDS = 20
_HASH_OF_BYTE_NANOSECONDS = 3

# What a context of this size costs is the flags' doing, and nearly every caller would pay it.
_ORDINARY_BYTES = 512
_ORDINARY_ENTRIES = 16


class Cost(NamedTuple):
    """How often some flags may go through a context."""

    passes: int
    """The times that a value is parsed, looked up or matched."""
    hashes: int

    def is_high_for(self, attributes: Attributes) -> bool:
        # Counting in JSON is much quicker than a walk, and also finds a list inside a text.
        try:
            text = orjson.dumps(attributes)
        except orjson.JSONEncodeError:
            return True

        if len(text) <= _ORDINARY_BYTES and text.count(b",") <= _ORDINARY_ENTRIES:
            return False

        # Objects count too, as the kinds of a context's members can be read as a list.
        entries = text.count(b"},")
        lists_start = text.find(b"[")
        if lists_start >= 0:
            entries += text.count(b",", lists_start, text.rfind(b"]"))

        extra_entries = max(0, entries - _ORDINARY_ENTRIES)
        extra_bytes = max(0, len(text) - _ORDINARY_BYTES)
        one_pass = extra_entries * _PASS_OVER_ENTRY_NANOSECONDS
        one_pass += extra_bytes * _PASS_OVER_BYTE_NANOSECONDS
        one_hash = extra_bytes * _HASH_OF_BYTE_NANOSECONDS
        return self.passes * one_pass + self.hashes * one_hash > COSTLY_NANOSECONDS
