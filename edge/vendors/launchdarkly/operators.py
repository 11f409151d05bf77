"""LaunchDarkly's operators. A value of the wrong type is simply no match."""

import operator
import re
from collections.abc import Callable, Hashable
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
from edge.engine.tree import Parser
from edge.engine.types import Json
from edge.vendors.operands import VersionKey, instant, searcher, version_key

_RFC_3339 = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)T(\d\d?):(\d\d):(\d\d)(?:\.(\d{1,9}))?(?:Z|([+-])(\d\d):(\d\d))",
    re.ASCII | re.IGNORECASE,
)
_VERSION_CORE = re.compile(r"[^+-]*")


def _each(convert: Callable[[Json], Any]) -> Parser:
    """Any element of an array may match."""

    def parse(raw: Json) -> list[Any]:
        values = map(convert, raw) if type(raw) is list else (convert(raw),)
        return [value for value in values if value is not None]

    return parse


@_each
def _scalars(value: Json) -> Hashable:
    if type(value) is bool:
        # Python has True equal to 1.
        return ("bool", value)
    return value if type(value) is str else float(value) if type(value) in (int, float) else None


@_each
def _texts(value: Json) -> str | None:
    return value if type(value) is str else None


@_each
def _numbers(value: Json) -> float | None:
    return float(value) if type(value) in (int, float) else None


@_each
def _instants(value: Json) -> int | None:
    if type(value) is str:
        return instant(_RFC_3339.fullmatch(value))
    return int(value) * 1_000_000 if type(value) in (int, float) else None


@_each
def _versions(value: Json) -> VersionKey | None:
    if type(value) is not str or not (core := _VERSION_CORE.match(value)):
        return None
    return version_key(core[0] + ".0" * (2 - core[0].count(".")) + value[core.end() :])


def _any_pattern(patterns: list[str]) -> Matcher:
    searches = [search for pattern in patterns if (search := searcher(pattern))]
    return Predicate(lambda text: any(search(text) for search in searches)) if searches else NOTHING


def _below(relation: Callable[[Any, Any], bool]) -> Callable[[list[Any]], Matcher]:
    return lambda bounds: Compare(relation, max(bounds))


def _above(relation: Callable[[Any, Any], bool]) -> Callable[[list[Any]], Matcher]:
    return lambda bounds: Compare(relation, min(bounds))


OPERATORS: dict[str, tuple[Parser, Callable[[list[Any]], Matcher]]] = {
    "in": (_scalars, lambda values: OneOf(frozenset(values))),
    "startsWith": (_texts, lambda values: StartsWith(tuple(values))),
    "endsWith": (_texts, lambda values: EndsWith(tuple(values))),
    "contains": (_texts, lambda values: Contains(tuple(values))),
    "matches": (_texts, _any_pattern),
    "lessThan": (_numbers, _below(operator.lt)),
    "lessThanOrEqual": (_numbers, _below(operator.le)),
    "greaterThan": (_numbers, _above(operator.gt)),
    "greaterThanOrEqual": (_numbers, _above(operator.ge)),
    "before": (_instants, _below(operator.lt)),
    "after": (_instants, _above(operator.gt)),
    "semVerEqual": (_versions, lambda values: OneOf(frozenset(values))),
    "semVerLessThan": (_versions, _below(operator.lt)),
    "semVerGreaterThan": (_versions, _above(operator.gt)),
}


def matching(name: str, operands: list[Json]) -> tuple[Parser, Matcher]:
    """Gives NOTHING for an unknown operator, or if no operand suits it."""
    if name not in OPERATORS:
        return _scalars, NOTHING
    parse, build = OPERATORS[name]
    usable = list(parse(operands) or ())
    return parse, build(usable) if usable else NOTHING
