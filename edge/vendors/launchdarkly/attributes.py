"""Reads a context's attributes, and hashes them into buckets.

A context has a member for each of its kinds, such as "user" or "org". A path is a member's kind,
followed by the names that lead to one of its attributes: ("user", "address", "city").
"""

import re
import struct
from dataclasses import replace
from typing import Literal

from edge.dialects.launchdarkly import SECONDARY, USER
from edge.engine.matchers import OneOf
from edge.engine.tree import Attribute, Bucket, Test
from edge.engine.types import Context, Json
from edge.vendors.operands import sha1_prefix_hash
from edge.vendors.shapes import optional

_HASH_BITS = 60
BUCKET_SCALE = 2**_HASH_BITS
_bucket_hash = sha1_prefix_hash(_HASH_BITS)

# Weights are in thousandths of a percent.
_FULL_WEIGHT = 100_000
_INT64_LIMIT = 2**63

# In a reference, ~0 stands for ~ and ~1 for /. There is no other escape.
_INVALID_ESCAPE = re.compile("~(?![01])")

CONTEXT_KINDS = Attribute("kind", lambda context, _path: list(context.attributes))
"""The attribute "kind", which reads as the kinds of all the context's members."""


class MalformedError(ValueError):
    """Evaluation that reaches this part of a flag gives MALFORMED_FLAG."""


def parse_reference(kind: str, reference: str) -> tuple[str, ...]:
    """The path for an attribute reference, such as "email" or "/address/city".

    Where no kind is stated, the reference is one plain name, even if it starts with a slash.
    """
    if not reference:
        raise MalformedError("an attribute reference is empty")
    if not kind or not reference.startswith("/"):
        return (kind or USER, reference)

    escaped_names = reference.removeprefix("/").split("/")
    if "" in escaped_names or _INVALID_ESCAPE.search(reference):
        raise MalformedError(f"the attribute reference {reference!r} is not valid")

    names = [name.replace("~1", "/").replace("~0", "~") for name in escaped_names]
    return (kind, *names)


def attribute_at(path: tuple[str, ...]) -> Attribute:
    return Attribute(_display_name(path), _read_path, path)


def _display_name(path: tuple[str, ...]) -> str:
    kind, *names = path
    return kind + "." + "/".join(names)


def _read_path(context: Context, path: tuple[str, ...]) -> Json:
    value: Json = context.attributes
    for name in path:
        if type(value) is not dict:
            return None
        value = value.get(name)
    return value


def key_is_one_of(kind: str, keys: tuple[str, ...]) -> Test:
    return Test(
        attribute=attribute_at((kind or USER, "key")),
        parse=_parse_key,
        matcher=OneOf(frozenset(keys)),
        operator="in",
        operands=keys,
    )


def has_member(kind: str) -> Test:
    """A test that the context has a member of this kind. Every member has a key."""
    return replace(key_is_one_of(kind, ()), operator="is present", negate=True)


def is_in_stored_list(
    kind: str, list_name: Literal["included", "excluded"], segment_id: str
) -> Test:
    """A test that a big segment has the key of this kind among its included or excluded ones."""
    kind = kind or USER
    return Test(
        attribute=Attribute(f"{kind}.{list_name}_in", _read_stored_list, (kind, list_name)),
        parse=tuple,
        matcher=OneOf(frozenset({segment_id})),
        operator="has",
        operands=(segment_id,),
        is_opaque=True,
    )


def _read_stored_list(context: Context, path: tuple[str, str]) -> list[str] | None:
    """The ids of the big segments that have the member's key in that list."""
    kind, list_name = path
    key = _read_path(context, (kind, "key"))
    if key is None or key not in context.memberships.by_key:
        return None
    return list(getattr(context.memberships.by_key[key], list_name))


def _parse_key(key: str) -> tuple[str]:
    return (key,)


def bucket(prefix: str, kind: str, rollout: Json, *, experiment: bool = False) -> Bucket:
    """The bucket for a rollout, or for a segment's weighted rule. `prefix` salts the hash."""
    if experiment:
        # An experiment always hashes the key, which is missing only if the whole member is.
        # Such a context is not in the experiment, so it gets a place of its own below 0.
        reference = "key"
        read = _read_bucket_key
        place_if_missing = -1
    else:
        reference = optional(rollout, "bucketBy", "") or "key"
        read = _read_bucket_key_with_secondary
        place_if_missing = 0

    path = parse_reference(kind, reference)
    return Bucket(
        attribute=Attribute(_display_name(path), read, path),
        hash=_bucket_hash,
        salt=f"{prefix}.".encode(),
        seed=0,
        scale=BUCKET_SCALE,
        missing=place_if_missing,
    )


def _read_bucket_key(context: Context, path: tuple[str, ...]) -> bytes | None:
    """The bytes to hash. Only strings and whole numbers have any."""
    value = _read_path(context, path)
    if type(value) is str:
        return value.encode()
    if type(value) in (int, float) and value == int(value) and abs(value) < _INT64_LIMIT:
        # Go reads every JSON number as a float, which rounds the largest integers.
        return b"%d" % float(value)
    return None


def _read_bucket_key_with_secondary(context: Context, path: tuple[str, ...]) -> bytes | None:
    """The bytes to hash, followed by the `secondary` key that a legacy user may have."""
    bucket_key = _read_bucket_key(context, path)
    if bucket_key is None:
        return None

    kind = path[0]
    member = context.attributes[kind]
    if SECONDARY not in member:
        return bucket_key
    return b"%b.%b" % (bucket_key, member[SECONDARY].encode())


def bucket_bounds(weights: list[int]) -> list[int]:
    """For each weight, the hash at which its share of the buckets ends.

    Go sums the weights, and compares a hash with the sum, in 32-bit floats. These bounds are
    whole numbers that give the same answers, so no request has to round anything.
    """
    bounds = []
    total = 0.0
    bound = 0

    for weight in weights:
        share = _to_float32(_to_float32(weight) / _FULL_WEIGHT)
        total = _to_float32(total + share)
        if total > 0:
            # Hashes from halfway between two floats upwards round to the higher one.
            halfway = (total + _previous_float32(total)) / 2
            # A negative weight must not move the bound back.
            bound = max(bound, int(halfway * BUCKET_SCALE))
        bounds.append(bound)

    return bounds


def _to_float32(value: float) -> float:
    (rounded,) = struct.unpack("f", struct.pack("f", value))
    return float(rounded)


def _previous_float32(value: float) -> float:
    """The largest 32-bit float below this positive one."""
    (bits,) = struct.unpack("I", struct.pack("f", value))
    (previous,) = struct.unpack("f", struct.pack("I", bits - 1))
    return float(previous)
