"""Turns a condition on a user into a Test, for each of ConfigCat's 36 comparators.

A condition names its attribute in `a`, and gives its comparator's number in `c`.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Any, TypeAlias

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
from edge.vendors.configcat import user
from edge.vendors.configcat.user import parse_array, parse_number, parse_text, parse_version
from edge.vendors.operands import VersionKey
from edge.vendors.shapes import optional_texts, required

# The member of a condition that holds its operand, for each type of operand.
_TEXT = "s"
_NUMBER = "d"
_LIST = "l"

_Operands: TypeAlias = tuple[Any, ...]
_GetSalt: TypeAlias = Callable[[], bytes]
"""A function, because a config without a salt is at fault only where a comparator needs one."""


@dataclass(frozen=True)
class _Comparator:
    name: str
    member: str
    """Where the operand is: _TEXT, _NUMBER or _LIST."""
    parse: Parser
    build: Callable[[_Operands, _GetSalt], Matcher | None]
    """Makes the matcher. None means that the condition never holds, negated or not."""
    negate: bool = False


def lower_condition(condition: Json, get_salt: _GetSalt, report: Callable[[str], None]) -> Test:
    number = required(condition, "c", int)
    if number not in COMPARATORS:
        raise ValueError(f"the comparator {number} is unknown")
    comparator = COMPARATORS[number]

    operands = _read_operands(condition, comparator.member)
    matcher = comparator.build(operands, get_salt)
    negate = comparator.negate
    if matcher is None:
        report(f"{comparator.name} never holds, as one of its values is not a version")
        matcher = NOTHING
        negate = False

    return Test(
        attribute=user.attribute(required(condition, "a", str)),
        parse=comparator.parse,
        matcher=matcher,
        operator=comparator.name,
        operands=operands,
        negate=negate,
        is_opaque=comparator.build in (_one_of_hashed, _starts_with_hashed, _ends_with_hashed),
    )


def _read_operands(condition: Json, member: str) -> _Operands:
    if member == _NUMBER:
        number = condition.get(_NUMBER)
        if type(number) not in (int, float):
            raise TypeError("a comparison value is not a number")
        return (number,)

    if member == _TEXT:
        return (required(condition, _TEXT, str),)

    required(condition, _LIST, list)
    return optional_texts(condition, _LIST)


def _one_of(operands: _Operands, _get_salt: _GetSalt) -> Matcher:
    return OneOf(frozenset(operands))


def _contains(operands: _Operands, _get_salt: _GetSalt) -> Matcher:
    return Contains(operands)


def _starts_with(operands: _Operands, _get_salt: _GetSalt) -> Matcher:
    return StartsWith(operands)


def _ends_with(operands: _Operands, _get_salt: _GetSalt) -> Matcher:
    return EndsWith(operands)


def _one_of_versions(operands: _Operands, _get_salt: _GetSalt) -> Matcher | None:
    versions: list[VersionKey] = []
    for operand in operands:
        if not operand:
            continue
        parsed = parse_version(operand)
        if parsed is None:
            return None
        versions.extend(parsed)

    return OneOf(frozenset(versions))


def _one_of_hashed(operands: _Operands, get_salt: _GetSalt) -> Matcher:
    hashes = frozenset(operands)
    salt = get_salt()

    def matches(text: str) -> bool:
        return sha256(text.encode() + salt).hexdigest() in hashes

    return Predicate(matches)


def _starts_with_hashed(operands: _Operands, get_salt: _GetSalt) -> Matcher:
    return _hashed_part(operands, get_salt(), cut=lambda data, length: data[:length])


def _ends_with_hashed(operands: _Operands, get_salt: _GetSalt) -> Matcher:
    return _hashed_part(operands, get_salt(), cut=lambda data, length: data[len(data) - length :])


def _hashed_part(operands: _Operands, salt: bytes, cut: Callable[[bytes, int], bytes]) -> Matcher:
    """Matches a hashed prefix or suffix. Each operand says how many bytes were hashed."""
    hashes_by_length: dict[int, set[str]] = {}
    for operand in operands:
        length, _, digest = operand.partition("_")
        if not length.strip().isdecimal() or not digest:
            raise ValueError("a hashed value is not of the form <length>_<hash>")
        hashes_by_length.setdefault(int(length), set()).add(digest)

    def matches(text: str) -> bool:
        data = text.encode()
        for length, hashes in hashes_by_length.items():
            if length <= len(data) and sha256(cut(data, length) + salt).hexdigest() in hashes:
                return True
        return False

    return Predicate(matches, passes=len(hashes_by_length))


def _comparison(
    name: str, relation: Callable[[Any, Any], bool], *, member: str, parse: Parser
) -> _Comparator:
    def build(operands: _Operands, _get_salt: _GetSalt) -> Matcher | None:
        (operand,) = operands
        parsed = parse(operand)
        if not parsed:
            return None
        (bound,) = parsed
        return Compare(relation, bound)

    return _Comparator(name, member=member, parse=parse, build=build)


_NEGATABLE = {
    0: _Comparator("IS ONE OF", member=_LIST, parse=parse_text, build=_one_of),
    2: _Comparator("CONTAINS ANY OF", member=_LIST, parse=parse_text, build=_contains),
    4: _Comparator("IS ONE OF (semver)", member=_LIST, parse=parse_version, build=_one_of_versions),
    10: _comparison("=", operator.eq, member=_NUMBER, parse=parse_number),
    16: _Comparator("IS ONE OF (hashed)", member=_LIST, parse=parse_text, build=_one_of_hashed),
    20: _Comparator("EQUALS (hashed)", member=_TEXT, parse=parse_text, build=_one_of_hashed),
    22: _Comparator(
        "STARTS WITH ANY OF (hashed)", member=_LIST, parse=parse_text, build=_starts_with_hashed
    ),
    24: _Comparator(
        "ENDS WITH ANY OF (hashed)", member=_LIST, parse=parse_text, build=_ends_with_hashed
    ),
    26: _Comparator(
        "ARRAY CONTAINS ANY OF (hashed)", member=_LIST, parse=parse_array, build=_one_of_hashed
    ),
    28: _Comparator("EQUALS", member=_TEXT, parse=parse_text, build=_one_of),
    30: _Comparator("STARTS WITH ANY OF", member=_LIST, parse=parse_text, build=_starts_with),
    32: _Comparator("ENDS WITH ANY OF", member=_LIST, parse=parse_text, build=_ends_with),
    34: _Comparator("ARRAY CONTAINS ANY OF", member=_LIST, parse=parse_array, build=_one_of),
}
"""The comparators whose negation has the next number."""

_NOT_NEGATABLE = {
    6: _comparison("< (semver)", operator.lt, member=_TEXT, parse=parse_version),
    7: _comparison("<= (semver)", operator.le, member=_TEXT, parse=parse_version),
    8: _comparison("> (semver)", operator.gt, member=_TEXT, parse=parse_version),
    9: _comparison(">= (semver)", operator.ge, member=_TEXT, parse=parse_version),
    12: _comparison("<", operator.lt, member=_NUMBER, parse=parse_number),
    13: _comparison("<=", operator.le, member=_NUMBER, parse=parse_number),
    14: _comparison(">", operator.gt, member=_NUMBER, parse=parse_number),
    15: _comparison(">=", operator.ge, member=_NUMBER, parse=parse_number),
    18: _comparison("BEFORE", operator.lt, member=_NUMBER, parse=parse_number),
    19: _comparison("AFTER", operator.gt, member=_NUMBER, parse=parse_number),
}

_NEGATIONS = {
    number + 1: replace(comparator, name=f"NOT {comparator.name}", negate=True)
    for number, comparator in _NEGATABLE.items()
}

COMPARATORS = _NEGATABLE | _NEGATIONS | _NOT_NEGATABLE
