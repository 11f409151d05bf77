"""The rules themselves, which every one of ConfigCat's own SDKs downloads."""

import orjson

from edge.dialects.configcat import CONFIGCAT
from edge.engine.document import Document, as_json_fragments
from edge.engine.tree import Role
from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, reply
from edge.server.reply import Reply

_NO_REDIRECT = 0


async def config(exchange: Exchange) -> Reply:
    scope = exchange.access.scope
    if scope.role is not Role.BACKEND:
        # The download cannot be filtered, so a key for only some flags never gets it.
        public_rules = exchange.access.environment.settings.public_rules
        if scope.filters or not public_rules:
            message = "this hands out all rules; use a backend key, or set public_rules = true"
            raise RefusalError(403, message)

    snapshot = exchange.native_snapshot(CONFIGCAT)
    payload = snapshot.cached(config, lambda: _config_v6(snapshot.document))

    # The browser SDK sends its ETag in the query, to avoid a CORS preflight.
    known_tag = exchange.query.get("ccetag", "")
    return reply(exchange, payload, known_tag=known_tag)


def _config_v6(document: Document) -> Payload:
    """The document in the form of ConfigCat's config_v6.json."""
    # "r" is the redirect mode. If it were passed on as it came, it could send SDKs to
    # ConfigCat's own servers, past this proxy.
    preferences = {**as_json_fragments(document.extras), "r": _NO_REDIRECT}

    # Flags refer to a segment by its index in this list.
    indexes = sorted(document.segments, key=int)
    segments = [orjson.Fragment(document.segments[index]) for index in indexes]

    body = {"p": preferences, "s": segments, "f": as_json_fragments(document.flags)}
    return Payload(orjson.dumps(body))
