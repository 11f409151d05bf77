"""Applies `[environments.attributes]` to a context: names, types, defaults, headers, the clock."""

import math
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime

from edge.config.model import AttributeSettings
from edge.dialects.base import Dialect
from edge.dialects.javascript import as_text
from edge.engine.types import Attributes, Json

# A Unix time from here up is in milliseconds. As seconds it would be past the year 5138.
_LEAST_MILLISECONDS = 1e11
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}


def apply_attribute_settings(
    attributes: Attributes,
    settings: Mapping[str, AttributeSettings],
    *,
    sent: Attributes,
    dialect: Dialect,
    now: float,
    headers: Mapping[str, str] | None = None,
) -> None:
    """Changes `attributes`, which are in `dialect`. `sent` has them under the caller's names.

    `headers` are those that a trusted proxy has set. None is for a context that an operator has
    typed in, which may stand in for them.
    """
    subject = dialect.subject(attributes)
    by_either_name = {**subject, **sent}

    for name, setting in settings.items():
        if setting.header and headers is not None:
            by_either_name[name] = headers.get(setting.header)
            # In every member, or a caller could pick the one in which its own value counts.
            for member in dialect.members(attributes):
                member.pop(name, None)
                if by_either_name[name]:
                    member[name] = converted(by_either_name[name], setting.type, dialect)

    for name, setting in settings.items():
        if setting.clock:
            subject[name] = converted(now, "date", dialect)
            continue

        value: Json = setting.value
        if value is None and setting.source:
            value = by_either_name.get(setting.source)
        if value is None:
            value = subject.get(name)
        if value in (None, "") and setting.default is not None:
            value = setting.default

        if value is not None:
            subject[name] = converted(value, setting.type, dialect)


def converted(value: Json, type_name: str | None, dialect: Dialect) -> Json:
    """A value that does not convert stays as it is, and so matches no rule that needs the type."""
    if type_name is None:
        return value

    text = as_text(value)
    with suppress(ValueError, OverflowError, OSError):
        match type_name:
            case "text":
                return text
            case "boolean":
                return _BOOLEANS.get(text.strip().lower(), value)
            case "number":
                return _finite_number(text.strip())
            case "date":
                return dialect.date(unix_seconds(text.strip()))
    return value


def _finite_number(text: str) -> float:
    number = float(text)
    if not math.isfinite(number):
        raise ValueError
    return number


def unix_seconds(text: str) -> float:
    """Reads Unix seconds or milliseconds, or ISO 8601, which is in UTC if it has no zone."""
    try:
        number = _finite_number(text)
    except ValueError:
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    if abs(number) >= _LEAST_MILLISECONDS:
        return number / 1000
    return number
