"""How Unleash reads a context's fields, which are all text, and hashes them into buckets."""

import math
import re
import time
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address

from mmh3 import mmh3_32_uintdigest as murmur

from edge.dialects.javascript import as_text
from edge.engine.tree import Attribute, Bucket
from edge.engine.types import Context
from edge.vendors.operands import VersionKey, instant, version_key

ROLLOUT_SEED = 0
VARIANT_SEED = 86028157

_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE
)
_DATE = re.compile(
    r"\s*(\d{4})-(\d\d?)-(\d\d?)[T ](\d\d?):(\d\d?):(\d\d?)(?:\.(\d+))?\s*(?:Z|UTC|([+-])(\d\d):?(\d\d))\s*",
    re.ASCII | re.IGNORECASE,
)


def field(name: str) -> Attribute:
    return Attribute(name, _time_or_now if name == "currentTime" else _text, name)


def given_field(name: str) -> Attribute:
    return Attribute(name, _text, name)


def _text(context: Context, name: str) -> str | None:
    value = context.attributes.get(name)
    return value if value is None or type(value) is str else as_text(value)


def _time_or_now(context: Context, name: str) -> str:
    given = _text(context, name)
    return _iso_time(int(context.now)) if given is None else given


@lru_cache(maxsize=1)
def _iso_time(seconds: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def plain(text: str) -> tuple[str]:
    return (text,)


def folded(text: str) -> tuple[str]:
    return (text.lower(),)


def number(text: str) -> tuple[float] | None:
    return (float(text),) if _NUMBER.fullmatch(text) else None


def date(text: str) -> tuple[int] | None:
    parsed = instant(_DATE.fullmatch(text))
    return None if parsed is None else (parsed,)


def version(text: str) -> tuple[VersionKey] | None:
    parsed = version_key(text)
    return None if parsed is None else (parsed,)


def address(text: str) -> tuple[IPv4Address | IPv6Address] | None:
    try:
        return None if "%" in text else (ip_address(text),)
    except ValueError:
        return None


def finite_number(text: str) -> tuple[float] | None:
    parsed = number(text)
    return parsed if parsed and math.isfinite(parsed[0]) else None


def rollout_bucket(group: str, stickiness: str) -> Bucket:
    return _bucket(group, _sticky(stickiness, or_random=False), ROLLOUT_SEED, 100)


def variant_bucket(group: str, stickiness: str, total_weight: int) -> Bucket:
    return _bucket(group, _sticky(stickiness, or_random=True), VARIANT_SEED, total_weight)


def _sticky(stickiness: str, *, or_random: bool) -> Attribute:
    if stickiness == "default":
        return Attribute(
            "userId, else sessionId, else random", _first_id, ("userId", "sessionId", None)
        )
    if stickiness == "random":
        return Attribute("random", _first_id, (None,))
    return Attribute(stickiness, _first_id, (stickiness, None) if or_random else (stickiness,))


def _first_id(context: Context, names: tuple[str | None, ...]) -> bytes | None:
    for name in names:
        found = repr(context.draw) if name is None else _text(context, name)
        if found is not None:
            return found.encode()
    return None


def _bucket(group: str, attribute: Attribute, seed: int, scale: int) -> Bucket:
    # Unleash counts buckets from 1 and compares with <=; from 0 with < is the same.
    return Bucket(attribute, murmur, f"{group}:".encode(), seed, scale)
