"""Unleash's 19 operators."""

import operator
import re
import sys
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_network

from edge.engine.lowering import DocumentView
from edge.engine.matchers import (
    NOTHING,
    Compare,
    Contains,
    EndsWith,
    Matcher,
    OneOf,
    Predicate,
    StartsWith,
)
from edge.engine.tree import Parser, Test
from edge.engine.types import Json
from edge.vendors.operands import searcher
from edge.vendors.shapes import optional, required, texts
from edge.vendors.unleash import fields

_TEXT: dict[str, type[Contains | StartsWith | EndsWith]] = {
    "STR_CONTAINS": Contains,
    "STR_STARTS_WITH": StartsWith,
    "STR_ENDS_WITH": EndsWith,
}
_RELATIONS = {
    "EQ": operator.eq,
    "GT": operator.gt,
    "GTE": operator.ge,
    "LT": operator.lt,
    "LTE": operator.le,
}
_ORDERED = {
    **{f"{kind}_{name}": it for kind in ("NUM", "SEMVER") for name, it in _RELATIONS.items()},
    "DATE_AFTER": operator.gt,
    "DATE_BEFORE": operator.lt,
}
# In Yggdrasil's engine these classes cover Unicode; in RE2 they would cover ASCII alone.
_UNICODE_CLASSES = {
    "d": r"\p{Nd}",
    "s": r"\t-\r\x{85}\p{Z}",
    "w": r"\p{L}\p{M}\p{Nd}\p{Nl}\p{Pc}",
}
_PATTERN_PART = re.compile(r"\\.|\[:\^?\w+:\]|\[\^?\]?|\]", re.DOTALL)


def lower_constraint(constraint: Json, source: DocumentView) -> Test:
    name = required(constraint, "operator", str)
    ignore_case = optional(constraint, "caseInsensitive", False) and (
        name in _TEXT or name == "REGEX"
    )
    inverted = optional(constraint, "inverted", False)
    if name in _ORDERED or name == "REGEX":
        operands: tuple[str, ...] = (_value(constraint, name),)
    else:
        operands = texts(constraint, "values")
    parse, matcher = _operator(name, operands, ignore_case, source)
    negate = inverted != (name == "NOT_IN")
    wording = f"{'not ' if inverted else ''}{name}{' (any case)' if ignore_case else ''}"
    attribute = fields.field(required(constraint, "contextName", str))
    # Inversion comes last, so a negated constraint holds for a field that is missing.
    return Test(attribute, parse, matcher, sys.intern(wording), operands, negate, otherwise=negate)


def _value(constraint: Json, name: str) -> str:
    return (
        optional(constraint, "value", "") if name == "REGEX" else required(constraint, "value", str)
    )


def _operator(
    name: str, operands: tuple[str, ...], ignore_case: bool, source: DocumentView
) -> tuple[Parser, Matcher]:
    if name in ("IN", "NOT_IN"):
        return fields.plain, OneOf(frozenset(operands))
    if name in _ORDERED:
        return _comparison(name, operands[0].strip(" \t"))
    if name == "REGEX":
        search = searcher(_with_unicode_classes(operands[0]), ignore_case=ignore_case)
        if search is None:
            source.report("has a REGEX that is not valid RE2, and so matches nothing")
        return fields.plain, Predicate(search) if search else NOTHING
    if name not in _TEXT and name != "IN_CIDR":
        raise ValueError(f"the operator {name!r} is unknown")
    if not operands:
        raise ValueError(f"{name} has no values")
    if name == "IN_CIDR":
        return fields.address, in_networks(operands)
    if ignore_case:
        return fields.folded, _TEXT[name](tuple(operand.lower() for operand in operands))
    return fields.plain, _TEXT[name](operands)


def _comparison(name: str, operand: str) -> tuple[Parser, Matcher]:
    # As in Yggdrasil, the operand's form picks the type, whichever family the operator is of.
    for parse in (fields.date, fields.version):
        if parsed := parse(operand):
            return parse, Compare(_ORDERED[name], parsed[0])
    numeric = fields.finite_number(operand)
    if numeric is None:
        raise ValueError(
            f"the value of {name} is not a number, a version, or a date with time and zone"
        )
    bound = numeric[0]
    if _ORDERED[name] is operator.eq:
        return fields.number, Predicate(lambda value: abs(value - bound) < sys.float_info.epsilon)
    return fields.number, Compare(_ORDERED[name], bound)


def in_networks(networks: Iterable[str]) -> Predicate:
    """Entries that are not an address or a range are passed over."""
    by_size: defaultdict[tuple[int, int], set[int]] = defaultdict(set)
    for text in networks:
        with suppress(ValueError):
            network = ip_network(text, strict=False)
            host_bits = network.max_prefixlen - network.prefixlen
            by_size[network.version, host_bits].add(int(network.network_address) >> host_bits)

    def contains(address: IPv4Address | IPv6Address) -> bool:
        return any(
            family == address.version and int(address) >> host_bits in prefixes
            for (family, host_bits), prefixes in by_size.items()
        )

    return Predicate(contains)


def _with_unicode_classes(pattern: str) -> str:
    in_class = False

    def widen(found: re.Match[str]) -> str:
        nonlocal in_class
        part = found[0]
        if part == "]" or (part[0] == "[" and not part.endswith(":]")):
            in_class = part != "]"
        elif part == r"\D":
            return r"\P{Nd}"
        elif members := _UNICODE_CLASSES.get(part[1:].lower()):
            if not in_class:
                return f"[{'^' if part.isupper() else ''}{members}]"
            if part.islower():
                return members
        return part

    return _PATTERN_PART.sub(widen, pattern)
