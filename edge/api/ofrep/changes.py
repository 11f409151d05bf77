"""A stream that says when to fetch again. It is OFREP's, and serves any client that can only poll."""

from edge.server import hub
from edge.server.exchange import Exchange
from edge.server.reply import Reply

PATH = "/changes"
_REFETCH = hub.event(b'{"type":"refetchEvaluation"}')


async def stream(exchange: Exchange) -> Reply:
    # One is sent on connecting too: the web provider does not fetch again after a gap by itself.
    return exchange.stream(hub.when_changed(exchange.access.scope, _REFETCH))
