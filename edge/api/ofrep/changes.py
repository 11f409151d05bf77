"""A stream that tells a client when to fetch its flags again.

OFREP defines it, but any client that would otherwise have to poll can use it.
"""

from edge.server import hub
from edge.server.exchange import Exchange
from edge.server.reply import Reply

PATH = "/changes"
_REFETCH_EVENT = hub.event(b'{"type":"refetchEvaluation"}')


async def stream(exchange: Exchange) -> Reply:
    # The event is also sent on connecting, because OpenFeature's web provider does not fetch
    # again by itself after it has lost the connection.
    producer = hub.when_changed(exchange.access, _REFETCH_EVENT)
    return exchange.stream(producer)
