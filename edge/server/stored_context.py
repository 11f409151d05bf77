"""A caller's context, kept for a stream or a comparison, which evaluate it later."""

import orjson
from aiohttp import web

from edge.dialects.base import Dialect
from edge.engine.json_text import UNWRITABLE, encode
from edge.engine.types import Attributes, Context
from edge.environment.state import Environment
from edge.server.network import client_address, trusted_headers
from edge.server.state import ServerState

MAX_STORED_BYTES = 8 * 1024
MAX_STORED_NAMES = 20
"""Of a stream's filter. With more, it hears of the other flags too."""


def storable_text(attributes: Attributes) -> bytes | None:
    """The attributes as JSON, which takes least memory; or None if they are too large to keep."""
    try:
        text = encode(attributes)
    except UNWRITABLE:
        return None
    if len(text) > MAX_STORED_BYTES:
        return None
    return text


class StoredContext:
    """Builds the context afresh each time, as a request would, so that it follows the settings."""

    __slots__ = ("_dialect", "_request", "_state", "_text")

    def __init__(
        self,
        text: bytes,
        *,
        dialect: Dialect,
        request: web.BaseRequest,
        state: ServerState,
    ) -> None:
        self._text = text
        self._dialect = dialect
        self._request = request
        self._state = state

    def __call__(self, environment: Environment, now: float) -> Context:
        trusted = self._state.trusted_proxies
        return environment.context(
            self._dialect,
            orjson.loads(self._text),
            client_address(self._request, trusted),
            headers=trusted_headers(self._request, trusted, environment.settings.attributes),
            now=now,
        )
