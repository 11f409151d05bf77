"""Unleash's context, kept flat: the standard fields and the properties share one namespace."""

import re
from typing import NamedTuple

from edge.dialects.base import Dialect
from edge.dialects.javascript import as_text
from edge.engine.types import Attributes
from edge.errors import ContextError

_TOKEN = re.compile(r"([!-9;-~]{1,255}):([!-~]{1,255})\.[!-\-/-~]{1,255}")


class TokenScope(NamedTuple):
    """What a token of the form `<projects>:<environment>.<secret>` says of itself."""

    project: str
    environment: str


def token_scope(token: str) -> TokenScope | None:
    found = _TOKEN.fullmatch(token)
    return TokenScope(found[1], found[2]) if found else None


def from_body(body: Attributes) -> Attributes:
    """Read a context that is wrapped in `context`, or flat. A top-level field wins a clash."""
    context = body.get("context", body)
    if context is None:
        return {}
    if not isinstance(context, dict):
        raise ContextError('"context" must be an object, such as {"context": {"userId": "u1"}}')
    properties = context.get("properties") or {}
    if not isinstance(properties, dict):
        raise ContextError(
            '"properties" must be an object, such as {"properties": {"plan": "pro"}}'
        )
    fields = {
        name: value for name, value in context.items() if name != "properties" and value is not None
    }
    return {name: value for name, value in properties.items() if value is not None} | fields


def from_query(query: dict[str, str]) -> Attributes:
    attributes: Attributes = {}
    for name, value in query.items():
        if name[:11] == "properties[" and name[-1] == "]":
            attributes.setdefault(name[11:-1], value)
        else:
            attributes[name] = value
    return attributes


def _to_shared(attributes: Attributes) -> Attributes:
    shared = dict(attributes)
    key = shared.pop("userId", None)
    if key is None or key == "":
        key = shared.get("sessionId")
    if key is not None:
        shared["targetingKey"] = as_text(key)
    return shared


def _from_shared(shared: Attributes) -> Attributes:
    attributes = dict(shared)
    if (key := attributes.pop("targetingKey", None)) is not None:
        attributes["userId"] = key
    return attributes


def _identity(attributes: Attributes) -> str:
    return as_text(_to_shared(attributes).get("targetingKey"))


UNLEASH = Dialect(
    "unleash",
    _to_shared,
    _from_shared,
    _identity,
    term="constraint",
    address_attribute="remoteAddress",
)
