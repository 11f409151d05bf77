"""Attribute references, and the buckets that are hashed from them."""

import re
import struct

from edge.dialects.launchdarkly import SECONDARY, USER
from edge.engine.matchers import OneOf
from edge.engine.tree import Attribute, Bucket, Test
from edge.engine.types import Context, Json
from edge.vendors.operands import sha1_prefix
from edge.vendors.shapes import optional

BUCKET_SCALE = 2**60

_sha1 = sha1_prefix(60)

KINDS = Attribute("kind", lambda context, _: list(context.attributes))


class MalformedError(ValueError):
    """Evaluation that reaches this part of a flag gives MALFORMED_FLAG."""


def reference(kind: str, text: str) -> tuple[str, ...]:
    """The member's kind, then the names that lead to the attribute. Paths need a stated kind."""
    if not text:
        raise MalformedError("an attribute reference is empty")
    if not kind or not text.startswith("/"):
        return kind or USER, text
    parts = text[1:].split("/")
    if "" in parts or re.search("~(?![01])", text):
        raise MalformedError(f"the attribute reference {text!r} is not valid")
    return kind, *(part.replace("~1", "/").replace("~0", "~") for part in parts)


def attribute(path: tuple[str, ...]) -> Attribute:
    return Attribute(_name(path), _read, path)


def _name(path: tuple[str, ...]) -> str:
    return f"{path[0]}.{'/'.join(path[1:])}"


def _read(context: Context, path: tuple[str, ...]) -> Json:
    value: Json = context.attributes
    for name in path:
        if type(value) is not dict:
            return None
        value = value.get(name)
    return value


def _itself(key: str) -> tuple[str]:
    return (key,)


def key_among(kind: str, keys: tuple[str, ...]) -> Test:
    return Test(attribute((kind or USER, "key")), _itself, OneOf(frozenset(keys)), "in", keys)


def has_member(kind: str) -> Test:
    return Test(
        attribute((kind or USER, "key")), _itself, OneOf(frozenset()), "is present", (), negate=True
    )


def bucket(prefix: str, kind: str, rollout: Json, *, experiment: bool = False) -> Bucket:
    by = "" if experiment else optional(rollout, "bucketBy", "")
    path = reference(kind, by or "key")
    hashed = Attribute(_name(path), _hashable if experiment else _with_secondary, path)
    # An experiment's key is missing only if its member is, which gets a place of its own below 0.
    return Bucket(
        hashed, _sha1, f"{prefix}.".encode(), 0, BUCKET_SCALE, missing=-1 if experiment else 0
    )


def _hashable(context: Context, path: tuple[str, ...]) -> bytes | None:
    value = _read(context, path)
    if type(value) is str:
        return value.encode()
    if type(value) in (int, float) and value == int(value) and abs(value) < 2**63:
        return b"%d" % float(value)
    return None


def _with_secondary(context: Context, path: tuple[str, ...]) -> bytes | None:
    value = _hashable(context, path)
    if value is None or SECONDARY not in context.attributes[path[0]]:
        return value
    return b"%b.%b" % (value, context.attributes[path[0]][SECONDARY].encode())


def bounds(weights: list[int]) -> list[int]:
    """Running weights as hashes, cut where Go's 32-bit floats would cut them."""
    found = []
    total, highest = 0.0, 0
    for weight in weights:
        total = _float32(total + _float32(_float32(weight) / 100_000))
        if total > 0:
            (bits,) = struct.unpack("I", struct.pack("f", total))
            (below,) = struct.unpack("f", struct.pack("I", bits - 1))
            # Hashes from halfway between two floats upwards round to the higher one.
            highest = max(highest, int((total + below) / 2 * BUCKET_SCALE))
        found.append(highest)
    return found


def _float32(value: float) -> float:
    return float(struct.unpack("f", struct.pack("f", value))[0])
