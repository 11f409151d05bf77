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

# What this much text costs is the flags' doing, and nearly every caller would pay it.
_ORDINARY_BYTES = 512
# As in `[0,0]`.
_LEAST_BYTES_PER_ENTRY = 2


class Cost(NamedTuple):
    """How often some flags may go through a context."""

    passes: int
    """The times that a value is parsed, looked up or matched."""
    hashes: int

    def surely_cheap_bytes(self) -> int:
        """No context of up to this size is costly, whatever it holds."""
        per_entry = self._nanoseconds(entries=1, size=_LEAST_BYTES_PER_ENTRY)
        return COSTLY_NANOSECONDS * _LEAST_BYTES_PER_ENTRY // max(per_entry, 1)

    def is_high_for(self, attributes: Attributes) -> bool:
        # Counting in JSON is much quicker than a walk, and also finds a list inside a text.
        try:
            text = orjson.dumps(attributes)
        except orjson.JSONEncodeError:
            return True

        # Objects count too, as the kinds of a context's members can be read as a list.
        entries = text.count(b"},")
        lists_start = text.find(b"[")
        if lists_start >= 0:
            entries += text.count(b",", lists_start, text.rfind(b"]"))

        size = max(0, len(text) - _ORDINARY_BYTES)
        return self._nanoseconds(entries=entries, size=size) > COSTLY_NANOSECONDS

    def _nanoseconds(self, *, entries: int, size: int) -> int:
        one_pass = entries * _PASS_OVER_ENTRY_NANOSECONDS + size * _PASS_OVER_BYTE_NANOSECONDS
        one_hash = size * _HASH_OF_BYTE_NANOSECONDS
        return self.passes * one_pass + self.hashes * one_hash
