"""Applies `[environments.attributes]` to a context: names, types, defaults, claims and so on."""

import math
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime

from edge.config.model import AttributeSettings
from edge.dialects.base import Dialect
from edge.dialects.javascript import as_text
from edge.engine.types import Attributes, Json
from edge.environment.trust import BELIEVED, SERVER_FACTS, Trust, claim_in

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
    trust: Trust = BELIEVED,
) -> None:
    """Changes `attributes`, which are in `dialect`. `sent` has them under the caller's names."""
    subject = dialect.subject(attributes)
    members = dialect.members(attributes)
    vouched = _vouched_values(settings, trust)
    by_either_name = {**subject, **sent, **vouched}

    for name, setting in settings.items():
        if name in dialect.reserved:
            if name in vouched:
                dialect.set_user_key(attributes, as_text(vouched[name]))
            continue

        value = vouched.get(name)
        if value is not None and value != "":
            # In every member, or a caller could pick the one in which its own value counts.
            for member in members:
                member[name] = converted(value, setting.type, dialect) if setting.type else value
            continue
        if name in vouched or (trust.is_hardened and _is_the_servers(setting)):
            for member in members:
                member.pop(name, None)

        if setting.clock:
            subject[name] = converted(now, "date", dialect)
            continue

        value = setting.value
        if value is None and setting.source:
            value = by_either_name.get(setting.source)
            # Otherwise `from` would be one more way to spell what a hardened key cannot say.
            if trust.is_hardened and setting.source in SERVER_FACTS:
                value = subject.get(setting.source)
            if trust.is_hardened and name in SERVER_FACTS:
                value = None
        if value is None:
            value = subject.get(name)
        if value in (None, "") and setting.default is not None:
            value = setting.default

        if value is not None:
            subject[name] = converted(value, setting.type, dialect)


def _vouched_values(settings: Mapping[str, AttributeSettings], trust: Trust) -> Attributes:
    """Each attribute that a token or a proxy speaks for. It is None where they say nothing."""
    values = {}
    for name, setting in settings.items():
        if (setting.claim or setting.public_only) and not trust.is_public:
            continue
        if setting.claim:
            values[name] = claim_in(trust.claims, setting.claim)
        elif setting.header and trust.headers is not None:
            values[name] = trust.headers.get(setting.header)
    return values


def _is_the_servers(setting: AttributeSettings) -> bool:
    return setting.clock or setting.value is not None or setting.source in SERVER_FACTS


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
