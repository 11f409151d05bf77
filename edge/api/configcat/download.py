"""The rules themselves, which every one of ConfigCat's own SDKs downloads."""

import orjson

from edge.dialects.configcat import CONFIGCAT
from edge.engine.document import Document, fragments
from edge.engine.tree import Role
from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, reply
from edge.server.reply import Reply


async def config(exchange: Exchange) -> Reply:
    scope = exchange.access.scope
    if scope.role is not Role.BACKEND and (
        scope.filters or not exchange.access.environment.settings.public_rules
    ):
        raise RefusalError(
            403, "this hands out all rules; use a backend key, or set public_rules = true"
        )
    snapshot = exchange.native_snapshot(CONFIGCAT)
    payload = snapshot.derive(config, lambda: _config_v6(snapshot.document))
    # The browser SDK sends its ETag in the query, to avoid a preflight.
    return reply(exchange, payload, known_tag=exchange.query.get("ccetag", ""))


def _config_v6(document: Document) -> Payload:
    # Passed on as it came, the redirect mode could send SDKs past this proxy.
    preferences = {**fragments(document.extras), "r": 0}
    segments = [
        orjson.Fragment(document.segments[index]) for index in sorted(document.segments, key=int)
    ]
    return Payload(orjson.dumps({"p": preferences, "s": segments, "f": fragments(document.flags)}))
