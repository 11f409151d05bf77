"""Turns a constraint into a Test, for each of Unleash's 19 operators."""

import operator
import re
import sys
from collections import defaultdict
from collections.abc import Iterable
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
from edge.vendors.operands import compile_search
from edge.vendors.shapes import optional, optional_texts, required
from edge.vendors.unleash import fields

_TEXT_MATCHERS: dict[str, type[Contains | StartsWith | EndsWith]] = {
    "STR_CONTAINS": Contains,
    "STR_STARTS_WITH": StartsWith,
    "STR_ENDS_WITH": EndsWith,
}
_RELATIONS = {
    "NUM_EQ": operator.eq,
    "NUM_GT": operator.gt,
    "NUM_GTE": operator.ge,
    "NUM_LT": operator.lt,
    "NUM_LTE": operator.le,
    "SEMVER_EQ": operator.eq,
    "SEMVER_GT": operator.gt,
    "SEMVER_GTE": operator.ge,
    "SEMVER_LT": operator.lt,
    "SEMVER_LTE": operator.le,
    "DATE_AFTER": operator.gt,
    "DATE_BEFORE": operator.lt,
}

# What \d, \s and \w stand for in Yggdrasil's regular expressions. In RE2 they cover ASCII alone.
_UNICODE_CLASSES = {
    "d": r"\p{Nd}",
    "s": r"\t-\r\x{85}\p{Z}",
    "w": r"\p{L}\p{M}\p{Nd}\p{Nl}\p{Pc}",
}
_ESCAPE_OR_BRACKET = re.compile(
    r"\\."  # An escape, such as \d.
    r"|\[:\^?\w+:\]"  # A POSIX class, such as [:upper:].
    r"|\[\^?\]?"  # An opening bracket. A ] that comes straight after it closes nothing.
    r"|\]",  # A closing bracket.
    re.DOTALL,
)


def lower_constraint(constraint: Json, source: DocumentView) -> Test:
    name = required(constraint, "operator", str)
    case_insensitive = optional(constraint, "caseInsensitive", default=False)
    inverted = optional(constraint, "inverted", default=False)
    operands = _read_operands(constraint, name)

    ignore_case = case_insensitive and (name in _TEXT_MATCHERS or name == "REGEX")
    parse, matcher = _parser_and_matcher(name, operands, ignore_case=ignore_case, source=source)

    negate = inverted
    if name == "NOT_IN":
        negate = not inverted

    wording = name
    if inverted:
        wording = f"not {wording}"
    if ignore_case:
        wording = f"{wording} (any case)"

    return Test(
        attribute=fields.constraint_field(required(constraint, "contextName", str)),
        parse=parse,
        matcher=matcher,
        operator=sys.intern(wording),
        operands=operands,
        negate=negate,
        # Inversion comes last, so a negated constraint holds for a field that is missing.
        otherwise=negate,
    )


def _read_operands(constraint: Json, name: str) -> tuple[str, ...]:
    if name == "REGEX":
        return (optional(constraint, "value", ""),)
    if name in _RELATIONS:
        return (required(constraint, "value", str),)
    return optional_texts(constraint, "values")


def _parser_and_matcher(
    name: str, operands: tuple[str, ...], *, ignore_case: bool, source: DocumentView
) -> tuple[Parser, Matcher]:
    if name in ("IN", "NOT_IN"):
        return fields.parse_text, OneOf(frozenset(operands))

    if name in _RELATIONS:
        (operand,) = operands
        return _comparison(name, operand.strip(" \t"))

    if name == "REGEX":
        (pattern,) = operands
        search = compile_search(_with_unicode_classes(pattern), ignore_case=ignore_case)
        if search is None:
            source.report("has a REGEX that is not valid RE2, and so matches nothing")
            return fields.parse_text, NOTHING
        return fields.parse_text, Predicate(search)

    if name not in _TEXT_MATCHERS and name != "IN_CIDR":
        raise ValueError(f"the operator {name!r} is unknown")
    if not operands:
        raise ValueError(f"{name} has no values")

    if name == "IN_CIDR":
        return fields.parse_address, network_matcher(operands)

    text_matcher = _TEXT_MATCHERS[name]
    if ignore_case:
        lowercase_operands = tuple(operand.lower() for operand in operands)
        return fields.parse_lowercase, text_matcher(lowercase_operands)
    return fields.parse_text, text_matcher(operands)


def _comparison(name: str, operand: str) -> tuple[Parser, Matcher]:
    """As in Yggdrasil, the operand's form picks the type, whatever the operator's name says."""
    relation = _RELATIONS[name]

    for parse in (fields.parse_date, fields.parse_version):
        parsed = parse(operand)
        if parsed is not None:
            (bound,) = parsed
            return parse, Compare(relation, bound)

    number = fields.finite_number(operand)
    if number is None:
        raise ValueError(
            f"the value of {name} is not a number, a version, or a date with time and zone"
        )

    def nearly_equals(value: float) -> bool:
        return abs(value - number) < sys.float_info.epsilon

    if relation is operator.eq:
        return fields.parse_number, Predicate(nearly_equals)
    return fields.parse_number, Compare(relation, number)


def network_matcher(networks: Iterable[str]) -> Predicate:
    """Matches an address in any of the networks. An entry that cannot be read is skipped."""
    # Networks of one IP version and size share a set, so that one lookup tests them all.
    prefixes_by_size: defaultdict[tuple[int, int], set[int]] = defaultdict(set)
    for text in networks:
        try:
            network = ip_network(text, strict=False)
        except ValueError:
            continue
        host_bits = network.max_prefixlen - network.prefixlen
        prefix = int(network.network_address) >> host_bits
        prefixes_by_size[network.version, host_bits].add(prefix)

    def contains(address: IPv4Address | IPv6Address) -> bool:
        for (ip_version, host_bits), prefixes in prefixes_by_size.items():
            if ip_version == address.version and int(address) >> host_bits in prefixes:
                return True
        return False

    return Predicate(contains)


def _with_unicode_classes(pattern: str) -> str:
    r"""The pattern, with \d, \s, \w and their negations spelled out to cover Unicode."""
    in_brackets = False

    def rewrite(found: re.Match[str]) -> str:
        nonlocal in_brackets
        part = found.group()
        if part.startswith("\\"):
            return _unicode_escape(part, in_brackets=in_brackets)

        is_posix_class = part.endswith(":]")
        if not is_posix_class:
            in_brackets = part.startswith("[")
        return part

    return _ESCAPE_OR_BRACKET.sub(rewrite, pattern)


def _unicode_escape(escape: str, *, in_brackets: bool) -> str:
    if escape == r"\D":
        return r"\P{Nd}"

    letter = escape.removeprefix("\\")
    members = _UNICODE_CLASSES.get(letter.lower())
    if members is None:
        return escape

    is_negated = letter.isupper()
    if in_brackets and is_negated:
        # RE2 cannot nest a negated class in another, so \S and \W stay as they are.
        return escape
    if in_brackets:
        return members
    if is_negated:
        return f"[^{members}]"
    return f"[{members}]"
