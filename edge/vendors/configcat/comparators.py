"""ConfigCat's 36 comparators."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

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
from edge.vendors.shapes import required, texts


@dataclass(frozen=True)
class _Comparator:
    name: str
    member: str
    """Where the operand is: `s` for text, `d` for a number, `l` for a list."""
    parse: Parser
    build: Callable[[tuple[Any, ...], Callable[[], bytes]], Matcher | None]
    """From the operands and a way to get the salt. None means no match, negated or not."""
    negate: bool = False


def _one_of(operands: tuple[Any, ...], _: object) -> Matcher:
    return OneOf(frozenset(operands))


def _hashed(operands: tuple[str, ...], get_salt: Callable[[], bytes]) -> Matcher:
    hashes, salt = frozenset(operands), get_salt()
    return Predicate(lambda text: sha256(text.encode() + salt).hexdigest() in hashes)


def _hashed_part(
    cut: Callable[[bytes, int], bytes],
) -> Callable[[tuple[str, ...], Callable[[], bytes]], Matcher]:
    def build(operands: tuple[str, ...], get_salt: Callable[[], bytes]) -> Matcher:
        salt = get_salt()
        by_size: dict[int, set[str]] = {}
        for operand in operands:
            size, _, digest = operand.partition("_")
            if not size.strip().isdecimal() or not digest:
                raise ValueError("a hashed value is not of the form <length>_<hash>")
            by_size.setdefault(int(size), set()).add(digest)

        def matches(text: str) -> bool:
            data = text.encode()
            return any(
                size <= len(data) and sha256(cut(data, size) + salt).hexdigest() in hashes
                for size, hashes in by_size.items()
            )

        return Predicate(matches)

    return build


def _versions(operands: tuple[str, ...], _: object) -> Matcher | None:
    parsed = [user.version(operand) for operand in operands if operand]
    return OneOf(frozenset(it[0] for it in parsed if it)) if all(parsed) else None


def _compared(
    parse: Parser, relation: Callable[[Any, Any], bool]
) -> Callable[[tuple[Any, ...], object], Matcher | None]:
    return lambda operands, _: (
        Compare(relation, bound[0]) if (bound := parse(operands[0])) else None
    )


_WITH_NEGATION: list[tuple[int, str, str, Parser, Any]] = [
    (0, "IS ONE OF", "l", user.text, _one_of),
    (2, "CONTAINS ANY OF", "l", user.text, lambda operands, _: Contains(operands)),
    (4, "IS ONE OF (semver)", "l", user.version, _versions),
    (10, "=", "d", user.number, _compared(user.number, operator.eq)),
    (16, "IS ONE OF (hashed)", "l", user.text, _hashed),
    (20, "EQUALS (hashed)", "s", user.text, _hashed),
    (
        22,
        "STARTS WITH ANY OF (hashed)",
        "l",
        user.text,
        _hashed_part(lambda data, size: data[:size]),
    ),
    (
        24,
        "ENDS WITH ANY OF (hashed)",
        "l",
        user.text,
        _hashed_part(lambda data, size: data[len(data) - size :]),
    ),
    (26, "ARRAY CONTAINS ANY OF (hashed)", "l", user.array, _hashed),
    (28, "EQUALS", "s", user.text, _one_of),
    (30, "STARTS WITH ANY OF", "l", user.text, lambda operands, _: StartsWith(operands)),
    (32, "ENDS WITH ANY OF", "l", user.text, lambda operands, _: EndsWith(operands)),
    (34, "ARRAY CONTAINS ANY OF", "l", user.array, _one_of),
]
_RELATIONS = [("<", operator.lt), ("<=", operator.le), (">", operator.gt), (">=", operator.ge)]

COMPARATORS = {
    **{
        n: _Comparator(name, member, parse, build)
        for n, name, member, parse, build in _WITH_NEGATION
    },
    **{
        n + 1: _Comparator(f"NOT {name}", member, parse, build, True)
        for n, name, member, parse, build in _WITH_NEGATION
    },
    **{
        n: _Comparator(f"{sign} (semver)", "s", user.version, _compared(user.version, it))
        for n, (sign, it) in enumerate(_RELATIONS, 6)
    },
    **{
        n: _Comparator(sign, "d", user.number, _compared(user.number, it))
        for n, (sign, it) in enumerate(_RELATIONS, 12)
    },
    18: _Comparator("BEFORE", "d", user.number, _compared(user.number, operator.lt)),
    19: _Comparator("AFTER", "d", user.number, _compared(user.number, operator.gt)),
}


def lower_condition(
    condition: Json, get_salt: Callable[[], bytes], report: Callable[[str], None]
) -> Test:
    number = required(condition, "c", int)
    if number not in COMPARATORS:
        raise ValueError(f"the comparator {number} is unknown")
    comparator = COMPARATORS[number]
    operands = _operands(condition, comparator.member)
    matcher = comparator.build(operands, get_salt)
    if matcher is None:
        report(f"{comparator.name} never holds, as one of its values is not a version")
    negate = comparator.negate and matcher is not None
    attribute = user.attribute(required(condition, "a", str))
    return Test(attribute, comparator.parse, matcher or NOTHING, comparator.name, operands, negate)


def _operands(condition: Json, member: str) -> tuple[Any, ...]:
    if member == "d":
        if type(condition.get("d")) not in (int, float):
            raise TypeError("a comparison value is not a number")
        return (condition["d"],)
    if member == "s":
        return (required(condition, "s", str),)
    required(condition, "l", list)
    return texts(condition, "l")
