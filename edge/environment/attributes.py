"""An environment's own settings for attributes: other names, types, defaults and the clock."""

import math
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime

from edge.config.model import AttributeSettings
from edge.dialects.base import Dialect
from edge.dialects.javascript import as_text
from edge.engine.types import Attributes, Json

# As seconds this is the year 5138, and as milliseconds 1973.
_LEAST_MILLISECONDS = 1e11
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}


def adjust(
    attributes: Attributes,
    sent: Attributes,
    settings: Mapping[str, AttributeSettings],
    dialect: Dialect,
    now: float,
) -> None:
    """Changes `attributes`, which are in the vendor's form. `sent` are the caller's, under its own names."""
    subject = dialect.subject(attributes)
    given = {**subject, **sent}
    for name, setting in settings.items():
        value: Json = now if setting.clock else setting.value
        if value is None and setting.source:
            value = given.get(setting.source)
        if value is None:
            value = subject.get(name)
        if value is None or value == "":
            value = value if setting.default is None else setting.default
        if value is not None:
            subject[name] = _typed(value, "date" if setting.clock else setting.type, dialect)


def _typed(value: Json, kind: str | None, dialect: Dialect) -> Json:
    """A value that is not of the type stays as it is, and so matches no rule that needs the type."""
    text = as_text(value).strip() if kind else ""
    with suppress(ValueError, OverflowError, OSError):
        match kind:
            case "text":
                return as_text(value)
            case "boolean":
                return _BOOLEANS.get(text.lower(), value)
            case "number":
                return _number(text)
            case "date":
                return dialect.date(_seconds(text))
    return value


def _number(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError
    return number


def _seconds(text: str) -> float:
    try:
        number = _number(text)
    except ValueError:
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return number / 1000 if abs(number) >= _LEAST_MILLISECONDS else number
