"""LaunchDarkly's operators.

A clause holds if any of the attribute's values matches any of the clause's operands. Both are
parsed in the same way, and a value of the wrong type is simply no match.
"""

import operator
import re
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeAlias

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
from edge.engine.tree import Parser
from edge.engine.types import Json
from edge.vendors.operands import VersionKey, compile_search, unix_nanoseconds, version_key

_RFC_3339 = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)"  # The date.
    r"T(\d\d?):(\d\d):(\d\d)(?:\.(\d{1,9}))?"  # The time.
    r"(?:Z|([+-])(\d\d):(\d\d))",  # The zone.
    re.ASCII | re.IGNORECASE,
)
_NANOSECONDS_PER_MILLISECOND = 1_000_000

# A version's numbers, up to its pre-release or build.
_VERSION_CORE = re.compile(r"[^+-]*")

_BuildMatcher: TypeAlias = Callable[[list[Any]], Matcher]


class _Operator(NamedTuple):
    parse: Parser
    build: _BuildMatcher
    """Makes the matcher from the parsed operands, of which there is at least one."""


def parser_and_matcher(name: str, operands: list[Json]) -> tuple[Parser, Matcher]:
    """The matcher is NOTHING for an unknown operator, or if no operand suits it."""
    if name not in _OPERATORS:
        return _parse_scalars, NOTHING

    parse, build = _OPERATORS[name]
    usable_operands = parse(operands)
    if not usable_operands:
        return parse, NOTHING
    return parse, build(list(usable_operands))


def _parser_for(convert: Callable[[Json], Any]) -> Parser:
    """A parser that converts one value, or each in an array, and drops those that give None."""

    def parse(raw: Json) -> list[Any]:
        if type(raw) is list:
            return [value for value in map(convert, raw) if value is not None]

        value = convert(raw)
        if value is None:
            return []
        return [value]

    return parse


def _to_scalar(value: Json) -> Hashable:
    if type(value) is bool:
        # A boolean is tagged, because in Python True equals 1.
        return ("bool", value)
    if type(value) is str:
        return value
    if type(value) in (int, float):
        return float(value)
    return None


def _to_text(value: Json) -> str | None:
    if type(value) is str:
        return value
    return None


def _to_number(value: Json) -> float | None:
    if type(value) in (int, float):
        return float(value)
    return None


def _to_instant(value: Json) -> int | None:
    """Unix nanoseconds, from RFC 3339 text or from a number of Unix milliseconds."""
    if type(value) is str:
        return unix_nanoseconds(_RFC_3339.fullmatch(value))
    if type(value) in (int, float):
        return int(value) * _NANOSECONDS_PER_MILLISECOND
    return None


def _to_version(value: Json) -> VersionKey | None:
    """A version may leave out its minor and patch numbers: "2-rc" means "2.0.0-rc"."""
    if type(value) is not str:
        return None
    found = _VERSION_CORE.match(value)
    if found is None:
        return None

    core = found.group()
    missing_numbers = 2 - core.count(".")
    suffix = value[found.end() :]
    return version_key(core + ".0" * missing_numbers + suffix)


_parse_scalars = _parser_for(_to_scalar)
_parse_texts = _parser_for(_to_text)
_parse_numbers = _parser_for(_to_number)
_parse_instants = _parser_for(_to_instant)
_parse_versions = _parser_for(_to_version)


def _one_of(operands: list[Hashable]) -> Matcher:
    return OneOf(frozenset(operands))


def _any_pattern(patterns: list[str]) -> Matcher:
    searches = []
    for pattern in patterns:
        search = compile_search(pattern)
        if search is not None:
            searches.append(search)
    if not searches:
        return NOTHING

    def matches(text: str) -> bool:
        return any(search(text) for search in searches)

    return Predicate(matches, passes=len(searches))


def _below_any(relation: Callable[[Any, Any], bool]) -> _BuildMatcher:
    """A value is below one of the operands exactly when it is below the highest."""
    return lambda operands: Compare(relation, max(operands))


def _above_any(relation: Callable[[Any, Any], bool]) -> _BuildMatcher:
    """A value is above one of the operands exactly when it is above the lowest."""
    return lambda operands: Compare(relation, min(operands))


_OPERATORS = {
    "in": _Operator(_parse_scalars, _one_of),
    "startsWith": _Operator(_parse_texts, lambda texts: StartsWith(tuple(texts))),
    "endsWith": _Operator(_parse_texts, lambda texts: EndsWith(tuple(texts))),
    "contains": _Operator(_parse_texts, lambda texts: Contains(tuple(texts))),
    "matches": _Operator(_parse_texts, _any_pattern),
    "lessThan": _Operator(_parse_numbers, _below_any(operator.lt)),
    "lessThanOrEqual": _Operator(_parse_numbers, _below_any(operator.le)),
    "greaterThan": _Operator(_parse_numbers, _above_any(operator.gt)),
    "greaterThanOrEqual": _Operator(_parse_numbers, _above_any(operator.ge)),
    "before": _Operator(_parse_instants, _below_any(operator.lt)),
    "after": _Operator(_parse_instants, _above_any(operator.gt)),
    "semVerEqual": _Operator(_parse_versions, _one_of),
    "semVerLessThan": _Operator(_parse_versions, _below_any(operator.lt)),
    "semVerGreaterThan": _Operator(_parse_versions, _above_any(operator.gt)),
}
